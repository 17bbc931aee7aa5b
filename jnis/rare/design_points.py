"""Locate an event's design points: the failing points nearest the origin of the scores."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import cond, while_loop, xp
from jnis.automatic.evaluator import Evaluator
from jnis.inputs import real_dtype
from jnis.numerics import dot, log, normal_tails
from jnis.pytree import either

_MOST_STEPS = 30
_LONGEST = 6.0  # move, in scores
_FURTHEST = 37.0  # where floats run out of normal tail
_SAME = 0.97  # the cosine between two directions that count as one
_ALIKE = 0.9  # the same, for directions that lead to one design point
_SAME_POINT = 0.998
_APART = 0.15  # how far a new design point must lie outside the known half-spaces
_FAINT = 1e-5  # a mode's probability, over the likeliest's, below which it is dropped
_UNEXPLAINED = 0.85  # of the known boundary's distance: a point that puts it nearer is followed up
_PATIENCE = 4  # searches in a row that find nothing new, at least


class DesignPoints(NamedTuple):
    """R half-spaces `directions @ z >= distances`."""

    directions: Array  # (R, d), of length 1
    distances: Array  # (R,): inf where not in use
    slopes: Array  # (R,): how fast the margin falls along them, or 0 if it is flat there

    @classmethod
    def none(cls, dim: int, most: int) -> "DesignPoints":
        """Before any search."""
        return cls(
            xp.zeros((most, dim)) + (np.arange(dim) == 0), xp.full(most, np.inf), xp.zeros(most)
        )

    @property
    def used(self) -> Array:
        """Which are in use."""
        return self.distances < np.inf

    def log_masses(self) -> Array:
        """Of the half-spaces."""
        return xp.where(
            self.used, log(normal_tails(xp.where(self.used, self.distances, 0))[1]), -np.inf
        )

    def depths(self, z: Array) -> Array:
        """How far inside each half-space the points lie, `(R, m)`."""
        return dot(self.directions, z) - self.distances[:, None]


class _Plane(NamedTuple):
    """The margin's tangent plane at `z`."""

    z: Array
    margin: Array
    gradient: Array

    def half_space(self) -> tuple[Array, Array]:
        """Its failing side, as a direction and a distance."""
        length = xp.linalg.norm(self.gradient)
        return -self.gradient / length, (self.margin - dot(self.gradient, self.z)) / length


class _Descent(NamedTuple):
    here: _Plane
    other: _Plane  # one that the last moves ran into, or `here` again
    nearest: _Plane  # the nearest failing point so far, or the start
    share: Array  # of the full move, to try next
    penalty: Array
    spent: Array
    steps: Array

    def move(self) -> Array:
        """To the nearest point that fails on both planes.

        With one plane that is Hasofer, Lind, Rackwitz and Fiessler's step, which alone would zigzag
        across a corner or a sharp bend.
        """
        (a, first), (b, second) = self.here.half_space(), self.other.half_space()
        cosine = dot(a, b)
        own, others = (
            (first - cosine * second) / (1 - cosine**2),
            (second - cosine * first) / (1 - cosine**2),
        )
        both = (abs(cosine) < 0.999) & (own > 0) & (others > 0)
        past = (abs(cosine) < 0.999) & (own <= 0) & (second > 0)
        move = (
            xp.where(both, own * a + others * b, xp.where(past, second * b, first * a))
            - self.here.z
        )
        return move * xp.minimum(_LONGEST / xp.linalg.norm(move), 1)


def _margin_and_gradient(
    evaluator: Evaluator, z: Array, members: Array, rough: Any
) -> tuple[Array, Array]:
    def by_differences() -> tuple[Array, Array]:
        # A long step, since a simulator's output is seldom smooth to the last digit.
        step = max(1e-3, float(np.finfo(real_dtype()).eps) ** 0.3)
        found = evaluator.heights(z[:, None] + step * np.eye(len(z), len(z) + 1, 1), members)
        return found[0], (found[1:] - found[0]) / step

    def by_gradient() -> tuple[Array, Array]:
        margins, gradients = evaluator.slopes(z[:, None], members)
        return margins[0], gradients[:, 0]

    return by_differences() if evaluator.facts.on_host else cond(rough, by_differences, by_gradient)


def _descend(
    evaluator: Evaluator,
    start: Array,
    members: Array,
    rough: Any,
    known: DesignPoints,
    budget: Array,
) -> _Descent:
    """From `start` to a design point, or until it is clear that this is a `known` one."""
    cost = xp.where(rough, len(start) + 1, 1).astype(np.int32)

    def plane_at(z: Array) -> _Plane:
        return _Plane(z, *_margin_and_gradient(evaluator, z, members, rough))

    def step(old: _Descent) -> _Descent:
        move = old.share * old.move()
        new = plane_at(old.here.z + move)
        # Zhang and Der Kiureghian's merit: the distance, and a penalty for missing the boundary.
        steepness = xp.linalg.norm(old.here.gradient)
        penalty = (
            2 * xp.maximum(xp.linalg.norm(old.here.z), xp.linalg.norm(new.z)) + 1
        ) / steepness
        penalty = xp.maximum(penalty, old.penalty / 2)
        before, after = (dot(at.z, at.z) / 2 + penalty * abs(at.margin) for at in (old.here, new))
        sound = xp.isfinite(new.half_space()[1])
        # A plane is worth keeping if it shows the other's promise to be false.
        bent = (
            sound
            & (new.margin > 0)
            & (old.here.half_space()[1] > 0)
            & (dot(new.gradient, move) > dot(old.here.gradient, move))
        )
        taken = _Descent(
            new,
            either(bent, old.here, new),
            old.nearest,
            xp.minimum(2 * old.share, 1),
            penalty,
            old.spent,
            old.steps,
        )
        back = old._replace(
            other=either(bent, new, old.here),
            share=old.share * xp.where(bent, 0.7, 0.4),
            penalty=penalty,
        )
        nearer = (new.margin <= 0) & (
            (old.nearest.margin > 0) | (dot(new.z, new.z) < dot(old.nearest.z, old.nearest.z))
        )
        return either(sound & (after < before), taken, back)._replace(
            nearest=either(nearer, new, old.nearest), spent=old.spent + cost, steps=old.steps + 1
        )

    def unfinished(state: _Descent) -> Array:
        aim, length = state.here.z + state.move(), xp.linalg.norm(state.move())
        seen = (known.used & (dot(known.directions, aim) > _SAME * xp.linalg.norm(aim))).any()
        close = xp.where(rough | known.used.any(), 0.03, 1e-3)
        room = (
            (state.steps < _MOST_STEPS)
            & (state.spent + cost <= budget)
            & (xp.linalg.norm(state.here.z) < _FURTHEST)
        )
        return (state.share * length > close) & (state.share > 0.01) & ~seen & room

    first = plane_at(start)
    end = while_loop(
        unfinished,
        step,
        _Descent(first, first, first, xp.ones(()), xp.zeros(()), cost, xp.int32(0)),
    )
    # A failure that has been seen is not given up because the descent strayed.
    strayed = ~(end.here.margin < 0.5 * xp.linalg.norm(end.here.gradient)) & (
        end.nearest.margin <= 0
    )
    return either(strayed, end._replace(here=end.nearest, other=end.nearest), end)


def _added(
    known: DesignPoints, descent: _Descent, origin_fails: Array
) -> tuple[DesignPoints, Array, Array]:
    """`known` with the end of a descent, whether that is new, and whether it found no room."""
    end, move = descent.here, descent.move()
    steepness = xp.linalg.norm(end.gradient)
    smooth = (steepness > 0) & (steepness < np.inf)
    gap = xp.where(smooth, end.margin / steepness, 0)
    # The last move is free, if it is short enough to trust.
    z = end.z + xp.where(
        smooth, xp.where(xp.linalg.norm(move) < 0.5, move, -gap * end.gradient / steepness), 0
    )
    distance = xp.linalg.norm(z)
    downhill = smooth & (origin_fails | (distance < 0.3))
    direction = xp.where(downhill, -end.gradient / steepness, z / distance)
    distance = xp.clip(dot(direction, z), -_FURTHEST, _FURTHEST)
    slope = xp.where(smooth, xp.maximum(-dot(end.gradient, direction), 0.3 * steepness), 0)
    arrived = xp.where(
        smooth,
        (abs(gap) < 1) & (origin_fails | (dot(end.gradient, z) < 0) | downhill),
        end.margin <= 0,
    )
    arrived &= xp.isfinite(distance)

    found = DesignPoints(direction[None], distance[None], slope[None])
    weighty = found.log_masses()[0] > known.log_masses().max() + np.log(_FAINT)
    twins = known.used & (dot(known.directions, direction) > _SAME)
    # A descent that was cut short can end anywhere on a known mode's boundary.
    aim = end.z + move
    elsewhere = ~(known.used & (dot(known.directions, aim) > _ALIKE * xp.linalg.norm(aim))).any()
    last = xp.where((end.margin <= 0) & elsewhere, z, aim)
    outside = known.depths(xp.stack([z, last], 1)).max() < -_APART
    new = arrived & weighty & outside & ~twins.any()
    slot = xp.argmax(known.distances)
    wanted = new & (np.arange(len(twins)) == slot) & (distance < known.distances[slot])
    return either(wanted, found, known), new, new & known.used.all()


class Search(NamedTuple):
    """The design points found, and the state of the search for more."""

    found: DesignPoints
    tried: Array  # which of the look's points are no longer worth starting from
    spent: Array
    number: Array
    fruitless: Array  # searches since the last that found a new one
    crowded: Any  # whether one was dropped for lack of room


def _leads(search: Search, z: Array, margins: Array, at_origin: Array) -> tuple[Array, Array]:
    """The look's points by promise, the least the best, and which of them the known modes miss.

    The margins at the origin and at a point put the boundary at a multiple of that point.
    """
    found = search.found
    reach = xp.where(margins < at_origin, at_origin / (at_origin - margins), np.inf)
    along = xp.where(found.used[:, None], dot(found.directions, z) / found.distances[:, None], 0)
    ratio = reach * xp.maximum(along.max(0), 0)
    missed = ~search.tried & (reach < np.inf) & (ratio < _UNEXPLAINED) & (at_origin > 0)
    promise = reach * xp.linalg.norm(z, axis=0) * xp.maximum(ratio, 0.4) ** 2
    return xp.where(missed, promise, np.inf), missed


def locate_design_points(
    evaluator: Evaluator, z: Array, margins: Array, most: int, budget: int
) -> tuple[DesignPoints, Array, Array]:
    """Descend each member from the origin, and then the system from the points `z` that no known
    mode explains. Returns the evaluations spent, and whether modes may be left.
    """
    (dim, count), members = z.shape, len(margins)
    every, least = xp.ones(members), xp.nan_to_num(margins.min(0), nan=np.inf, posinf=np.inf)
    # Just off the origin, where a symmetric margin has no slope.
    origin = 1e-3 * z[:, 0] / xp.linalg.norm(z[:, 0])
    at_origin, gradient = (
        _margin_and_gradient(evaluator, origin, every, False)
        if not evaluator.facts.on_host
        else (evaluator.heights(origin[:, None], every)[0], np.nan * origin)
    )
    rough = ~xp.isfinite(gradient).all()
    cost = xp.where(rough, dim + 1, 1)
    patience = xp.maximum(_PATIENCE, xp.minimum(budget // (30 * cost), 4 * _PATIENCE))

    def step(old: Search) -> Search:
        promise, _ = _leads(old, z, least, at_origin)
        by_member, lead = old.number < members, xp.argmin(promise)
        # A point deep in the event is drawn back towards the boundary.
        back = xp.clip(at_origin / (at_origin - least[lead]), xp.where(least[lead] <= 0, 0.3, 1), 1)
        start = xp.where(by_member, origin, z[:, lead] * xp.where(xp.isfinite(back), back, 1))
        chosen = (
            xp.where(by_member, np.arange(members) == old.number, margins[:, lead] == least[lead])
            * every
        )
        left = budget - old.spent
        end = _descend(
            evaluator,
            start,
            chosen,
            rough,
            old.found,
            xp.where(old.number > 0, left // 2 + cost, left),
        )
        found, new, crowded = _added(old.found, end, at_origin <= 0)
        # A descent can stray from a region that is there, so its failing points keep their turn.
        cosines = dot(start, z) / (xp.linalg.norm(start) * xp.linalg.norm(z, axis=0))
        alike = cosines > xp.where(least <= 0, _SAME_POINT, _ALIKE)
        fruitless = xp.int32(xp.where(new | by_member, 0, old.fruitless + 1))
        return Search(
            found,
            old.tried | alike & ~by_member,
            xp.int32(old.spent + end.spent),
            old.number + 1,
            fruitless,
            old.crowded | crowded,
        )

    def has_lead(search: Search) -> Array:
        return (search.number < members) | _leads(search, z, least, at_origin)[1].any()

    def unfinished(search: Search) -> Array:
        room = search.spent + 2 * cost <= budget
        return has_lead(search) & room & (search.fruitless < patience) & ~search.crowded

    search = Search(
        DesignPoints.none(dim, most),
        xp.zeros(count, bool),
        xp.int32(1),
        xp.int32(0),
        xp.int32(0),
        np.False_,
    )
    search = while_loop(unfinished, step, search)
    found = search.found
    faint = found.log_masses() < found.log_masses().max() + np.log(_FAINT)
    still_finding = has_lead(search) & (search.fruitless < 2) & (found.used.sum() > 1) | (
        search.number < members
    ) & (members > 1)
    return (
        found._replace(distances=xp.where(faint, np.inf, found.distances)),
        search.spent,
        search.crowded | still_finding,
    )
