"""A domain of integration, as a distribution that covers it."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.arrays import xp
from jnis.distributions.elementary import at_ends, between
from jnis.distributions.family import Family
from jnis.inputs import real_dtype
from jnis.numerics import LOG_ROOT_2PI, log, log_standard_normal, normal_score, normal_tails, settle

_SCORING = ("unit", "reach", "centre", "hints")  # the fields that a pilot finds
_SCALE = 0.75  # of the real line's map, which then resembles N(0, 1) near 0


class Box(Family):
    """Uniform on finite axes. On infinite ones the tails fall as `1 / x²`.

    The limits may be reversed or equal; `orientation` is what that does to an integral.
    """

    start: Array
    end: Array
    unit: Array  # of each infinite axis
    reach: Array  # (2, d): the least and greatest offsets along them at which there may be mass
    lowest: ClassVar[float | None] = None

    def __init__(self, start: Any, end: Any) -> None:
        ones = np.ones(np.shape(start), real_dtype())
        super().__init__(start, end, ones, np.stack([0 * ones, np.inf * ones]))

    def place(self, z: Array, natural: Any = False) -> tuple[Array, Array, Array, Array]:
        """Points from scores `(m, d)`, with the log volume for each unit of z, and its sign.

        Last comes whether each is out of `reach`. If `natural`, infinite axes hold offsets.
        """
        low, high, below, above = self._ends()
        anchor, infinite = low + high, below | above
        x = settle(self._from_normal(z))
        eps = np.finfo(z.dtype).eps
        offsets = jnp.where(below & above, z, jnp.maximum(abs(z), eps * abs(anchor)))
        x = jnp.where(natural & infinite, anchor + jnp.where(above, offsets, -offsets), x)
        distance = abs(x - anchor)
        quiet = infinite & ((distance < self.reach[0]) | (distance > self.reach[1]))
        log_volume = self.log_stretch(*normal_tails(z)).sum(-1) + log_standard_normal(z.T)
        return x, log_volume, self.orientation(), quiet.any(-1)

    def holds(self, x: Array) -> Array:
        """Whether points `(..., d)` lie inside."""
        low, high = self._support()
        return ((x >= low) & (x <= high) & jnp.isfinite(x)).all(-1)

    def sign_at(self, x: Array) -> Array:
        """What reversed and equal limits do to the integrand at a point."""
        return self.orientation()

    def _support(self) -> tuple[Any, Any]:
        forward = self.start <= self.end
        return jnp.where(forward, self.start, self.end), jnp.where(forward, self.end, self.start)

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """The limits, with finite stand-ins for infinite ones, and which of them are infinite."""
        low, high = self._support()
        below, above = jnp.isinf(low), jnp.isinf(high)
        return jnp.where(below, 0, low), jnp.where(above, 0, high), below, above

    def infinite(self) -> Array:
        """Which axes are."""
        return xp.isinf(self.start) | xp.isinf(self.end)

    def is_empty(self) -> Array:
        """Whether any axis has equal limits."""
        return xp.any(self.start == self.end)

    def scored_like(self, other: Any) -> "Box":
        """These limits, with the map from scores that was found for the box `other`."""
        limits = {name: getattr(self, name) for name in self.field_names if name not in _SCORING}
        kind = (
            type(other) if type(self) in (Box, Flat) and type(other) in (Box, Flat) else type(self)
        )
        found = {name: getattr(other, name) for name in _SCORING if hasattr(other, name)}
        return kind.from_fields(found | limits)

    def is_finite(self) -> Array:
        """Whether every limit is."""
        return ~self.infinite().any()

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
        right = low + jnp.maximum(self.unit * (lower / upper), eps * abs(low))
        left = high - jnp.maximum(self.unit * (upper / lower), eps * abs(high))
        line = _SCALE / 2 * self.unit * (1 / upper - 1 / lower)
        finite = between(low, high, lower, upper)
        return jnp.where(below, jnp.where(above, line, left), jnp.where(above, right, finite))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        low, high, below, above = self._ends()
        unit = jnp.where(below | above, self.unit, 1)
        t = x / (_SCALE * unit)
        odds = jnp.abs(t) + jnp.hypot(t, 1)
        line = jnp.where(t < 0, 1 / odds, odds)
        lower = jnp.where(below, jnp.where(above, line, 1), (x - low) / unit)
        upper = jnp.where(above, 1, (high - x) / unit)
        return lower / (lower + upper), upper / (lower + upper)

    def log_stretch(self, lower: Array, upper: Array) -> Array:
        """The log of the quantile function's slope, per axis."""
        low, high, below, above = self._ends()
        lower, upper = (jnp.maximum(tail, self._reach(tail)) for tail in (lower, upper))
        slope = jnp.where(below, lower**-2, 0) + jnp.where(above, upper**-2, 0)
        slope *= jnp.where(below & above, _SCALE / 2, 1)
        width = jnp.where(below | above, self.unit, jnp.where(high > low, high - low, 1))
        return log(jnp.where(below | above, slope, 1)) + jnp.log(width)

    def _log_density(self, x: Array) -> Array:
        return -self.log_stretch(*self._tails(x))

    def _blurred(self, z: Array) -> Array:
        low, high, below, above = self._ends()
        lower, upper = normal_tails(z)
        near = at_ends(low, high, jnp.where(below | above, self.unit, high - low), lower, upper)
        return (near | (jnp.minimum(lower, upper) <= 1e3 * self._reach(z))).any(-1)

    def _held(self) -> Self:
        return self


class Flat(Box):
    """The bounds of a flat prior. Its scores are unconstrained coordinates.

    The real line is only shifted, and a half line is taken in logs, so a straight ridge stays
    straight. As a distribution it is N(0, I) in those coordinates.
    """

    centre: Array  # of each real line
    hints: Any  # on the coordinates of a NumPyro model

    def __init__(self, start: Any, end: Any, centre: Any = None, hints: Any = None) -> None:
        super().__init__(start, end)
        vars(self).update(centre=0 * self.unit if centre is None else centre, hints=hints)

    def place(self, z: Array, natural: Any = False) -> tuple[Array, Array, Array, Array]:
        x = settle(self._from_normal(z))
        return x, self._log_slopes(z).sum(-1), jnp.ones(()), jnp.zeros(len(z), bool)

    def _exponent(self, z: Array) -> Array:
        most = np.log(np.finfo(z.dtype).max) / 2
        return jnp.clip(z, -most, most)

    def _from_normal(self, z: Array) -> Array:
        low, high, below, above = self._ends()
        gap = jnp.maximum(jnp.exp(self._exponent(z)), np.finfo(z.dtype).eps * abs(low + high))
        half = jnp.where(above, low + gap, high - gap)
        finite = between(low, high, *normal_tails(z))
        return jnp.where(below & above, self.centre + z, jnp.where(below | above, half, finite))

    def _log_slopes(self, z: Array) -> Array:
        low, high, below, above = self._ends()
        finite = jnp.log(jnp.where(below | above, 1, high - low)) - z * z / 2 - LOG_ROOT_2PI
        half = jnp.where(z > self._exponent(z), -jnp.inf, z)
        return jnp.where(below & above, 0, jnp.where(below | above, half, finite))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._from_normal(normal_score(lower, upper))

    def _to_normal(self, x: Array) -> Array:
        low, high, below, above = self._ends()
        half = jnp.log(jnp.where(above, x - low, high - x))
        finite = normal_score((x - low) / (high - low), (high - x) / (high - low))
        return jnp.where(below & above, x - self.centre, jnp.where(below | above, half, finite))

    def _log_density(self, x: Array) -> Array:
        z = self._to_normal(x)
        return -z * z / 2 - LOG_ROOT_2PI - self._log_slopes(z)

    def _with_scores(self, x: Array, log_density: Callable[[Array], Array]) -> Array:
        z = self._to_normal(x)
        found = log_density(z) - self._log_slopes(z).sum(-1)
        return jnp.where(self.holds(x), found, -jnp.inf)

    def _blurred(self, z: Array) -> Array:
        low, high, below, above = self._ends()
        finite = at_ends(low, high, high - low, *normal_tails(z))
        gap = np.finfo(z.dtype).eps * abs(low + high)
        half = (z != self._exponent(z)) | (jnp.exp(z) < gap)
        return jnp.where(below | above, half & (below != above), finite).any(-1)
