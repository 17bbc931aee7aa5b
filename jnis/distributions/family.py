"""The base of the parametric families whose axes are independent."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, require
from jnis.core.numerics import normal_score, normal_tails
from jnis.core.types import Numbers, Support
from jnis.distributions.base import Distribution
from jnis.distributions.ends import interior


def parameters(
    positive: tuple[str, ...] = (), open_ended: tuple[str, ...] = (), **given: Numbers
) -> dict[str, Any]:
    """Check scalar or vector parameters, and broadcast them to one shape `(d,)`."""
    arrays = {name: as_real(value, name) for name, value in given.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    lengths = {shape for shape in shapes.values() if shape not in ((), (1,))}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        raise ValueError(f"Parameters must be scalars or vectors of one length, got {shapes}.")
    for name, array in arrays.items():
        if name in open_ended:
            require(lambda a: ~np.isnan(a), f"`{name}` must not be NaN.", array)
        else:
            require(np.isfinite, f"`{name}` must be finite.", array)
        if name in positive:
            require(lambda a: a > 0, f"`{name}` must be positive.", array)
    zeros = np.zeros(lengths.pop() if lengths else 1, as_real(0, "").dtype)
    return {name: array + zeros for name, array in arrays.items()}


def moments(mean: Numbers, std: Numbers, positive: bool) -> tuple[Any, Any]:
    """Check the arguments of `from_moments`, for a family that may be `positive`."""
    given = parameters(("std",), mean=mean, std=std)
    if positive:
        message = "`mean` must be positive, as this family's values are."
        require(lambda m: m > 0, message, given["mean"])
    return given["mean"], given["std"]


def minus_log(upper: Array, lower: Array) -> Array:
    """`-log(upper)` for `upper = 1 - lower`, accurate at both ends."""
    small = lower < 0.5
    return jnp.where(small, -jnp.log1p(-jnp.where(small, lower, 0)), -jnp.log(upper))


class Family(Distribution):
    """Independent axes, each with a quantile function that is accurate in both tails.

    Probabilities travel in pairs `(lower, upper)` that sum to 1, so that neither tail is rounded.
    """

    lowest: ClassVar[float | None] = -np.inf  # the support is (lowest, inf), unless this is None
    edges: ClassVar[tuple[str, ...]] = ()  # the parameters that move the support

    @property
    def dim(self) -> int:
        return getattr(self, self.field_names[0]).shape[-1]

    def _quantile(self, lower: Array, upper: Array) -> Array:
        raise NotImplementedError

    def _tails(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_density(self, x: Array) -> Array:
        """Per axis, for `x` inside the support."""
        raise NotImplementedError

    def _finite_quantile(self, lower: Array, upper: Array) -> Array:
        info = np.finfo(lower.dtype)
        x = self._quantile(jnp.maximum(lower, info.tiny), jnp.maximum(upper, info.tiny))
        return interior(x, self._support())

    def _transform(self, u: Array) -> Array:
        return self._finite_quantile(u, jnp.maximum(1 - u, np.finfo(u.dtype).epsneg / 2))

    def _from_normal(self, z: Array) -> Array:
        return self._finite_quantile(*normal_tails(z))

    def _blurred(self, z: Array) -> Array:
        return (jnp.abs(z) > (37 if z.dtype == np.float64 else 12)).any(-1)

    def _to_normal(self, x: Array) -> Array:
        return normal_score(*self._tails(x))

    def _log_prob(self, x: Array) -> Array:
        low, high = self._support()
        outside = (x < low) | (x > high) | jnp.isinf(x)
        # The stand-in keeps NaN out of the gradients of points that are outside.
        stand_in = lax.stop_gradient(jnp.clip(0.5, low, high))
        log_density = self._log_density(jnp.where(outside, stand_in, x))
        return jnp.where(outside.any(-1), -jnp.inf, log_density.sum(-1))

    def _support(self) -> Support:
        return np.full(self.dim, self.lowest, np.float32), np.full(self.dim, np.inf, np.float32)

    def _covers(self, other: Distribution | None) -> bool:
        return self.lowest == -np.inf or self.lowest == 0 == getattr(other, "lowest", None)

    def _conditions(self) -> list[Array]:
        ordered = [self.low < self.high] if self.edges else []  # type: ignore[attr-defined]
        return super()._conditions() + ordered

    def _held(self) -> Self:
        return lax.stop_gradient(self).replace(**{n: getattr(self, n) for n in self.edges})
