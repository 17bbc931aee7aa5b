"""Bin widths from formulas: the Gaussian reference rule and the plug-in rule."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, require
from jnis.core.types import Numbers
from jnis.polygon.layout import Sample


def as_widths(bin_width: Numbers, dim: int, rules: tuple[str, ...]) -> Any:
    """The name of one of `rules`, or positive widths of shape `(dim,)`."""
    if isinstance(bin_width, str):
        if bin_width in rules:
            return bin_width
        choices = "".join(f"{rule!r}, " for rule in rules)
        raise ValueError(
            f"`bin_width` must be {choices}a number or one per axis; got {bin_width!r}."
        )
    width = as_real(bin_width, "bin_width")
    if width.shape not in ((), (1,), (dim,)):
        raise ValueError(f"`bin_width` must be one number or {dim}, got shape {width.shape}.")
    require(lambda h: np.isfinite(h) & (h > 0), "`bin_width` must be positive and finite.", width)
    return width * np.ones(dim, width.dtype)


def _standardize(sample: Sample) -> tuple[Array, Array]:
    """Standard scores and deviations. An axis with no spread gets a small one of its own scale."""
    least, most = sample.extent()
    unit = jnp.where(most > least, most - least, 1)
    scaled = jnp.where(sample.weights[:, None] > 0, (sample.points - least) / unit, 0)
    centred = scaled - (sample.weights[:, None] * scaled).sum(0)
    variance = (sample.weights[:, None] * centred**2).sum(0)
    deviation = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    fallback = jnp.minimum(1e-3 * jnp.where(least == 0, 1, abs(least)), sample.high - sample.low)
    return centred / deviation, jnp.where(variance > 0, deviation * unit, fallback)


def reference_width(sample: Sample) -> Array:
    """`2.15 σ m^(-1/(d+4))` on each axis, with m the effective sample size."""
    return 2.15 * _standardize(sample)[1] * sample.ess ** (-1 / (sample.points.shape[1] + 4))


def plugin_width(sample: Sample) -> Array:
    """The width h* of Neddermeyer's Theorem 1, in units of each axis's deviation.

    `H2 / M = ∫ q / (M q0)` is estimated as `Σ w² / q(x)`. `H1` needs `q''/q`, which comes from a
    Gaussian kernel estimate at 256 of the points, chosen in proportion to their weights.
    """
    scores, deviation = _standardize(sample)
    (count, dim), probes = scores.shape, 256
    if count > 8192:
        # Thinning by weight bounds the kernel sums' memory.
        scores, weights = scores[_by_weight(sample.weights, 8192)], jnp.full(8192, 1 / 8192)
    else:
        weights = sample.weights
    smoothing = 0.8 * sample.ess ** (-1 / (dim + 8))
    gaps = (scores[_by_weight(weights, probes), None] - scores) / smoothing
    kernel = weights * jnp.exp(-0.5 * (gaps**2).sum(-1))
    curvature = (kernel[..., None] * (gaps**2 - 1)).sum(1) / kernel.sum(1)[:, None] / smoothing**2
    own = (curvature**2).sum(1)
    h1 = jnp.mean(49 / 2880 * own + (curvature.sum(1) ** 2 - own) / 64)
    density = kernel.sum(1) / (smoothing * np.sqrt(2 * np.pi)) ** dim
    h2 = jnp.mean(sample.weights[_by_weight(sample.weights, probes)] / density)
    return deviation * (dim * h2 * (2 / 3) ** dim / (4 * h1)) ** (1 / (dim + 4))


def _by_weight(weights: Array, count: int) -> Array:
    """`count` indices spread evenly through the weights' mass."""
    totals = lax.cummax(jnp.cumsum(weights))  # summed in parallel, they could fall
    return jnp.searchsorted(totals, (jnp.arange(count) + 0.5) / count * totals[-1])


RULES = {"reference": reference_width, "plugin": plugin_width}
