"""From running sums to a value, its standard error and the weights' diagnostics."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot
from jnis.core.pytree import Node
from jnis.engine.sums import Sums, scale_by
from jnis.functions.integrand import Layout

_SPLITS = 4  # halvings of a net that its least variance looks at


class Columns(
    Node, static=("layout", "self_normalized", "controls", "independent", "net", "event")
):
    """What the columns of the sums are: outputs, the weight if self-normalized, then controls."""

    layout: Layout
    self_normalized: bool
    controls: int
    independent: bool  # whether the terms are, so that their own variance gives the error
    net: bool  # whether each replicate is a digital net
    quantile: Array  # the half-width of a 95% interval, in standard errors
    control_means: Array | None  # (controls,); 0 by default
    offset: Array | None  # added to the outputs
    event: bool = False  # whether the batches have `unknown` weights

    @property
    def count(self) -> int:
        """Of the columns."""
        return self.layout.width + self.tracked

    @property
    def tracked(self) -> int:
        """How many of the last columns need their covariance with every other."""
        return self.self_normalized + self.controls


class Result(NamedTuple):
    """The estimate per output column."""

    value: Array
    stderr: Array
    log_evidence: Array | None
    log_evidence_stderr: Array | None


def _regress(sums: Sums, columns: Columns, means: Array) -> tuple[Array, Array, Array, Array]:
    """Remove the controls from the replicates' `means`, the pooled moments and the halves.

    Each replicate takes its coefficients from the others, which keeps the estimate unbiased. The
    pseudo-inverse is there because a mixture's components are collinear by construction.
    """
    j, size = columns.controls, sums.size[0]
    between = lax.stop_gradient(means - means.mean(0))
    cross = (
        sums.cross
        + size * between[:, :, None] * between[:, None, means.shape[1] - columns.tracked :]
    )
    spread = (sums.spread + size * between**2).sum(0)
    if not j:
        return means, spread, cross.sum(0), sums.halves
    known = 0.0 if columns.control_means is None else columns.control_means
    deviations = means[:, -j:] - scale_by(known + jnp.zeros(j, means.dtype), -sums.exponent[0, -j:])
    others = jnp.concatenate([cross.sum(0) - cross, cross.sum(0)[None]])[..., -j:]
    eps = np.finfo(real_dtype()).eps
    # A control that is constant to rounding explains nothing.
    varies = spread[-j:] > (100 * eps) ** 2 * sums.sizes[:, 1, -j:].sum(0)
    unit = jnp.where(varies, spread[-j:] ** -0.5, 0)
    gram = others[:, -j:] * unit * unit[:, None]
    if j == 1:
        inverse = jnp.where(gram > 1e-9, 1 / gram, 0)
    else:
        inverse = jnp.linalg.pinv(jnp.where(jnp.isfinite(gram), gram, 0), rtol=eps**0.66)
    slopes = ((others[:, :-j] * unit)[..., None] * inverse[:, None]).sum(2) * unit
    cross = cross.sum(0)
    return (
        means[:, :-j] - (slopes[:-1] * deviations[:, None]).sum(-1),
        spread[:-j] - (slopes[-1] * cross[:-j, -j:]).sum(-1),
        cross[:-j, :1] - (slopes[-1] * cross[-j:, 0]).sum(-1, keepdims=True),
        sums.halves[:, :-j] - dot(slopes[-1], sums.halves[:, -j:]),
    )


def _least_variance(halves: Array, size: Array) -> Array:
    """A floor for the variance of a net's mean, from how the halves of it and of its parts differ.

    Replicates can agree by luck: at a jump on one axis each is off by one point or by none, and
    often all are off alike. Their halves still differ. The median keeps the floor out of the way
    of smooth integrands, for which a few scrambles account for nearly all of the variance.
    """
    bits = np.arange(halves.shape[-1], dtype=halves.dtype)
    depth = jnp.round(jnp.log2((size & -size).astype(bits.dtype))) - 1 - bits
    factors = jnp.where((depth >= 0) & (depth < _SPLITS), 0.3**depth / (5 * _SPLITS), 0)
    return jnp.median((factors * (halves / size) ** 2).sum(-1), 0)


def evaluate(sums: Sums, columns: Columns) -> Result:
    """The mean over `aligned` replicates, with an error from their scatter or from the points'."""
    length, sums = sums.size[0], sums._replace(size=sums.size.astype(sums.total.dtype))
    count, k, exponent = len(sums.size), columns.layout.width, sums.exponent[0]
    n = sums.size.sum()
    means, spread, cross, halves = _regress(
        sums, columns, (sums.total + sums.lost) / sums.size[:, None]
    )
    mean = means.mean(0)
    size, _, log_size, blurred = sums.sizes.sum(0)[:, : len(mean)] / n
    eps = float(np.finfo(real_dtype()).eps)
    rounding = (max(eps, columns.layout.eps) + 3 * eps) * size + blurred
    # A log weight's rounding grows with its size. In a ratio, the common part cancels.
    drift = eps * log_size
    residuals = lax.stop_gradient(means - mean)
    if columns.self_normalized:
        ratio = jnp.append(lax.stop_gradient(mean[:k] / mean[k]), 0)
        residuals -= ratio * residuals[:, k:]
        halves -= ratio[:, None] * halves[:, k:]
        spread = spread - 2 * ratio * cross[:, 0] + ratio**2 * spread[k]
        drift *= jnp.where(np.arange(k + 1) < k, n**-0.5, 1)
    variance = (residuals**2).sum(0) / (count * (count - 1))
    if columns.net:
        variance = jnp.maximum(variance, _least_variance(halves, length) / count)
    if columns.independent:
        # Where the pooled variance is lost to cancellation, the replicates' is still good.
        raw = sums.spread.sum(0)[: len(mean)]
        variance = jnp.where(spread > 1e3 * eps * raw, spread / n / (n - 1), variance)
    rounding += drift
    errors = jnp.sqrt(variance + rounding**2)
    log_evidence = log_evidence_stderr = None
    if columns.self_normalized:
        log_evidence = jnp.log(mean[k]) + exponent[k] * jnp.asarray(math.log(2), mean.dtype)
        errors /= lax.stop_gradient(mean[k])
        log_evidence_stderr, mean, exponent = errors[k], mean / mean[k], exponent - exponent[k]
    value, errors = scale_by(mean[:k], exponent[:k]), scale_by(errors[:k], exponent[:k])
    if columns.offset is not None:
        value += columns.offset
        errors += eps * jnp.abs(lax.stop_gradient(columns.offset))
    return Result(
        value.astype(real_dtype()), errors.astype(real_dtype()), log_evidence, log_evidence_stderr
    )


def within_tolerance(result: Result, columns: Columns, tolerance: tuple[Array, Array]) -> Array:
    """Whether every output's 95% half-width is within `atol + rtol * abs(value)`."""
    value, stderr = (
        jnp.hypot(*jnp.split(part, 2)) if columns.layout.is_complex else jnp.abs(part)
        for part in result[:2]
    )
    return jnp.all(columns.quantile * stderr <= tolerance[1] + tolerance[0] * value)


def student_quantile(dof: int, level: float = 0.95) -> float:
    """The half-width of a central interval, in standard errors."""
    return float(scipy.special.stdtrit(dof, 0.5 + level / 2))
