"""NumPyro's distributions, as ours.

A family that we have becomes ours, which is accurate far into the tails and can be saved. A
monotone transform of one keeps that accuracy. Any other is drawn by its own `icdf`.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import as_real, is_traced, real_dtype
from jnis.core.numerics import normal_score, normal_tails
from jnis.core.types import (
    Support,
)
from jnis.distributions.base import Distribution
from jnis.distributions.derived import Folded, MultivariateT
from jnis.distributions.elementary import Cauchy, Exponential, Gumbel, HalfCauchy, Uniform, Weibull
from jnis.distributions.ends import interior
from jnis.distributions.incomplete import Beta, Gamma, StudentT
from jnis.distributions.normal import LogNormal, Normal, TruncatedNormal

_FAMILIES: dict[str, tuple[Callable[..., Distribution], str]] = {
    "Beta": (Beta, "concentration1 concentration0"),
    "BetaProportion": (Beta, "concentration1 concentration0"),
    "Cauchy": (Cauchy, "loc scale"),
    "Chi2": (Gamma, "concentration rate"),
    "Exponential": (Exponential, "rate"),
    "Gamma": (Gamma, "concentration rate"),
    "Gumbel": (Gumbel, "loc scale"),
    "HalfCauchy": (HalfCauchy, "scale"),
    "HalfNormal": (lambda scale: TruncatedNormal(0, scale, 0), "scale"),
    "LogNormal": (LogNormal, "loc scale"),
    "Normal": (Normal, "loc scale"),
    "StudentT": (StudentT, "df loc scale"),
    "Uniform": (Uniform, "low high"),
    "Weibull": (Weibull, "concentration scale"),
}
_MONOTONE = {"AffineTransform", "ExpTransform", "PowerTransform", "SigmoidTransform"}


def _inside(u: Array) -> Array:
    return jnp.clip(u, np.finfo(u.dtype).eps, 1 - np.finfo(u.dtype).eps)


class FromNumPyro(Distribution):
    """Independent axes of a scalar NumPyro family that has `icdf`."""

    source: Any
    low: Array
    high: Array

    @property
    def dim(self) -> int:
        return self.low.shape[-1]

    def between(self, ends: Callable[[], Array]) -> Self:
        """With its support cut to these two points. A transform declares all of its own range,
        whatever it was applied to."""
        with jax.ensure_compile_time_eval():
            first, second = ends()
            low, high = jnp.minimum(first, second), jnp.maximum(first, second)
            low, high = jnp.fmax(self.low, low), jnp.fmin(self.high, high)
        return self.replace(low=as_real(low, "support"), high=as_real(high, "support"))

    def _transform(self, u: Array) -> Array:
        return interior(self.source.icdf(_inside(u)).astype(u.dtype), self._support())

    def _log_prob(self, x: Array) -> Array:
        inside = (x >= self.low) & (x <= self.high)
        safe = jnp.where(inside, x, self._transform(jnp.full(self.dim, 0.5, x.dtype)))
        return jnp.where(inside, self.source.log_prob(safe), -jnp.inf).sum(-1).astype(x.dtype)

    def _support(self) -> Support:
        return self.low, self.high

    def _blurred(self, z: Array) -> Array:
        # An `icdf` may subtract its argument from 1 or a half, so both tails are coarse.
        far = abs(z) > (7.7 if z.dtype == np.float64 else 4.7)
        # One that is truncated far in a tail may have few values left, or infinite ones.
        probes = np.outer([0.5, 0.501], np.ones(self.dim)).astype(z.dtype)
        middle, beside = self.source.icdf(probes)
        broken = ~jnp.isfinite(self.source.icdf(_inside(normal_tails(z)[0])))
        return (far | broken | ~(middle < beside)).any(-1)

    def _held(self) -> Self:
        # Any parameter might move the support.
        return self


class Transformed(FromNumPyro):
    """One of ours, through the monotone transforms of `source`."""

    base: Distribution
    piles_up: ClassVar[bool] = True

    def _forward(self, y: Any) -> Array:
        for transform in self.source.transforms:
            y = transform(y)
        return y

    def _oriented(self, z: Array) -> Array:
        """Scores for `base`, so that points rise with `z` even if the transforms fall."""
        probes = np.outer([-0.1, 0.1], np.ones(self.dim)).astype(z.dtype)
        low, high = self._forward(self.base._from_normal(jnp.asarray(probes)))
        return jnp.where(high < low, -z, z)

    def _from_normal(self, z: Array) -> Array:
        x = self._forward(self.base._from_normal(self._oriented(z)))
        return interior(x.astype(z.dtype), self._support())

    def _transform(self, u: Array) -> Array:
        return self._from_normal(normal_score(u, jnp.maximum(1 - u, np.finfo(u.dtype).epsneg / 2)))

    def _blurred(self, z: Array) -> Array:
        return self.base._blurred(self._oriented(z))


def _family(source: Any) -> str:
    """The name of a class that is NumPyro's own, and not a namesake."""
    return type(source).__name__ if type(source).__module__.startswith("numpyro.") else ""


def _ends(source: Any, zeros: np.ndarray) -> list[Any]:
    """Those of the support, which some families forget once they have been through `jit`."""
    names = (("lower_bound", -np.inf), ("upper_bound", np.inf))
    return [as_real(getattr(source.support, *name), "support") + zeros for name in names]


def _axes(source: Any, size: int) -> Distribution | None:
    """`size` independent axes of a scalar family, if they can be drawn by inversion."""
    family, zeros = _family(source), np.zeros(size, real_dtype())
    base = getattr(source, "base_dist", None)
    if family in _FAMILIES:
        make, names = _FAMILIES[family]
        return make(*(getattr(source, name) + zeros for name in names.split()))
    if family.endswith("TruncatedDistribution") and _family(base) == "Normal":
        ends = getattr(source, "low", -np.inf), getattr(source, "high", np.inf)
        return TruncatedNormal(source.base_dist.loc + zeros, source.base_dist.scale, *ends)
    if family == "FoldedDistribution" and _family(base) in ("Normal", "StudentT", "Cauchy"):
        centred = not is_traced(source.base_dist.loc) and not np.any(source.base_dist.loc)
        return Folded(_axes(base, size)) if centred else None
    transforms = {_family(transform) for transform in getattr(source, "transforms", ())}
    if transforms and transforms <= _MONOTONE and (inner := _axes(_unwrapped(base), size)):
        moved = Transformed(source, *_ends(source, zeros), inner)
        return moved.between(lambda: moved._forward(jnp.stack(inner._support()) + zeros))
    try:
        jax.eval_shape(source.icdf, zeros + 0.5)
    except (NotImplementedError, ImportError, AttributeError):
        return None
    own = FromNumPyro(source, *_ends(source, zeros))
    return own.between(lambda: source.icdf(np.stack([zeros, zeros + 1]))) if transforms else own


def _unwrapped(source: Any) -> Any:
    while _family(source) in ("ExpandedDistribution", "Independent"):
        source = source.base_dist
    return source


def from_numpyro(source: Any, name: str) -> Distribution:
    """A scalar distribution, a vector of independent ones, or a multivariate normal or t."""
    shape, inner = source.batch_shape + source.event_shape, _unwrapped(source)
    family = _family(inner)
    if len(shape) <= 1 and family in ("MultivariateNormal", "MultivariateStudentT"):
        found = Normal._from_root(inner.loc, inner.scale_tril)
        return found if family == "MultivariateNormal" else MultivariateT.of(inner.df, found)
    scalar = len(shape) <= 1 and not inner.event_shape and not inner.support.is_discrete
    if scalar and (axes := _axes(inner, shape[0] if shape else 1)) is not None:
        return axes
    raise TypeError(
        f"`{name}`: NumPyro's {type(inner).__name__} of shape {shape} cannot be drawn by "
        "inversion. Put it in a model for jnis.posterior, which takes any continuous prior, or "
        "use the scipy.stats distribution."
    )
