"""Find an event's design points.

Each member is descended from the origin. The system is then descended from those points of a wide
first look that no known design point explains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import in_use, with_unknown
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Findings, Learner, Standing
from jnis.automatic.ledger import Ledger
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.base import Wide
from jnis.automatic.settings import MANY_AXES, ROWS
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import apart_by_a_hair, dot, log_standard_normal, normal_score, total
from jnis.core.types import Boolean, Count
from jnis.engine.diagnostics import flag
from jnis.engine.plan import floor_power
from jnis.engine.status import Status
from jnis.engine.sums import Batch, Faults
from jnis.rare import descent
from jnis.rare.crossing import Crossing
from jnis.rare.descent import Descent, DesignPoints, Plane, length
from jnis.rare.event import fails
from jnis.rare.settings import DESCENT_STEPS, LIKE_DIRECTION, WIDEST

# A pilot with fewer evaluations has no room for both lines and points.
SMALL_PILOT = 1500
# Room for design points: at least, and at most for a system of many members.
FAILURE_MODES = (32, 128)
# A point of the look is followed up if it puts the boundary within this share of the known one's
# distance. A failure that has come less than `ELSEWHERE` of the way to any half-space is flagged.
UNEXPLAINED = 0.85
ELSEWHERE = 0.7
# The least descents in a row that find nothing new, before the search ends.
PATIENCE = 4
# The share of the look that the half-spaces must call rightly, to be built on.
AGREEMENT = 0.6
_SPREADS = np.array([1.5, 3.0])  # of the look's rows, in turn


class Look(NamedTuple):
    """Wide points, of which the first is at the origin."""

    z: Array
    x: Array  # in the user's coordinates
    margins: Array  # (members, m)
    size: Count  # of its rows

    def least(self) -> Array:
        """The system's margin, and infinity where there is none."""
        least = self.margins.min(0)
        return jnp.where(in_use(self.size, len(least), ROWS) & ~jnp.isnan(least), least, np.inf)


class Search(NamedTuple):
    """The state of the search."""

    point: Array  # (d, 1): to evaluate next
    members: Array  # 1 for those being descended
    no_gradient: Array  # whether JAX's gradients are missing or NaN, so that differences stand in
    descent: Descent
    descending: Array
    limit: Array  # on `spent`, for this descent
    found: DesignPoints
    tried: Array  # which of the look's points a descent has started towards
    visited: Array  # which of its failing points one has started from
    spent: Array
    number: Array  # of descents
    fruitless: Array  # those since the last that found a new design point
    crowded: Array  # whether one was dropped for lack of room
    leads: Array  # whether there is anywhere left to start from
    more: Array
    ledger: Ledger  # with the faults, and as it was before the search
    look: Look


class Found(NamedTuple):
    """What the search shows of an event."""

    points: DesignPoints
    ledger: Ledger
    sound: Array  # whether their half-spaces describe the event well enough to build on
    has_slope: Array  # whether the margin falls across each, as lines need
    incomplete: Array  # whether there may be modes that were not found
    failed: Array  # whether any point has
    no_gradient: Array  # whether the margin has no gradient
    failures: Array  # (d, m): the look's points
    log_masses: Array  # the probability that each stands for, or -inf if it does not fail


@step()
def _wide(u: Array) -> Array:
    z = normal_score(u, 1 - u)
    spreads = np.resize(_SPREADS, ROWS).repeat(u.shape[1] // ROWS).astype(u.dtype)
    # Just off the origin, where a symmetric margin has no slope.
    spreads[0] = 1e-3 / len(u) ** 0.5
    return jnp.clip(z * spreads, -WIDEST, WIDEST)


def _cost(state: Search) -> Array:
    return jnp.where(state.no_gradient, np.int32(len(state.point) + 1), 1)


@step(once=True)
def _descend(state: Search, margin: Array, gradient: Array, x: Array, faulty: Array) -> Search:
    """Take a step, and go on until the design point is reached or is clearly a known one."""
    ledger, known = state.ledger, state.found
    ledger = ledger._replace(faults=ledger.faults.merge(Faults(faulty, x)))
    state = state._replace(spent=state.spent + _cost(state), ledger=ledger)
    first = (state.number == 0) & (state.descent.steps == 0)
    again = first & ~state.no_gradient & ~jnp.isfinite(total(gradient, 0)[0])
    plane = Plane.of(state.point[:, 0], margin[0], gradient[:, 0])
    new = descent.stepped(state.descent, plane, known)
    state = state._replace(
        descent=new._replace(steps=new.steps * ~again), no_gradient=state.no_gradient | again
    )
    # A descent that has met a failure outside the known regions goes on, wherever its plane points.
    outside = known.depths(new.here.z[:, None]).max() < -descent.APART
    failing = new.here.margin < descent.APART * new.here.steepness
    seen = known.towards(new.here.z + new.move) & ~(outside & failing)
    close = jnp.where(state.no_gradient | known.used[0], 0.03, 1e-3)
    going = (new.share * length(new.move) > close) & (new.share > 0.01) & ~seen
    going &= (new.steps < DESCENT_STEPS) & (length(new.here.z) < descent.FURTHEST)
    point = jnp.where(again, state.point, (new.here.z + new.share * new.move)[:, None])
    return state._replace(
        point=point, descending=(going | again) & (state.spent + _cost(state) <= state.limit)
    )


@step(once=True)
def _restart(state: Search, budget: Array) -> Search:
    """File the end of a descent, and start the next from the most promising point.

    The margins at the origin and at a point put the boundary at a multiple of that point.
    """
    look = state.look
    z, least, members = look.z, look.least(), len(look.margins)
    origin, number = least[0], state.number + 1
    found, new, crowded = descent.added(state.found, state.descent, origin <= 0)
    fruitless = jnp.where(new | (state.number < members), 0, state.fruitless + 1)

    reach = jnp.where(least < origin, origin / (origin - least), np.inf)
    along = dot(found.directions, z) / found.distances[:, None]
    ratio, radii = reach * jnp.maximum(along.max(0), 0), jnp.sqrt(total(z * z, 0))
    # Over few axes, the nearest failure can stand for a design point that no slope leads to.
    followed = (
        found.slopes[0] > 0 if len(z) >= MANY_AXES else (found.slopes[0] > 0) == found.used[0]
    )
    elsewhere = (least <= 0) & (along.max(0) < ELSEWHERE) & followed
    waiting = ~state.tried | elsewhere & ~state.visited
    missed = waiting & (reach < np.inf) & (ratio < UNEXPLAINED) & (origin > 0)
    # After a descent in vain, the failures that nothing explains come first.
    sure = missed & elsewhere & (fruitless > 0)
    ranks = jnp.where(missed, reach * radii * jnp.maximum(ratio, 0.4) ** 2, np.inf)
    lead = jnp.argmin(jnp.where(sure.any(), jnp.where(sure, radii, np.inf), ranks))
    by_member = number < members
    # A failing point is drawn back towards the boundary. That may take it out of its region, so one
    # that still lies towards no design point gets a second turn, from where it is, if there is
    # a slope to follow.
    drawn_back = (least[lead] <= 0) & ~state.tried[lead] & ~sure[lead]
    back = jnp.where(drawn_back, jnp.fmax(reach[lead], 0.3), 1)
    point = jnp.where(by_member, z[:, 0], z[:, lead] * back)
    chosen = jnp.where(
        by_member, np.arange(members) == number, look.margins[:, lead] == least[lead]
    )
    # A descent can stray from a region that is there, so its other failing points keep their turn.
    cosines = dot(z[:, lead], z) / (radii[lead] * radii)
    alike = (cosines > jnp.where(least <= 0, 0.998, LIKE_DIRECTION)) & ~by_member

    cost, leads = _cost(state), by_member | missed[lead]
    patience = jnp.clip(budget // (30 * cost), PATIENCE, 4 * PATIENCE)
    more = leads & (state.spent + 2 * cost <= budget) & (fruitless < patience) & ~crowded
    fresh = state.descent._replace(share=jnp.ones_like(origin), steps=jnp.int32(0))
    return state._replace(
        point=point[:, None],
        members=chosen.astype(z.dtype),
        descent=fresh,
        descending=more,
        limit=(state.spent + budget) // 2 + cost,
        found=found,
        tried=state.tried | alike,
        visited=state.visited | alike & (state.tried | sure)[lead],
        number=number,
        fruitless=fruitless,
        crowded=crowded,
        leads=leads,
        more=more,
    )


@step(once=True)
def _conclude(state: Search) -> Found:
    look = state.look
    points, z, least, members = state.found, look.z, look.least(), len(look.margins)
    failing, used, count = least <= 0, least < np.inf, points.used.sum()
    depths = points.depths(z)
    agreeing, number = total(1.0 * jnp.stack([used & ((depths.max(0) > 0) == failing), used]))
    sound = (count > 0) & ~state.crowded & (agreeing > AGREEMENT * number)
    has_slope = (count > 0) & ~state.crowded & (~points.used | (points.slopes > 0)).all()
    finding = state.leads & (state.fruitless < 2) & (count > 1) | (state.number < members)
    log_look = jnp.logaddexp(
        *(log_standard_normal(z / float(s)) - len(z) * float(np.log(s)) for s in _SPREADS)
    )
    used = in_use(look.size, len(least), ROWS)
    log_weights = jnp.where(used, log_standard_normal(z) - log_look + float(np.log(2)), -np.inf)
    batch = with_unknown(Batch(look.x.T, log_weights, fails(look.margins)))
    ledger = state.ledger.with_faults(batch, ROWS * look.size)
    incomplete = state.crowded | sound & finding
    return Found(
        points,
        ledger._replace(spent=ledger.spent + state.spent + ROWS * look.size),
        sound,
        has_slope,
        incomplete,
        failing.any() | (count > 0),
        state.no_gradient,
        z,
        jnp.where(failing, log_weights - jnp.log(number), -np.inf),
    )


def _difference() -> float:
    # A long step, since a simulator's output is seldom smooth to the last digit.
    return max(1e-3, float(np.finfo(real_dtype()).eps) ** 0.3)


@step(once=True)
def stencil(point: Array, spent: Array) -> Array:
    """The point `(d, 1)`, and a step along each axis."""
    steps = _difference() * np.eye(len(point), len(point) + 1, 1, point.dtype)
    return apart_by_a_hair(point + steps, spent)


@step(once=True)
def _outcome(x: Array, margins: Array, gradient: Array | None) -> tuple[Array, ...]:
    """The margin, its gradient (by differences if none is given), a point of NaN, their number."""
    if gradient is None:
        gradient = (margins[1:, None] - margins[0]) / _difference()
    faulty = jnp.isnan(margins)
    return margins[:1], gradient, x[:, jnp.argmax(faulty)], faulty.sum(dtype=np.int32)


@step(0, once=True)
def _begin(most: int, look: Look, no_gradient: Array, budget: Array, ledger: Ledger) -> Search:
    z, zero, never = look.z[:, 0], jnp.int32(0), jnp.bool_(False)
    plane = Plane(z, z[0], z[0], z)
    others = jax.tree.map(lambda own: jnp.stack([own] * descent.PLANES), plane)
    first = Descent(plane, others, plane, z, jnp.ones_like(z[0]), z[0], zero)
    members = (np.arange(len(look.margins)) == 0).astype(z.dtype)
    more, none = budget > jnp.where(no_gradient, len(z), 0), jnp.zeros(look.z.shape[1], bool)
    return Search(
        z[:, None], members, no_gradient, first, more, budget, DesignPoints.none(len(z), most),
        none, none, zero, zero, zero, never, never, more, ledger, look,
    )  # fmt: skip


@step(once=True)
def _unguided(found: Found) -> Findings:
    """With the nearest design point."""
    points, nearest = found.points, jnp.argmin(found.points.distances)
    direction = points.directions[nearest]
    z = jnp.where(points.used[0], direction * jnp.maximum(points.distances[nearest], 0), np.nan)
    return Findings(status=flag(~found.failed, Status.LEVEL_NOT_REACHED), design=(z, direction))


class DesignPointSearch(Learner[Search]):
    """It prepares the way for the other learners. Its own sampler is plain points."""

    name = "plain"

    def _sizes(self, pilot: Pilot) -> tuple[int, np.int32]:
        """Of the look's rows, and the evaluations that the descents may take."""
        budget = pilot.budget
        size = min(floor_power(budget.pilot // (3 * ROWS)), budget.longest)
        share = 3 if budget.pilot < SMALL_PILOT else 2
        return size, np.int32((budget.pilot - ROWS * size) * share // 4)

    def init(self, pilot: Pilot, standing: Standing) -> Search:
        (size, budget), objective = self._sizes(pilot), pilot.evaluator.objective
        z = _wide(pilot.uniforms(-1, size))
        seen = pilot.evaluator.evaluate(z, size, ROWS)
        look = Look(z, seen.placed.x, seen.values, control.whole(size))
        most = int(np.clip(objective.f.layout.width + 1, *FAILURE_MODES))
        return _begin(most, look, np.bool_(objective.on_host), budget, standing.ledger)

    def ask(self, pilot: Pilot, state: Search) -> tuple[Array, ...]:
        evaluator = pilot.evaluator

        def by_gradient() -> tuple[Array, ...]:
            x = evaluator.place(state.point).x
            return _outcome(x, *evaluator.slopes(state.point, 1, 1, state.members))

        def by_differences() -> tuple[Array, ...]:
            x = evaluator.place(stencil(state.point, state.spent)).x
            return _outcome(x, evaluator.heights(x, 1, evaluator.dim + 1, state.members), None)

        no_gradient: Boolean = evaluator.objective.on_host or state.no_gradient
        return control.cond(no_gradient, by_differences, by_gradient)

    def tell(self, pilot: Pilot, state: Search, answer: tuple[Array, ...]) -> Search:
        new, budget = _descend(state, *answer), self._sizes(pilot)[1]
        return control.cond(new.descending, lambda: new, lambda: _restart(new, budget))

    def finished(self, pilot: Pilot, state: Search) -> Found:
        return _conclude(state)

    def result(self, pilot: Pilot, state: Found) -> Candidate:
        return Candidate(Crossing.of(Wide.of()), Forecast.assumed(), _unguided(state))


def found_by(standing: Standing) -> Found | None:
    """What the search has found, if there was one."""
    return standing.states.get(DesignPointSearch.name)
