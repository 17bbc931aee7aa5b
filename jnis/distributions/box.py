"""A domain of integration, as a distribution that covers it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jnis.core.inputs import real_dtype
from jnis.core.numerics import (
    LOG_ROOT_2PI,
    log,
    log_standard_normal,
    normal_score,
    normal_tails,
    total,
)
from jnis.core.types import (
    EitherArray,
    PyTree,
    Support,
)
from jnis.distributions.elementary import at_ends, between
from jnis.distributions.family import Family

_SCORING = ("unit", "reach", "bend", "centre", "hints")  # the fields that a pilot finds
_SCALE = 0.75  # of the real line's map, which then resembles N(0, 1) near 0


class Placed(NamedTuple):
    """Points in the user's coordinates."""

    x: Array  # (d, m)
    log_density: Array  # what the domain or distribution gives each unit of the scores there
    sign: Array  # from reversed and equal limits
    quiet: Array  # where the domain is known to hold no mass
    blurred: Array  # where rounding has moved x


def _any(flags: Array) -> Array:
    """Of each point `(m, d)`."""
    return total(flags.T.astype(np.float32), 0) > 0


class Box(Family):
    """Uniform on finite axes. On infinite ones the tails fall as `1 / x²`.

    The limits may be reversed or equal; `orientation` is what that does to an integral.
    """

    start: Array
    end: Array
    unit: Array  # of each infinite axis
    reach: Array  # (2, d): the least and greatest offsets along them at which there may be mass
    # If given, the real line is the score itself, plus this much of the usual map. Its middle is
    # then straight, so that a straight ridge or wall stays straight, and its tails are as heavy.
    bend: Array | None
    lowest: ClassVar[float | None] = None

    def __init__(self, start: EitherArray, end: EitherArray) -> None:
        ones = np.ones(np.shape(start), real_dtype())
        super().__init__(start, end, ones, np.stack([0 * ones, np.inf * ones]), None)

    def place(self, z: Array, finite: bool = False) -> Placed:
        """Points from scores `(d, m)`, with the volume for each unit of z.

        It is quicker if the box is known to be `finite`.
        """
        lower, upper = normal_tails(z)
        placed = self.at_levels(lower, upper, finite, z.T)
        return placed._replace(log_density=placed.log_density + log_standard_normal(z))

    def at_levels(
        self, lower: Array, upper: Array, finite: bool = False, z: Array | None = None
    ) -> Placed:
        """The same from the unit cube: `lower` is the point in it, and `upper` is 1 less that."""
        low, high, below, above = self._ends()
        lower, upper, count = lower.T, upper.T, lower.shape[1]
        if finite:
            x = between(low, high, lower, upper)
            log_width = jnp.log(jnp.where(high > low, high - low, 1)).sum()
            log_stretch, quiet = jnp.full(count, log_width), jnp.zeros(count, bool)
        else:
            x = self._quantile(lower, upper, z)
            distance = abs(x - (low + high))
            quiet = _any(
                (below | above) & ((distance < self.reach[0]) | (distance > self.reach[1]))
            )
            log_stretch = total(self.log_stretch(lower, upper, z).T, 0)
        near = at_ends(low, high, jnp.where(below | above, self.unit, high - low), lower, upper)
        blurred = _any(near | (jnp.minimum(lower, upper) <= 30 * self._reach(lower)))
        return Placed(x.T, log_stretch, self.orientation(), quiet, blurred)

    def at_offsets(self, offsets: Array) -> Array:
        """Points `(d, m)` this far along each infinite axis. On a finite one they are scores."""
        low, high, below, above = self._ends()
        anchor, offsets = low + high, offsets.T
        eps = np.finfo(offsets.dtype).eps
        away = jnp.where(below & above, offsets, jnp.maximum(abs(offsets), eps * abs(anchor)))
        finite = between(low, high, *normal_tails(offsets))
        return jnp.where(below | above, anchor + jnp.where(above, away, -away), finite).T

    def box(self) -> "Box":
        """Without any limits that are functions."""
        return self

    def holds(self, x: Array) -> Array:
        """Whether points `(..., d)` lie inside."""
        low, high = self._support()
        return ((x >= low) & (x <= high) & jnp.isfinite(x)).all(-1)

    def sign_at(self, x: Array) -> Array:
        """What reversed and equal limits do to the integrand at a point."""
        return self.orientation()

    def _support(self) -> Support:
        forward = self.start <= self.end
        return jnp.where(forward, self.start, self.end), jnp.where(forward, self.end, self.start)

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """The limits, with finite stand-ins for infinite ones, and which of them are infinite."""
        low, high = self._support()
        below, above = jnp.isinf(low), jnp.isinf(high)
        return jnp.where(below, 0, low), jnp.where(above, 0, high), below, above

    def infinite(self) -> Array:
        """Which axes are."""
        return jnp.isinf(self.start) | jnp.isinf(self.end)

    def is_empty(self) -> Array:
        """Whether any axis has equal limits."""
        return jnp.any(self.start == self.end)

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

    def _reachable_score(self, lower: Array, upper: Array, z: Array | None) -> Array:
        """Of tails that have been held within reach, from their scores if those are at hand."""
        most = float(-scipy.special.ndtri(float(np.finfo(lower.dtype).tiny) ** 0.25))
        return normal_score(lower, upper) if z is None else jnp.clip(z, -most, most)

    def _quantile(self, lower: Array, upper: Array, z: Array | None = None) -> Array:
        low, high, below, above = self._ends()
        lower, upper = (jnp.maximum(tail, self._reach(tail)) for tail in (lower, upper))
        eps = np.finfo(lower.dtype).eps
        right = low + jnp.maximum(self.unit * (lower / upper), eps * abs(low))
        left = high - jnp.maximum(self.unit * (upper / lower), eps * abs(high))
        line = _SCALE / 2 * self.unit * (1 / upper - 1 / lower)
        if self.bend is not None:
            line = self.bend * line + self.unit * self._reachable_score(lower, upper, z)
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
        lower, upper = lower / (lower + upper), upper / (lower + upper)
        if self.bend is None:
            return lower, upper

        def halve(step: Array, z: Array) -> Array:
            lower, upper = normal_tails(z)
            beyond = self._quantile(lower, upper, z) > x
            return z + jnp.where(beyond, -10, 10) * 0.5 ** step.astype(z.dtype)

        own = normal_tails(lax.fori_loop(0, np.finfo(x.dtype).nmant + 5, halve, jnp.zeros_like(x)))
        return jnp.where(below & above, own[0], lower), jnp.where(below & above, own[1], upper)

    def log_stretch(self, lower: Array, upper: Array, z: Array | None = None) -> Array:
        """The log of the quantile function's slope, per axis."""
        low, high, below, above = self._ends()
        lower, upper = (jnp.maximum(tail, self._reach(tail)) for tail in (lower, upper))
        slope = jnp.where(below, lower**-2, 0) + jnp.where(above, upper**-2, 0)
        slope *= jnp.where(below & above, _SCALE / 2, 1)
        if self.bend is not None:
            straight = jnp.exp(self._reachable_score(lower, upper, z) ** 2 / 2 + LOG_ROOT_2PI)
            slope = jnp.where(below & above, self.bend * slope + straight, slope)
        width = jnp.where(below | above, self.unit, jnp.where(high > low, high - low, 1))
        return log(jnp.where(below | above, slope, 1)) + jnp.log(width)

    def _log_density(self, x: Array) -> Array:
        return -self.log_stretch(*self._tails(x))

    def _held(self) -> Self:
        return self


class Flat(Box):
    """The bounds of a flat prior. Its scores are unconstrained coordinates.

    The real line is only shifted and scaled, and a half line is taken in logs, so a straight ridge
    stays straight. As a distribution it is N(0, I) in those coordinates.
    """

    centre: Array  # of each real line
    hints: PyTree  # on the coordinates of a NumPyro model

    def __init__(
        self,
        start: EitherArray,
        end: EitherArray,
        centre: EitherArray | None = None,
        hints: PyTree = None,
    ) -> None:
        super().__init__(start, end)
        vars(self).update(centre=0 * self.unit if centre is None else centre, hints=hints)

    def place(self, z: Array, finite: bool = False) -> Placed:
        log_volume, never = total(self._log_slopes(z.T).T, 0), jnp.zeros(z.shape[1], bool)
        return Placed(self._from_normal(z.T).T, log_volume, jnp.ones(()), never, self._blurred(z.T))

    def place_unbounded(self, z: Array) -> Placed:
        """`place`, in a far smaller program, if every axis is known to be the whole real line."""
        log_volume, never = jnp.log(self.unit).sum(), jnp.zeros(z.shape[1], bool)
        x = self.centre[:, None] + self.unit[:, None] * z
        return Placed(x, jnp.full(z.shape[1], log_volume), jnp.ones(()), never, never)

    def _exponent(self, z: Array) -> Array:
        most = np.log(np.finfo(z.dtype).max) / 2
        return jnp.clip(z, -most, most)

    def _from_normal(self, z: Array) -> Array:
        low, high, below, above = self._ends()
        gap = jnp.maximum(jnp.exp(self._exponent(z)), np.finfo(z.dtype).eps * abs(low + high))
        half = jnp.where(above, low + gap, high - gap)
        finite = between(low, high, *normal_tails(z))
        return jnp.where(
            below & above, self.centre + self.unit * z, jnp.where(below | above, half, finite)
        )

    def _log_slopes(self, z: Array) -> Array:
        low, high, below, above = self._ends()
        finite = jnp.log(jnp.where(below | above, 1, high - low)) - z * z / 2 - LOG_ROOT_2PI
        half = jnp.where(z > self._exponent(z), -jnp.inf, z)
        return jnp.where(below & above, jnp.log(self.unit), jnp.where(below | above, half, finite))

    def _quantile(self, lower: Array, upper: Array, z: Array | None = None) -> Array:
        return self._from_normal(normal_score(lower, upper))

    def _to_normal(self, x: Array) -> Array:
        low, high, below, above = self._ends()
        half = jnp.log(jnp.where(above, x - low, high - x))
        finite = normal_score((x - low) / (high - low), (high - x) / (high - low))
        return jnp.where(
            below & above, (x - self.centre) / self.unit, jnp.where(below | above, half, finite)
        )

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
