"""Triangular polygon maps.

In a frame's coordinates y, each axis is moved and stretched by functions of the earlier ones,

    t_k = (y_k - shift_k(y_<k)) exp(-stretch_k(y_<k)),

and its normal score is the area under a polygon from 0 to t_k. A draw inverts that area, so it is
continuous in the uniforms. The density needs no loop over axes.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import put, repeat, xp
from jnis.automatic.frames import Frames
from jnis.numerics import LOG_ROOT_2PI, dot, fold, log, settle
from jnis.polygon.inversion import running_sum
from jnis.pytree import Node
from jnis.tables import lookup, search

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
    return y / xp.sqrt(2 + y * y)


def _features_of(y: Array, first: Array) -> Array:
    """Of leaders `(L, m)`, as `(L, PER_LEADER, m)`. All but the first are bounded."""
    soft = y / xp.sqrt(1 + y * y / 400)
    steps = [_step(y - centre) for centre in _STEP_CENTRES]
    return xp.stack([y, soft * soft / 2, soft * _step(first), *steps], 1)


def features(y: Array) -> Array:
    """A constant, then each leader's features: `(F, m)`."""
    own = _features_of(y[: leader_count(len(y))], y[0]).reshape(-1, y.shape[1])
    return settle(xp.concatenate([xp.ones_like(y[:1]), own]))


def allowed(dim: int) -> np.ndarray:
    """Which features each axis may depend on, `(d, F)`."""
    owners = np.append(-1, np.repeat(np.arange(leader_count(dim)), PER_LEADER))
    return owners < np.arange(dim)[:, None]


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

    frame: Frames
    shift: Array  # (d, F)
    stretch: Array  # (d, F)
    log_heights: Array  # (d, KNOTS)

    @classmethod
    def normal(cls, frame: Frames) -> "TriangularMap":
        """The normal of `frame`."""
        dim = len(frame.mean)
        zeros = xp.zeros(allowed(dim).shape)
        return cls(frame, zeros, zeros, xp.zeros((dim, KNOTS)))

    def is_finite(self) -> Array:
        """Whether it can be used."""
        total = self.shift.sum() + self.stretch.sum() + self.log_heights.sum()
        return self.frame.is_finite() & xp.isfinite(total)

    def _cells(self) -> tuple[Array, Array, Array]:
        """Each cell's height, slope and score at its start, `(d, KNOTS + 1)`.

        The first cell is the level part on the left, and is measured from the first knot.
        """
        heights = xp.exp(self.log_heights)
        areas = running_sum((heights[:, 1:] + heights[:, :-1]) * (STEP / 2))
        areas -= areas[:, KNOTS // 2, None]
        bends = xp.pad(xp.diff(heights) / STEP, ((0, 0), (1, 1)))
        heights, areas = (xp.concatenate([a[:, :1], a], 1) for a in (heights, areas))
        return heights, bends, areas

    def scores(self, y: Array, terms: Array) -> Scores:
        """From the frame's coordinates and their `features`."""
        log_squeeze = xp.clip(dot(-self.stretch, terms), -_MOST_STRETCH, _MOST_STRETCH)
        t = settle((y - dot(self.shift, terms)) * xp.exp(log_squeeze))
        place = xp.clip(t * (1 / STEP) + (KNOTS + 1) / 2, 0, KNOTS).astype(np.int32)
        offset = t - lookup(_STARTS, place)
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
        root = xp.sqrt(1 + wide * wide)
        e = log(abs(wide) + root) / widening
        own = log(at.height / root) + at.log_squeeze - e * e / 2
        return fold(xp.add, own) - (len(z) * LOG_ROOT_2PI + self.frame.log_det)

    def draw(self, e: Array, widening: Any) -> Array:
        """Points from standard normals."""
        dim, score = len(e), settle(xp.sinh(widening * e) / widening)
        heights, bends, areas = (table.ravel() for table in self._cells())
        rows = _rows(dim)
        place = search(lambda place: lookup(areas, rows + place), score, KNOTS + 1)
        height, bend, area = (lookup(table, rows + place) for table in (heights, bends, areas))
        rest = score - area
        root = xp.sqrt(xp.maximum(height * height + 2 * bend * rest, 0))
        t = settle(lookup(_STARTS, place) + 2 * rest / (height + root))

        def placed(axes: Any, terms: Array) -> Array:
            stretch = xp.clip(dot(self.stretch[axes], terms), -_MOST_STRETCH, _MOST_STRETCH)
            return dot(self.shift[axes], terms) + t[axes] * xp.exp(stretch)

        def lead(axis: Any, terms: Array) -> Array:
            y = placed(axis, terms)
            own = _features_of(y[None], xp.where(axis == 0, y, terms[1]))[0]
            return put(terms, 1 + PER_LEADER * axis + np.arange(PER_LEADER), own, reuse=True)

        terms = put(xp.zeros((self.shift.shape[1], e.shape[1])), 0, 1, reuse=True)
        terms = repeat(leader_count(dim), lead, terms) if dim > 1 else terms
        return self.frame.place(placed(slice(None), terms))


_STARTS: Any = np.append(-REACH, np.linspace(-REACH, REACH, KNOTS))


def _rows(dim: int) -> np.ndarray:
    return (KNOTS + 1) * np.arange(dim, dtype=np.int32)[:, None]
