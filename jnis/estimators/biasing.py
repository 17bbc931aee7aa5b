"""Bucklew's ways to bias a distribution: translate it, scale it, or tilt it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import as_real, lenient, require
from jnis.core.numerics import dot
from jnis.core.types import DistributionLike, Numbers
from jnis.distributions.adapters import as_distribution
from jnis.distributions.affine import Affine
from jnis.distributions.base import Distribution
from jnis.distributions.elementary import Exponential, Uniform
from jnis.distributions.incomplete import Beta, Gamma
from jnis.distributions.independent import Independent
from jnis.distributions.mixture import Mixture
from jnis.distributions.normal import Normal, TruncatedNormal
from jnis.polygon.lbfp import LBFP

_TILT_KNOTS = 2049


def _per_axis(value: Numbers, name: str, dim: int) -> Any:
    value = as_real(value, name)
    if value.shape not in ((), (1,), (dim,)):
        raise ValueError(f"`{name}` must be one number or {dim}, got shape {value.shape}.")
    require(np.isfinite, f"`{name}` must be finite.", value)
    return value * np.ones(dim, value.dtype)


@lenient
def translate(distribution: DistributionLike, shift: Numbers) -> Distribution:
    """The distribution of `X + shift`."""
    base = as_distribution(distribution, "distribution")
    shift = _per_axis(shift, "shift", base.dim)
    if isinstance(base, Normal):
        return base.replace(mean=base.mean + shift)
    return Affine(base, shift, np.ones(base.dim, shift.dtype))


@lenient
def scale(distribution: DistributionLike, factor: Numbers, about: Numbers = 0.0) -> Distribution:
    """The distribution of `about + factor * (X - about)`, for a positive `factor`."""
    base = as_distribution(distribution, "distribution")
    factor = _per_axis(factor, "factor", base.dim)
    require(lambda f: f > 0, "`factor` must be positive.", factor)
    shift = (1 - factor) * _per_axis(about, "about", base.dim)
    if isinstance(base, Normal):
        return base.replace(mean=shift + factor * base.mean, std=factor * base.std)
    return Affine(base, shift, factor)


@lenient
def tilt(distribution: DistributionLike, theta: Numbers) -> Distribution:
    """The density in proportion to `exp(theta · x) p(x)`.

    It is exact for the normal, truncated normal, exponential and gamma families, and for mixtures
    and products of them. An `LBFP`, a `Uniform` or a `Beta` gives a polygon through tilted heights.
    """
    base = as_distribution(distribution, "distribution")
    theta = _per_axis(theta, "theta", base.dim)
    if isinstance(base, Normal):
        return base.replace(mean=base.mean + dot(base.cov, theta))
    if isinstance(base, TruncatedNormal):
        return base.replace(mean=base.mean + base.std**2 * theta)
    if isinstance(base, Exponential | Gamma):
        require(np.less, "`theta` must be below the distribution's rate.", theta, base.rate)
        return base.replace(rate=base.rate - theta)
    if isinstance(base, Affine):
        return base.replace(base=tilt(base.base, theta * base.factor))
    if isinstance(base, Independent):
        return Independent(
            [tilt(*pair) for pair in zip(base.parts, base._split(theta), strict=True)]
        )
    if isinstance(base, Mixture):
        return _tilt_mixture(base, theta)
    if isinstance(base, Uniform | Beta) and base.dim > 1:
        axes = [jax.tree.map(lambda a, j=j: a[j : j + 1], base) for j in range(base.dim)]
        return tilt(Independent(axes), theta)
    if isinstance(base, Uniform | Beta | LBFP):
        return _tilt_polygon(base, theta)
    raise TypeError(
        f"A {type(base).__name__} cannot be tilted: its moment generating function is infinite or "
        "not known. Use translate or scale, or fit a Partition."
    )


def _tilt_mixture(base: Mixture, theta: Array) -> Mixture:
    tilted, log_generating = [tilt(part, theta) for part in base.components], []
    for old, new in zip(base.components, tilted, strict=True):
        x = new.transform(np.full(base.dim, 0.5))
        log_generating.append(dot(theta, x) + old.log_prob(x) - new.log_prob(x))
    return Mixture(tilted, jax.nn.softmax(jnp.log(base.weights) + jnp.stack(log_generating)))


def _tilt_polygon(base: Distribution, theta: Array) -> LBFP:
    if isinstance(base, LBFP) and base.dim > 1:
        knots, log_heights = base.knots, jnp.log(base.heights)
    else:
        low, high = base._support()
        knots = (jnp.linspace(low[0], high[0], _TILT_KNOTS),)
        nudge = 1e-3 * (high - low) / _TILT_KNOTS  # a density may be infinite at its ends
        log_heights = base.log_prob(jnp.clip(knots[0][:, None], low + nudge, high - nudge))
    log_heights += sum(t * x for t, x in zip(theta, jnp.ix_(*knots), strict=True))
    heights = jnp.exp(log_heights - log_heights.max())
    return LBFP(knots, heights / LBFP(knots, heights).areas[0][-1])
