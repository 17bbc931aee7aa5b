"""Gather the half-spaces of an event with hundreds of ways to fail.

The margin's gradient at any point gives the tangent plane of the member that is worst there. Half
of a round is plain points, which meet every member, and half lies near the planes that are known.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import in_use
from jnis.automatic.learner import Candidate, Findings, Learner, Standing
from jnis.automatic.learners import fit
from jnis.automatic.learners.maps.settings import FRUITFUL, MANY_MODES
from jnis.automatic.ledger import Ledger, Review, review
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.maps import log_add
from jnis.automatic.settings import EXPLAINS, MANY_AXES, ROWS, WEIGHTY
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, log_standard_normal, log_upper_tail, normal_score, total
from jnis.core.pytree import take
from jnis.core.types import Boolean, Count
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status
from jnis.rare.crossing import Crossing
from jnis.rare.descent import FURTHEST
from jnis.rare.learners.search import Found, found_by
from jnis.rare.planes import Planes
from jnis.rare.settings import POINTS_VARIANCE, SAME_DIRECTION

# Room for half-spaces: several for each swing of a long vibration.
PLANES = 1024
# A plane ranks as if it were further by this share of the way over which it was extrapolated.
PLANE_PENALTY = 0.3
# Their least rounds, and the most relative variance with which they serve. One flat boundary has 5.
PLANE_ROUNDS = 3
PLANE_SCATTER = 25.0


class PlaneFit(NamedTuple):
    """The planes, and what their last round showed."""

    planes: Planes
    gaps: Array  # (R,): how far each was extrapolated, in scores
    ledger: Ledger
    rounds: Array
    scatter: Array  # the relative variance of a point's term
    missing: Array  # the share of the probability in half-spaces that the mixture did not cover
    limit: Array  # of the spending
    more: Array

    @property
    def good(self) -> Array:
        """Whether they serve."""
        return self.scatter < PLANE_SCATTER


def _start(dim: int, ledger: Ledger, limit: Count) -> PlaneFit:
    """With one plane, which stands for plain points."""
    zeros = np.zeros(PLANES, real_dtype())
    planes = Planes(
        zeros[:, None] + (np.arange(dim) == 0), zeros, zeros + (np.arange(len(zeros)) == 0)
    )
    planes = planes.replace(weights=planes.weights.astype(zeros.dtype))
    return PlaneFit._make(
        [
            planes,
            zeros + np.inf,
            ledger,
            np.int32(0),
            zeros[0] + np.inf,
            zeros[0],
            control.whole(limit),
            np.True_,
        ]
    )


@step()
def _asked(planes: Planes, u: Array) -> tuple[Array, Array]:
    """Points, and their log density."""
    plain = np.arange(u.shape[1]) < u.shape[1] // 2
    z = jnp.where(plain, normal_score(u, 1 - u), planes.draw(u))
    return z, log_standard_normal(z) + log_add(planes.log_ratio(z), 0.0) - float(np.log(2))


def _distinct(directions: Array, usable: Array) -> Array:
    """Which directions are unlike every earlier one that is kept."""
    alike, order = dot(directions, directions.T) > SAME_DIRECTION, jnp.arange(len(usable))

    def keep(r: Array, kept: Array) -> Array:
        return kept & ~(kept[r] & alike[r] & (order > r))

    return lax.fori_loop(0, len(usable), keep, usable)


@step(0)
def _gathered(
    size: int,
    state: PlaneFit,
    ran: tuple[Array, Array, Array],
    reviewed: tuple[Ledger, Review],
) -> PlaneFit:
    (z, margins, gradients), (ledger, found), old = ran, reviewed, state.planes
    rows = np.flatnonzero(in_use(size, z.shape[1], ROWS))
    z, margins, gradients = z[:, rows], margins.min(0)[rows], gradients[:, rows]
    steepness = jnp.sqrt(total(gradients**2, 0))
    downhill, gaps = -gradients / steepness, margins / steepness
    distances = gaps + total(downhill * z, 0)
    sound = abs(distances) < FURTHEST
    downhill, distances = (
        jnp.where(sound, downhill, 0),
        jnp.where(sound, jnp.maximum(distances, 0), 0),
    )
    gaps = jnp.where(sound, abs(gaps), np.inf)

    known = jnp.where(state.gaps < np.inf, log_upper_tail(old.distances), -np.inf)
    log_known = known.max() + jnp.log(total(jnp.exp(known - known.max())))
    implied = log_upper_tail(distances) - log_known + distances**2 / 2
    covered = old.log_ratio(downhill * distances) > implied - EXPLAINS
    pool = (
        jnp.vstack([old.directions, downhill.T]),
        jnp.append(old.distances, distances),
        jnp.append(state.gaps, gaps),
        jnp.append(np.ones(len(known), bool), covered),
    )
    # Of planes that are alike, the one that was seen nearest to its boundary is the surest.
    ranks = lax.reduce_precision((pool[1] + PLANE_PENALTY * pool[2]).astype(np.float32), 8, 14)
    directions, distances, gaps, covered = take(pool, jnp.argsort(ranks))
    kept = _distinct(directions, gaps < np.inf)
    logs = jnp.where(kept, log_upper_tail(distances), -np.inf)
    weights = fit.normalized(jnp.exp(logs - jnp.maximum(logs.max(), -1e30)))[0]
    missing = total(jnp.where(covered, 0, weights))
    chosen = take(
        (directions, distances, weights, jnp.where(kept, gaps, np.inf)),
        jnp.argsort(~kept)[: len(known)],
    )
    planes = Planes(*chosen[:2], fit.normalized(chosen[2] ** 0.8)[0])

    # Plain points hardly fail, so a round's effective share is that of its other half.
    scatter = 1 / (2 * found.share) - 1
    state = PlaneFit(
        planes, chosen[3], ledger, state.rounds + 1, scatter, missing, state.limit, kept.any()
    )
    going = state.good & (missing > FRUITFUL) | (state.rounds < PLANE_ROUNDS)
    return state._replace(more=state.more & going & (ledger.spent + ROWS * size <= state.limit))


@step(once=True)
def _findings(state: PlaneFit) -> Findings:
    own, nearest = state.planes, jnp.argmax(state.planes.weights)
    design = own.directions[nearest] * own.distances[nearest], own.directions[nearest]
    return Findings(status=flag(state.missing > WEIGHTY, Status.MORE_MODES), design=design)


@step(once=True)
def beyond_design_points(wanted: Array, found: Found) -> tuple[Array, Array]:
    """Whether it is `wanted` and a few design points do not describe the event; and if so, whether
    the margin has a gradient."""
    few = found.sound & ~found.incomplete & (found.points.used.sum() < MANY_MODES)
    return wanted & ~few, wanted & ~few & ~found.no_gradient


@step(once=True)
def _described(wanted: Array, found: Found) -> Array:
    return wanted & ~beyond_design_points(wanted, found)[0]


def unless_beyond(wanted: Boolean, pilot: Pilot, found: Found | None) -> Boolean:
    """Over many axes, a sampler with a dense frame at each design point suits only a few."""
    return _described(wanted, found) if pilot.evaluator.dim >= MANY_AXES else wanted


def row_size(pilot: Pilot) -> int:
    """Half of the usual, since many axes need more rounds than a few design points do."""
    return max(pilot.budget.size // 2, 1)


_Answer = tuple[tuple[Array, Array, Array], tuple[Ledger, Review]]


class PlanesLearner(Learner[PlaneFit]):
    """It goes on until no new half-spaces turn up, or the planes do badly."""

    name = "planes"
    hope = POINTS_VARIANCE

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        wanted, found = super().promising(pilot, standing), found_by(standing)
        return wanted if found is None else beyond_design_points(wanted, found)[1]

    def init(self, pilot: Pilot, standing: Standing) -> PlaneFit:
        limit = pilot.budget.limit(control.read(standing.ledger.spent))
        return _start(pilot.evaluator.dim, standing.ledger, limit)

    def ask(self, pilot: Pilot, state: PlaneFit) -> _Answer:
        evaluator, size = pilot.evaluator, row_size(pilot)
        members = np.ones(evaluator.objective.f.layout.width, real_dtype())
        z, log_proposal = _asked(state.planes, pilot.uniforms(state.ledger.rounds, size))
        seen, gradients = evaluator.with_slopes(z, size, ROWS, members)
        batch, control = (
            evaluator.weigh(seen, log_proposal, size, ROWS),
            np.zeros(z.shape[1], z.dtype),
        )
        reviewed = review(False, state.ledger, batch, control, np.int32(size), pilot.goal)
        return (z, seen.values, gradients), reviewed

    def tell(self, pilot: Pilot, state: PlaneFit, answer: _Answer) -> PlaneFit:
        return _gathered(row_size(pilot), state, *answer)

    def result(self, pilot: Pilot, state: PlaneFit) -> Candidate:
        return Candidate(Crossing.of(state.planes), state.ledger.forecast, _findings(state))
