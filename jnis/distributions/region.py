"""A domain of integration whose limits depend on the earlier axes."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import as_bounds, as_real, is_traced
from jnis.core.numerics import log, settle
from jnis.core.types import (
    EitherArray,
    PyTree,
    Support,
    UserFunction,
)
from jnis.distributions.box import Box, Placed
from jnis.functions.integrand import Scalar


def as_domain(bounds: Any, args: PyTree) -> Box:
    """`d` pairs of limits, each a number or a function of the earlier axes, or one bare pair."""
    pairs = [bounds] if isinstance(bounds, Sequence) and any(map(callable, bounds)) else bounds
    if not isinstance(pairs, Sequence) or not any(
        isinstance(pair, Sequence) and any(map(callable, pair)) for pair in pairs
    ):
        return Box(*as_bounds(bounds, ordered=False))
    inner, limits = [], []
    for axis, pair in enumerate(pairs):
        if not (isinstance(pair, Sequence) or np.ndim(pair) == 1) or len(pair) != 2:
            raise ValueError(f"`bounds` must be pairs (lo, hi), and axis {axis} has {pair!r}.")
        moving = any(map(callable, pair))
        low, high = (not callable(end) and not is_traced(end) and np.isinf(end) for end in pair)
        # Beside an infinite limit the box is a half line, and so finds its own unit.
        inner.append((pair[0] if low else 0, pair[1] if high else 1 - low) if moving else pair)
        ends = (_traced_limit(end, args, axis, side) for side, end in enumerate(pair))
        limits.append(tuple(ends) if moving else None)
    box = Box(*as_bounds(inner, ordered=False))
    return Region.from_fields(vars(box) | {"limits": tuple(limits)})


def _traced_limit(end: Any, args: PyTree, axis: int, side: int) -> Any:
    """A number, or a function of points `(m, axis)`."""
    if not callable(end):
        return as_real(end, "bounds")
    return Scalar(end, args if _takes_args(end) else (), axis, f"bounds[{axis}][{side}]")


def _takes_args(limit: UserFunction) -> bool:
    try:
        parameters = list(inspect.signature(limit).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return any(
        p.kind == p.VAR_POSITIONAL or (p.default is p.empty and p.kind != p.VAR_KEYWORD)
        for p in parameters
    )


def _stretched(t: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """From (0, 1) to between two limits that may be infinite, with the slope's size."""
    open_start, open_end = jnp.isinf(start), jnp.isinf(end)
    a, b = jnp.where(open_start, 0, start), jnp.where(open_end, 0, end)
    ahead, behind = jnp.where(open_end, jnp.sign(end), 0), jnp.where(open_start, jnp.sign(start), 0)
    rest, safe = jnp.where(open_end, 1 - t, 1), jnp.where(open_start, t, 1)
    far = a + b + ahead * t / rest + behind * (1 - t) / safe
    slope = jnp.where(start == end, 0, open_end / rest**2 + open_start / safe**2)
    finite = ~(open_start | open_end)
    return jnp.where(finite, a + t * (b - a), far), jnp.where(finite, abs(b - a), slope)


class Region(Box):
    """A box, carried onto the region axis by axis. `start` and `end` are the box's."""

    limits: tuple[Any, ...]  # for each axis a pair, or None if both are numbers

    def box(self) -> Box:
        """The box alone."""
        return Box.from_fields({name: getattr(self, name) for name in Box.field_names})

    def _limits_at(self, axis: int, x: Array) -> list[Array]:
        ends = self.limits[axis]
        return [
            end(x[:, :axis]) if callable(end) else jnp.full(len(x), end, x.dtype) for end in ends
        ]

    def _moving(self) -> list[int]:
        return [axis for axis, pair in enumerate(self.limits) if pair is not None]

    def _carried(self, x: Array) -> tuple[Array, Array, Array]:
        """Points `(m, d)` of the box in the region, with the log of the stretch, and its sign."""
        log_stretch, sign = jnp.zeros(len(x)), jnp.ones(len(x))
        for axis in self._moving():
            start, end = self._limits_at(axis, x)
            half = self.infinite()[axis]
            between, slope = _stretched(jnp.where(half, 0.5, x[:, axis]), start, end)
            own = jnp.where(
                half, x[:, axis] + jnp.where(jnp.isinf(self.start[axis]), end, start), between
            )
            x = x.at[:, axis].set(jnp.where(jnp.isnan(start) | jnp.isnan(end), jnp.nan, own))
            # An empty stretch keeps a finite log, and gets the sign 0.
            log_stretch += log(jnp.where(half | (slope == 0), 1, slope))
            sign *= jnp.where(half | (start < end), 1, jnp.where(start == end, 0, -1))
            sign = jnp.where(jnp.isnan(x[:, axis]), jnp.nan, sign)
        return settle(x), log_stretch, sign

    def at_offsets(self, offsets: Array) -> Array:
        return self._carried(self.box().at_offsets(offsets).T)[0].T

    def at_levels(
        self, lower: Array, upper: Array, finite: bool = False, z: Array | None = None
    ) -> Placed:
        placed = self.box().at_levels(lower, upper, finite, z)
        x, log_stretch, flips = self._carried(placed.x.T)
        return placed._replace(
            x=x.T, log_density=placed.log_density + log_stretch, sign=placed.sign * flips
        )

    def _from_normal(self, z: Array) -> Array:
        return self._carried(self.box()._from_normal(z).reshape(-1, self.dim))[0].reshape(z.shape)

    def _transform(self, u: Array) -> Array:
        return self._carried(self.box()._transform(u).reshape(-1, self.dim))[0].reshape(u.shape)

    def _in_box(self, x: Array) -> Array:
        """The inverse of `_carried`. A point outside the region is outside the box."""
        t = x
        for axis in self._moving():
            (start, end), own = self._limits_at(axis, x), x[:, axis]
            shifted = own - jnp.where(jnp.isinf(self.start[axis]), end, start)
            gap = jnp.where(
                jnp.isinf(end), (own - start) * jnp.sign(end), (own - end) * jnp.sign(start)
            )
            half = jnp.where(gap < 0, -1, jnp.where(jnp.isinf(end), gap, 1) / (1 + gap))
            s = own * jnp.sign(end)
            line = 2 / (2 - s + jnp.hypot(s, 2))
            open_ends = jnp.isinf(start).astype(np.int32) + jnp.isinf(end)
            share = jnp.where(
                open_ends == 0, (own - start) / (end - start), jnp.where(open_ends == 1, half, line)
            )
            t = t.at[:, axis].set(jnp.where(self.infinite()[axis], shifted, share))
        return t

    def _with_scores(self, x: Array, log_density: Callable[[Array], Array]) -> Array:
        t = self._in_box(x)
        found = self.box()._with_scores(t, log_density) - self._carried(t)[1]
        return jnp.where(self.box().holds(t), found, -jnp.inf)

    def holds(self, x: Array) -> Array:
        return self.box().holds(self._in_box(x[None])[0])

    def sign_at(self, x: Array) -> Array:
        return self.box().orientation() * self._carried(self._in_box(x[None]))[2][0]

    def _support(self) -> Support:
        moving = np.array([pair is not None for pair in self.limits])
        low, high = self.box()._support()
        return jnp.where(moving, -jnp.inf, low), jnp.where(moving, jnp.inf, high)

    def report_nan(self, point: EitherArray) -> None:
        """Raise if a limit is to blame for the fault at `point`."""
        point = np.asarray(jax.lax.stop_gradient(point))
        if np.isnan(point).any():
            axis = int(np.isnan(point).argmax())
            raise ValueError(
                f"A limit of axis {axis}, in `bounds[{axis}]`, is NaN where the earlier axes are "
                f"{point[:axis]}."
            )
