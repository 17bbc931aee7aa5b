"""A domain of integration, as a distribution that covers it."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.distributions.elementary import at_ends, between
from jnis.distributions.family import Family
from jnis.numerics import log, normal_tails

_SCALE = 0.75  # of the real line's map, which then resembles N(0, 1) near 0


class Box(Family):
    """Uniform on finite axes. On infinite ones the tails fall as `1 / x²`.

    The limits may be reversed or equal; `orientation` is what that does to an integral.
    """

    start: Array
    end: Array
    lowest: ClassVar[float | None] = None

    def _support(self) -> tuple[Any, Any]:
        forward = self.start <= self.end
        return jnp.where(forward, self.start, self.end), jnp.where(forward, self.end, self.start)

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """The limits, with finite stand-ins for infinite ones, and which of them are infinite."""
        low, high = self._support()
        below, above = jnp.isinf(low), jnp.isinf(high)
        return jnp.where(below, 0, low), jnp.where(above, 0, high), below, above

    def is_finite(self) -> Array:
        """Whether every limit is."""
        return jnp.isfinite(self.start).all() & jnp.isfinite(self.end).all()

    def orientation(self) -> Array:
        """-1 for each reversed axis, times the width, 0, of each empty one."""
        low, high, _, _ = self._ends()
        return jnp.where(
            self.start == self.end, high - low, jnp.where(self.start < self.end, 1, -1)
        ).prod()

    def _reach(self, tail: Array) -> Array:
        """The least tail probability: small, yet powers of x stay within the range of floats."""
        _, _, below, above = self._ends()
        return np.finfo(tail.dtype).tiny ** jnp.where(below | above, 0.25, 0.5).astype(tail.dtype)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        low, high, below, above = self._ends()
        lower, upper = (jnp.maximum(tail, self._reach(tail)) for tail in (lower, upper))
        eps = np.finfo(lower.dtype).eps
        right = low + jnp.maximum(lower / upper, eps * abs(low))
        left = high - jnp.maximum(upper / lower, eps * abs(high))
        line = _SCALE / 2 * (1 / upper - 1 / lower)
        finite = between(low, high, lower, upper)
        return jnp.where(below, jnp.where(above, line, left), jnp.where(above, right, finite))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        low, high, below, above = self._ends()
        t = x / _SCALE
        odds = jnp.abs(t) + jnp.hypot(t, 1)
        line = jnp.where(t < 0, 1 / odds, odds)
        lower = jnp.where(below, jnp.where(above, line, 1), x - low)
        upper = jnp.where(above, 1, high - x)
        return lower / (lower + upper), upper / (lower + upper)

    def log_stretch(self, lower: Array, upper: Array) -> Array:
        """The log of the quantile function's slope, per axis."""
        low, high, below, above = self._ends()
        lower, upper = (jnp.maximum(tail, self._reach(tail)) for tail in (lower, upper))
        slope = jnp.where(below, lower**-2, 0) + jnp.where(above, upper**-2, 0)
        slope *= jnp.where(below & above, _SCALE / 2, 1)
        return log(jnp.where(below | above, slope, jnp.where(high > low, high - low, 1)))

    def _log_density(self, x: Array) -> Array:
        return -self.log_stretch(*self._tails(x))

    def _blurred(self, z: Array) -> Array:
        low, high, below, above = self._ends()
        lower, upper = normal_tails(z)
        near = at_ends(low, high, jnp.where(below | above, 1, high - low), lower, upper)
        return (near | (jnp.minimum(lower, upper) <= 1e3 * self._reach(z))).any(-1)

    def _held(self) -> Self:
        return self
