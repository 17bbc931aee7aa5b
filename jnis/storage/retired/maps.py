"""Mixtures of triangular maps whose polygons give each axis's normal score.

In a frame's coordinates y, `t_k = (y_k - shift_k(y_<k)) exp(-stretch_k(y_<k))`, and the score is
the area under a polygon from 0 to t_k.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.proposals.base import Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.core.inputs import real_dtype
from jnis.core.inversion import running_sum
from jnis.core.numerics import LOG_ROOT_2PI, dot, fold, log, normal_score, settle, with_first_row
from jnis.core.pytree import Node, take
from jnis.core.tables import lookup, search
from jnis.distributions.mixture import pick

KNOTS = 13
REACH = 4.5  # the outer knots; beyond them the polygon is level
STEP = 2 * REACH / (KNOTS - 1)
_STEP_CENTRES = (-2.1, -0.7, 0.7, 2.1)  # of the smooth steps that follow a bend
PER_LEADER = 3 + len(_STEP_CENTRES)  # features
_LEADER_BUDGET = 192  # leaders times axes, so that a pool holds several points for each coefficient
_MOST_STRETCH = 12.0


def leader_count(dim: int) -> int:
    """How many of the first axes the others depend on, beyond the frame's correlations."""
    return min(dim - 1, max(2, _LEADER_BUDGET // dim))


def _step(y: Array) -> Array:
    return y / jnp.sqrt(2 + y * y)


def _features_of(y: Array, first: Array) -> Array:
    """Of leaders `(L, m)`, as `(L, PER_LEADER, m)`. All but the first are bounded."""
    soft = y / jnp.sqrt(1 + y * y / 400)
    steps = [_step(y - centre) for centre in _STEP_CENTRES]
    return jnp.stack([y, soft * soft / 2, soft * _step(first), *steps], 1)


def features(y: Array) -> Array:
    """A constant, then each leader's features: `(F, m)`."""
    own = _features_of(y[: leader_count(len(y))], y[0]).reshape(-1, y.shape[1])
    return settle(jnp.concatenate([jnp.ones_like(y[:1]), own]))


class Scores(NamedTuple):
    """Points on their way through a map, each `(d, m)`."""

    t: Array
    log_squeeze: Array  # -stretch
    cell: Array  # indexing all axes' cells, the two outer ones included
    offset: Array  # of t from the cell's start
    bend: Array  # the polygon's slope
    height: Array
    score: Array


class TriangularMap(Node):
    """One map. Its coefficients are all 0 for the frame's own normal."""

    frame: Frame
    shift: Array  # (d, F)
    stretch: Array  # (d, F)
    log_heights: Array  # (d, KNOTS)

    def _cells(self) -> tuple[Array, Array, Array]:
        """Each cell's height, slope and score at its start, `(d, KNOTS + 1)`.

        The first cell is the level part on the left, and is measured from the first knot.
        """
        heights = jnp.exp(self.log_heights)
        areas = running_sum((heights[:, 1:] + heights[:, :-1]) * (STEP / 2))
        areas -= areas[:, KNOTS // 2, None]
        bends = jnp.pad(jnp.diff(heights) / STEP, ((0, 0), (1, 1)))
        heights, areas = (jnp.concatenate([a[:, :1], a], 1) for a in (heights, areas))
        return heights, bends, areas

    def scores(self, y: Array, terms: Array) -> Scores:
        """From the frame's coordinates and their `features`."""
        log_squeeze = jnp.clip(dot(-self.stretch, terms), -_MOST_STRETCH, _MOST_STRETCH)
        t = settle((y - dot(self.shift, terms)) * jnp.exp(log_squeeze))
        place = jnp.clip(t * (1 / STEP) + (KNOTS + 1) / 2, 0, KNOTS).astype(np.int32)
        offset = t - lookup(_STARTS.astype(real_dtype()), place)
        cell = settle(place + _rows(len(y)))
        height, bend, area = (lookup(table.ravel(), cell) for table in self._cells())
        rise = bend * offset
        score = area + offset * (height + rise / 2)
        return Scores(t, log_squeeze, cell, offset, bend, height + rise, settle(score))

    def log_prob(self, z: Array, widening: Any) -> Array:
        """The log density, when scores are `sinh(widening e) / widening` for standard normal e."""
        y = self.frame.whiten(z)
        at = self.scores(y, features(y))
        wide = widening * at.score
        root = jnp.sqrt(1 + wide * wide)
        e = log(abs(wide) + root) / widening
        own = log(at.height / root) + at.log_squeeze - e * e / 2
        return fold(jnp.add, own) - (len(z) * LOG_ROOT_2PI + self.frame.log_det)

    def draw(self, e: Array, widening: Any) -> Array:
        """Points from standard normals."""
        dim, score = len(e), settle(jnp.sinh(widening * e) / widening)
        heights, bends, areas = (table.ravel() for table in self._cells())
        rows = _rows(dim)
        place = search(lambda place: lookup(areas, rows + place), score, KNOTS + 1)
        height, bend, area = (lookup(table, rows + place) for table in (heights, bends, areas))
        rest = score - area
        root = jnp.sqrt(jnp.maximum(height * height + 2 * bend * rest, 0))
        t = settle(lookup(_STARTS.astype(real_dtype()), place) + 2 * rest / (height + root))

        def placed(axes: Any, terms: Array) -> Array:
            stretch = jnp.clip(dot(self.stretch[axes], terms), -_MOST_STRETCH, _MOST_STRETCH)
            return dot(self.shift[axes], terms) + t[axes] * jnp.exp(stretch)

        def lead(axis: Any, terms: Array) -> Array:
            y = placed(axis, terms)
            own = _features_of(y[None], jnp.where(axis == 0, y, terms[1]))[0]
            return lax.dynamic_update_slice_in_dim(terms, own, 1 + PER_LEADER * axis, 0)

        terms = jnp.zeros((self.shift.shape[1], e.shape[1])).at[0].set(1)
        terms = lax.fori_loop(0, leader_count(dim), lead, terms) if dim > 1 else terms
        return self.frame.place(placed(slice(None), terms))


_STARTS: Any = np.append(-REACH, np.linspace(-REACH, REACH, KNOTS))


def _rows(dim: int) -> np.ndarray:
    return (KNOTS + 1) * np.arange(dim, dtype=np.int32)[:, None]


class Maps(Proposal):
    """R maps, of which those with weight are in use."""

    maps: TriangularMap  # a stack
    weights: Array  # (R,), summing to 1
    widening: Array  # (d, 1), of their tails
    padding: Array  # the share of wide normals in their frames, for where a map bends the wrong way

    def _each_in_use(
        self, step: Callable[[Array, TriangularMap, Array], Array], state: Array
    ) -> Array:
        def guarded(r: Array, state: Array) -> Array:
            return lax.cond(
                self.weights[r] > 0, lambda: step(r, take(self.maps, r), state), lambda: state
            )

        return lax.fori_loop(0, len(self.weights), guarded, state)

    def draw(self, u: Array) -> Array:
        shares = jnp.concatenate([self.padding * self.weights, (1 - self.padding) * self.weights])
        index, rest = pick(shares, u[0])
        u = settle(with_first_row(rest, u))
        e = settle(normal_score(u, 1 - u))

        def add(r: Array, own: TriangularMap, z: Array) -> Array:
            z = jnp.where(index == r + len(self.weights), own.draw(e, self.widening), z)
            return jnp.where(index == r, _pad(own).place(e), z)

        return self._each_in_use(add, jnp.zeros_like(u))

    def log_prob(self, z: Array) -> Array:
        def add(r: Array, own: TriangularMap, earlier: Array) -> Array:
            main = own.log_prob(z, self.widening) + jnp.log1p(-self.padding)
            both = jnp.logaddexp(main, _pad(own).log_prob(z) + jnp.log(self.padding))
            return jnp.logaddexp(earlier, both + jnp.log(self.weights[r]))

        return self._each_in_use(add, jnp.full_like(z[0], -np.inf))


def _pad(own: TriangularMap) -> Frame:
    return own.frame.widened(1 + len(own.shift) ** -0.5)
