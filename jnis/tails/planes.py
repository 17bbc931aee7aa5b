"""Ladders of shifted normals towards the design points of a loss's furthest levels.

Sobol's first axis then runs across the contours, which makes a loss of one direction nearly exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Learner, Standing, train
from jnis.automatic.ledger import Ledger
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import Proposal
from jnis.automatic.settings import WEIGHTY
from jnis.core.compiling import step
from jnis.core.numerics import largest, normal_score, total
from jnis.core.pytree import take
from jnis.core.types import Boolean
from jnis.rare.descent import DesignPoints
from jnis.rare.event import Event
from jnis.rare.learners.search import DesignPointSearch
from jnis.rare.method import unserved
from jnis.rare.planes import Planes
from jnis.tails.loss import Aims, Reach, tail_round
from jnis.tails.maps import SHARE, Notes, TailMaps, if_reached

_MODES, _RUNGS = 8, 4  # of each tail
_PLAIN = 1 / 32  # the share of points that are not shifted
_ROUNDS = 2
_HITS = 20  # a region that the final stage meets less often than this is not measured


class _Beyond(Event):
    """The event that the loss is beyond a `cut`, on the side of this `sign`."""

    cut: Array = None  # type: ignore[assignment]
    sign: Array = None  # type: ignore[assignment]

    def call(self, x: Array) -> tuple[Array, Array]:
        loss, zeros = super().call(x)
        return self.sign * (self.cut - loss), zeros


@step(1, once=True)
def _furthest(aims: Aims, sign: int, reach: Reach) -> tuple[Array, Array]:
    """The cut to search at, and the normal scores of its mass and of the tail's extreme levels."""
    own, cuts = (
        aims.levels.signs == sign,
        reach.cuts if aims.thresholds is None else aims.thresholds,
    )
    last = jnp.argmax(jnp.where(own, sign * cuts, -np.inf))
    tails = aims.levels.tails if aims.thresholds is None else reach.masses
    ends = jnp.where(own, tails, 1).min(), jnp.where(own, tails, 0).max()
    tails = jnp.minimum(jnp.stack([reach.masses[last], *ends]), 0.5)
    return cuts[last], normal_score(1 - tails, tails)


@step(0, once=True)
def _ladders(
    by_threshold: bool, points: DesignPoints, scores: Array
) -> tuple[Planes, DesignPoints]:
    """For one tail, with the design points moved to its furthest level."""
    points = take(points, largest(-points.distances, _MODES))
    searched, deepest, shallowest = scores
    if by_threshold:
        searched = deepest = jnp.clip(points.distances[0], 0.5, 40)
    scales = jnp.linspace(deepest, jnp.minimum(shallowest, deepest), _RUNGS) / jnp.maximum(
        searched, 0.5
    )
    distances = jnp.where(points.used, jnp.maximum(points.distances, 0.5), 0) * scales[:, None]
    weights = jnp.nan_to_num(jax.nn.softmax(0.75 * points.log_masses())) / _RUNGS
    planes = Planes(
        jnp.tile(points.directions, (_RUNGS, 1)), distances.ravel(), jnp.tile(weights, _RUNGS)
    )
    return planes, points._replace(distances=jnp.where(points.used, distances[0], np.inf))


@step(once=True)
def _joined(sides: list[Planes]) -> Planes:
    first = sides[0]
    plain = Planes(
        first.directions[:1], 0 * first.distances[:1], jnp.full_like(first.weights[:1], _PLAIN)
    )
    planes = jax.tree.map(lambda *own: jnp.concatenate(own), *sides, plain)
    return planes.replace(weights=planes.weights / total(planes.weights))


class _Testing(NamedTuple):
    planes: Planes
    ledger: Ledger
    reach: Reach
    notes: Notes  # of the maps
    lost: Array  # the share of the design points' probability that the maps do not reach
    number: Array
    more: Boolean


@step(once=True)
def _lost(maps: Proposal, sides: list[DesignPoints], n: Array) -> Array:
    return jnp.stack([unserved(maps, own, n) for own in sides]).max()


@step(once=True)
def _tested(state: _Testing, ledger: Ledger, reach: Reach) -> _Testing:
    number = state.number + 1
    return state._replace(ledger=ledger, reach=reach, number=number, more=number < _ROUNDS)


@step(once=True)
def _judged(state: _Testing, n: Array, count: Array) -> Forecast:
    """The maps' last points show what the planes would seldom meet, which their own cannot."""
    _, z, log_weights, log_proposal, *_ = state.notes
    shares = jax.nn.softmax(log_weights)
    ratios = shares * count * jnp.exp(log_proposal - state.planes.log_prob(z))
    missed = total(jnp.where(ratios > n / _HITS, shares, 0)) * (state.notes.reach.shortfall == 0)
    variance = total(jnp.where(shares > 0, shares * ratios, 0)) - 1
    forecast = state.ledger.forecast
    factor = jnp.fmax(variance / 2**forecast.log_variance / 2, 1)
    factor = jnp.where(
        state.notes.reach.shortfall > 0, 1, jnp.where(missed > 1 / n**0.5, np.inf, factor)
    )
    factor = jnp.where((state.lost > jnp.maximum(missed, WEIGHTY)), 1e-30, factor)
    # If neither has reached the levels, the maps stand unless the planes have come further.
    behind = (state.reach.shortfall > 0) & (
        state.reach.masses.min() > state.notes.reach.masses.min()
    )
    factor = jnp.where(behind, np.nan, factor)
    return if_reached(forecast.times(factor.astype(ratios.dtype)), state.reach)


class TailPlanes(Learner[_Testing]):
    """It starts from the levels that the maps have found."""

    name = "planes"

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        return np.bool_(self._searching(pilot) >= 32)

    def _searching(self, pilot: Pilot) -> int:
        """The evaluations for each tail's search."""
        objective: Any = pilot.evaluator.objective
        left = pilot.budget.pilot - max(int(SHARE * pilot.budget.pilot), pilot.budget.round)
        return min((left - _ROUNDS * pilot.budget.round) // len(objective.aims.sides), 4096)

    def init(self, pilot: Pilot, standing: Standing) -> _Testing:
        loss: Any = pilot.evaluator.objective
        notes, ledger, search, sides = (
            standing.states[TailMaps.name].notes,
            standing.ledger,
            DesignPointSearch(),
            [],
        )
        for number, sign in enumerate(loss.aims.sides):
            cut, scores = _furthest(loss.aims, sign, notes.reach)
            event = _Beyond(loss.f, None, loss.domain, cut=cut, sign=np.asarray(sign, cut.dtype))
            # Each search looks at points of its own.
            keys = pilot.keys._replace(rounds=pilot.keys.plain) if number else pilot.keys
            own = pilot._replace(
                evaluator=Evaluator(event),
                budget=pilot.budget._replace(pilot=self._searching(pilot)),
                keys=keys,
            )
            found = search.finished(own, train(search, own, search.init(own, Standing(ledger, {}))))
            ledger = found.ledger
            sides.append(_ladders(loss.aims.thresholds is not None, found.points, scores))
        planes, points = map(list, zip(*sides, strict=True))
        assert standing.best is not None
        lost = _lost(standing.best.sampler, points, np.int32(pilot.budget.spare))
        return _Testing._make(
            [_joined(planes), ledger, notes.reach, notes, lost, np.int32(0), np.True_]
        )

    def ask(self, pilot: Pilot, state: _Testing) -> tuple[Round, Reach]:
        return tail_round(pilot, state.ledger, state.planes, state.notes.reach, keep=True)

    def tell(self, pilot: Pilot, state: _Testing, answer: tuple[Round, Reach]) -> _Testing:
        return _tested(state, answer[0].ledger, answer[1])

    def result(self, pilot: Pilot, state: _Testing) -> Candidate:
        return Candidate(
            state.planes, _judged(state, *map(np.int32, (pilot.budget.spare, pilot.budget.round)))
        )
