"""A mixture of triangular polygon maps.

In a frame's coordinates y, each axis is moved and stretched by functions of the earlier ones,

    t_k = (y_k - shift_k(y_<k)) exp(-stretch_k(y_<k)),

and `v_k = t_k / sqrt(BEND + t_k²)` has a frequency polygon on (-1, 1) as its density. The polygon
ends at 0, so t has the tails of a Student's t with 4 degrees of freedom. A draw inverts the
polygons, and is continuous in the uniforms. The density needs no loop over the axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners.maps.settings import PLAIN_REACH
from jnis.automatic.objective import Objective
from jnis.automatic.proposals.base import Drawn, Proposal, Wide
from jnis.automatic.proposals.frames import Frame
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.inversion import Polygons
from jnis.core.numerics import SECOND, dot, log, total, with_first_row
from jnis.core.pytree import Node, either, take
from jnis.core.tables import lookup
from jnis.core.types import Count, EitherArray, Real

# Knots of each polygon. More follow a normal and a jump more closely, and need more points.
KNOTS = 33
# Leaders times axes, so that a round holds several points for each coefficient.
LEADER_AXES = 192
# The most residuals that serve as controls for a posterior's means.
MOST_TRENDS = 64
# These define stored maps, and so are part of the file format.
BEND = 9.0
PER_LEADER = 5  # features
_MOST_STRETCH = 8.0


def normal_heights(count: int) -> np.ndarray:
    """The polygon under which t is as nearly normal as it can be."""
    room = np.maximum(1 - np.linspace(-1, 1, count) ** 2, 1e-9)
    heights = np.exp(-BEND / 2 * (1 - room) / room) * room**-1.5
    return (heights * (count - 1) / 2 / heights.sum()).astype(real_dtype())


@jax.jit
def _features_of(y: Array, first: Array) -> Array:
    """Of leaders `(..., m)`, along a new axis before the last. Only y itself is unbounded."""
    kind, y = np.arange(PER_LEADER)[:, None], y[..., None, :]
    near = jnp.clip(y, -6, 6)
    above = jnp.where(kind == 2, 3 * near, jnp.where(kind == 3, 3, near * jnp.clip(first, -6, 6)))
    below = 3 + jnp.where(kind == 4, (near**2 + first**2) / 8, near**2)
    return jnp.where(kind == 0, y, jnp.where(kind == 1, near**2 / 2, above / below))


def allowed(dim: int, leaders: int) -> np.ndarray:
    """Which features each axis may depend on, `(d, F)`."""
    return np.append(-1, np.repeat(np.arange(leaders), PER_LEADER)) < np.arange(dim)[:, None]


class Residuals(NamedTuple):
    """Points on their way through a map."""

    features: Array  # (F, m): a constant, and then each leader's
    log_squeeze: Array  # (d, m): -stretch
    v: Array  # (d, m)


class TriangularMap(Node):
    """One map, or a stack of them."""

    frame: Frame
    coefficients: Array  # (2, d, F): of the shift and of the stretch
    heights: Array  # (d, K): of the polygons

    @classmethod
    def normal(cls, frame: Frame) -> "TriangularMap":
        """As near to the frame's normal as a polygon comes."""
        *stack, dim = frame.mean.shape
        leaders = min(dim - 1, max(2, LEADER_AXES // dim))
        heights = normal_heights(KNOTS)
        coefficients = np.zeros((*stack, 2, dim, 1 + PER_LEADER * leaders), real_dtype())
        return cls(frame, coefficients, np.tile(heights, (*stack, dim, 1)))

    @property
    def leaders(self) -> int:
        """How many of the first axes the others depend on, beyond the frame's correlations."""
        return self.coefficients.shape[-1] // PER_LEADER

    def _moves(self, features: Array) -> tuple[Array, Array]:
        """The shifts and the stretches."""
        both = dot(self.coefficients.reshape(-1, len(features)), features)
        return both[: len(both) // 2], jnp.clip(
            both[len(both) // 2 :], -_MOST_STRETCH, _MOST_STRETCH
        )

    @jax.jit
    def residuals(self, z: Array) -> Residuals:
        """Of points `(d, m)`."""
        y = self.frame.whiten(z)
        own = (
            _features_of(y[: self.leaders], y[0]).reshape(-1, y.shape[1]) if self.leaders else y[:0]
        )
        features = jnp.pad(own, ((1, 0), (0, 0)), constant_values=1)
        shift, stretch = self._moves(features)
        return Residuals(features, -stretch, _compact((y - shift) * jnp.exp(-stretch)))

    def cells(self, v: Array) -> tuple[Array, Array]:
        """Each coordinate's cell, and its fraction of that."""
        place = (v + 1) * ((self.heights.shape[1] - 1) / 2)
        cell = jnp.clip(jnp.floor(place), 0, self.heights.shape[1] - 2)
        return cell, place - cell

    def nodes(self, cell: Array) -> Array:
        """The left knots of cells `(d, m)`, indexing all axes' knots."""
        dim, count = self.heights.shape
        return cell.astype(np.int32) + count * np.arange(dim, dtype=np.int32)[:, None]

    def _wide(self, knot: EitherArray) -> EitherArray:
        """The heights of the polygon that is mixed in as a floor."""
        count = self.heights.shape[1]
        area = (1 - np.linspace(-1, 1, count) ** 2).sum() * 2 / (count - 1)
        return (1 - (knot * (2 / (count - 1)) - 1) ** 2) / float(area)

    @jax.jit
    def log_probs(self, at: Residuals, floor: Array) -> Array:
        """The log density with a share `floor` of a wide polygon on every axis, and without it."""
        cell, fraction = self.cells(at.v)
        left, right = lookup(self.heights.ravel(), self.nodes(cell) + SECOND)
        fitted = left + fraction * (right - left)
        wide = (1 - fraction) * self._wide(cell) + fraction * self._wide(cell + 1)
        room = jnp.maximum(1 - at.v**2, 0)
        floors = jnp.stack([floor, 0 * floor])[:, None, None]
        densities = (fitted + floors * (wide - fitted)) * (room * jnp.sqrt(room / BEND))
        densities = jnp.maximum(densities, np.finfo(densities.dtype).tiny)
        return total(log(densities) + at.log_squeeze, -2) - self.frame.log_det

    def _inverted(self, u: Array, floor: Array) -> Array:
        """The residuals t of uniforms."""
        count = self.heights.shape[1]
        heights = self.heights + floor * (
            self._wide(np.arange(count, dtype=u.dtype)) - self.heights
        )
        first = count * np.arange(len(u), dtype=np.int32)[:, None]
        cell, fraction, _ = Polygons.on_even_knots(heights).inverted(first, u * ((count - 1) / 2))
        v = (cell + fraction) * (2 / (count - 1)) - 1
        return v * _root_of_ratio(BEND, jnp.maximum(1 - v * v, np.finfo(u.dtype).epsneg ** 0.5))

    def visit(
        self, z: Array, u: Array, mine: Array, drawing: Array, floor: Array
    ) -> tuple[Array, Residuals, Array]:
        """`z` with the points that are `mine` drawn from `u`, and of all their residuals and t.

        None are, unless it is `drawing`. Drawing and weighing share one pass along the leaders.
        """
        t = lax.cond(drawing, lambda: self._inverted(u, floor), lambda: u)
        given = self.frame.whiten(z)

        def lead(axis: Array, features: Array) -> Array:
            shift, stretch = self.replace(coefficients=self.coefficients[:, axis])._moves(features)
            y = jnp.where(mine, shift[0] + t[axis] * jnp.exp(stretch[0]), given[axis])
            own = _features_of(y, jnp.where(axis == 0, y, features[1]))
            return lax.dynamic_update_slice_in_dim(features, own, 1 + PER_LEADER * axis, 0)

        features = jnp.ones((self.coefficients.shape[-1], u.shape[1]), u.dtype)
        features = lax.fori_loop(0, self.leaders, lead, features) if self.leaders else features
        shift, stretch = self._moves(features)
        scale = jnp.exp(stretch)
        t = jnp.where(mine, t, (given - shift) / scale)
        at = Residuals(features, -stretch, _compact(t))
        return jnp.where(mine, self.frame.place(shift + t * scale), z), at, t

    def means(self) -> Array:
        """Of the residuals t."""
        v = np.linspace(-1, 1, self.heights.shape[1])
        # The second integral of t(v), whose second differences are its integrals over the hats.
        twice = -(BEND**0.5) * (v * np.sqrt(1 - v * v) + np.arcsin(v)) / 2
        return dot(
            self.heights[:, 1:-1], (np.diff(twice, 2) / (v[1] - v[0])).astype(self.heights.dtype)
        )


def _root_of_ratio(above: Real, below: Array) -> Array:
    # XLA would turn a division by a root into `rsqrt`, which it does not vectorize on a CPU.
    return jnp.sqrt(above / below)


def _compact(t: Array) -> Array:
    return t * _root_of_ratio(1, BEND + t * t)


# The points, their log densities so far, and the first map's density and residuals there.
_Visited = tuple[Array, Array, tuple[Array, Array] | None]


class Maps(Proposal):
    """Maps, of which the first `count` are in use, mixed with plain points."""

    maps: TriangularMap  # a stack
    weights: Array  # (R,), summing to 1
    count: Array
    floor: Array  # the share of a wide polygon on each axis of each map
    plain: Wide
    plain_share: Array  # it bounds the weights
    evenness: Array  # the share of the points that all maps have alike, if more than the floor
    box: Array | None = None  # see `bounds`

    @jax.jit
    def shares(self) -> Array:
        """The weights that the maps are drawn with, in which light ones get more than their own."""
        even = (np.arange(len(self.weights)) < self.count) / jnp.maximum(self.count, 1)
        share = jnp.maximum(self.floor, self.evenness)
        return (1 - share) * self.weights + share * even.astype(self.weights.dtype)

    def _log_weights(self) -> Array:
        """As they are drawn, and as they were fitted: `(R, 2, 1)`."""
        return jnp.log(jnp.stack([self.shares(), self.weights], 1))[..., None]

    def _with_plain(self, z: Array, log_maps: Array) -> Array:
        share = self.plain_share
        return log_add(log_maps + jnp.log1p(-share), self.plain.log_prob(z) + jnp.log(share))

    def log_prob(self, z: Array) -> Array:
        def add(r: Array, earlier: Array) -> Array:
            own = take(self.maps, r)
            return log_add(
                earlier, own.log_probs(own.residuals(z), self.floor) + self._log_weights()[r]
            )

        start = jnp.full((2, z.shape[1]), -np.inf, z.dtype)
        return self._with_plain(z, lax.fori_loop(0, self.count, add, start)[0])

    def controls(self, objective: Objective) -> int:
        return 1 + min(objective.dim, MOST_TRENDS) * objective.self_normalized

    def ask(self, u: Array, controls: int = 1) -> Drawn:
        return self._ask(controls, u)

    @step(1, hot=True)
    def _ask(self, controls: int, u: Array) -> Drawn:
        """The fitted density is a control, which takes back the variance that the floor and the
        plain points add (Owen and Zhou). For a posterior's means, so are the first map's residuals
        times its density: they take out all that is linear in them."""
        parts = jnp.append((1 - self.plain_share) * self.shares(), self.plain_share)
        # Counted from the end, so that rounding leaves no sliver to an unused part there.
        ends = 1 - dot(parts, np.tri(len(parts), k=-1, dtype=u.dtype))

        def within(r: Count) -> Array:
            """The uniforms, with the first stretched from the part `r` of its range."""
            end, part = take((ends, parts), r)
            rest, least = 1 - (end - u[0]) / jnp.maximum(part, 1e-30), np.finfo(u.dtype).epsneg
            return with_first_row(jnp.clip(rest, least, 1 - least), u)

        # The maps draw from the last to the first, each over the points of those after it. They
        # then weigh from the first to the last.
        def visit(turn: Array, carried: _Visited) -> _Visited:
            (z, earlier, first), r = carried, abs(turn)
            own, mine = take(self.maps, r), (u[0] < lookup(ends, r)) & (turn <= 0)
            z, at, t = own.visit(z, within(r), mine, turn <= 0, self.floor)
            logs = lax.cond(turn >= 0, lambda: own.log_probs(at, self.floor), lambda: nothing)
            first = first and either(turn == 0, (logs[1], t[: controls - 1]), first)
            return z, log_add(earlier, logs + lookup(self._log_weights(), r)), first

        nothing = jnp.full((2, u.shape[1]), -np.inf, u.dtype)
        first = (nothing[1], u[: controls - 1]) if controls > 1 else None
        start = self.plain.draw(within(-1)), nothing, first
        z, logs, first = lax.fori_loop(1 - self.count, self.count, visit, start)
        log_density = self._with_plain(z, logs[0])
        control = jnp.where(self.count > 0, jnp.exp(logs[1] - log_density) - 1, 0)
        if first is not None:
            ratio, means = jnp.exp(first[0] - log_density), take(self.maps, 0).means()
            trends = jnp.where(ratio > 0, ratio * (first[1] - means[: controls - 1, None]), 0)
            control = jnp.vstack([control, trends])
        return Drawn(z, log_density, control, logs)

    def draw(self, u: Array) -> Array:
        return self.ask(u).z

    def bounds(self) -> Array | None:
        return self.box

    def boxed(self, deviations: Real) -> "Maps":
        """With bounds this many deviations from every map's centre, and around any plain points."""
        frames, used = self.maps.frame, np.arange(len(self.weights))[:, None] < self.count
        sides = np.array([-1, 1], frames.mean.dtype)[:, None]
        ends = sides[:, None] * frames.mean + deviations * jnp.sqrt(total(frames.root**2))
        plain = jnp.where(self.plain_share > 0, PLAIN_REACH * self.plain.spread, -np.inf)
        return self.replace(box=sides * jnp.maximum(jnp.where(used, ends, -np.inf).max(1), plain))


@jax.jit
def log_add(first: Array, second: Array | float) -> Array:
    """`jnp.logaddexp`, in operations that XLA vectorizes."""
    top, low = jnp.maximum(first, second), jnp.minimum(first, second)
    return top + log(1 + jnp.exp(jnp.where(low > -np.inf, low - top, -np.inf)))
