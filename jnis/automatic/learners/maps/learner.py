"""The maps of an integral or a posterior: look with plain points, search, and fit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import in_use
from jnis.automatic.learner import Candidate, Findings, Standing
from jnis.automatic.learners.maps import draws, gradients, lattice, rounds, search
from jnis.automatic.learners.maps.rounds import Learning, Rounds, Searcher
from jnis.automatic.learners.maps.settings import FLOOR, LARGE, MAX_LOG_DENSITY_GAP
from jnis.automatic.learners.maps.waves import FIRST, Waves
from jnis.automatic.ledger import spend
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import chosen
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps
from jnis.automatic.settings import FITTING_NOISE, ROWS, WEIGHTY
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import total
from jnis.core.types import Boolean
from jnis.engine.diagnostics import flag
from jnis.engine.plan import floor_power
from jnis.engine.precision import COARSE
from jnis.engine.status import Status

_FULL_WAVE = 1024  # evaluations
_TELLING = 20  # effective points in the first look, with fewer of which it may have missed a peak


class MapsLearner(Rounds):
    """Where maps do not suit, a large posterior gets a fit by gradients, and others a lattice."""

    name, noise = "maps", FITTING_NOISE

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        wanted = super().promising(pilot, standing)
        assert standing.look is not None
        room = np.int32(pilot.budget.reserve - 2 * pilot.budget.round)
        return _or_unseen(wanted, standing.look.ledger.table, standing.ledger.spent, room)

    def searcher(self, pilot: Pilot) -> Searcher:
        budget, objective = pilot.budget, pilot.evaluator.objective
        # The search gets half of the pilot, or all but a round of one that is short of that.
        wave = max(budget.pilot // 2, min(budget.pilot - budget.round, _FULL_WAVE)) - budget.round
        own = search.searcher(pilot, wave, budget.reserve)
        if not objective.self_normalized:
            return own
        large = objective.dim >= LARGE
        substitute = gradients.tried if large else lattice.tried
        return own._replace(if_stuck=functools.partial(substitute, pilot), large=large)

    def init(self, pilot: Pilot, standing: Standing) -> Learning:
        objective, ledger = pilot.evaluator.objective, standing.ledger
        limit, dim, checks = pilot.budget.limit(control.read(ledger.spent)), objective.dim, None
        if (z := objective.scores_of_draws()) is not None and not pilot.resumed:
            size = min(floor_power(pilot.budget.round // 2), z.shape[1])
            checks, ledger = (
                draws.evaluated(pilot.evaluator, z, size),
                spend(ledger, np.int32(size)),
            )
        state = rounds.start(dim, search.most_maps(objective), ledger, limit, FIRST)
        if objective.self_normalized:
            large = dim >= LARGE
            other = gradients.blank(dim) if large else lattice.blank(dim, objective.proper)
            state = state._replace(notes=other, draws=checks)
        elif standing.look is not None:
            sizes = np.int32(pilot.budget.size), pilot.budget.capacity
            look = _as_round(standing.look._replace(slopes=None), *sizes)
            state = state._replace(look=look, contested=super().promising(pilot, standing))
        return rounds.bounded(pilot, state)

    def ask(self, pilot: Pilot, state: Learning) -> Round:
        drawn = functools.partial(super().ask, pilot, state)
        if (look := state.look) is None:
            return drawn()
        first = control.read(state.waves.due) == FIRST
        return control.cond(first, lambda: look._replace(ledger=state.ledger), drawn)

    def result(self, pilot: Pilot, state: Learning) -> Candidate:
        objective, waves = pilot.evaluator.objective, state.waves
        floor = np.asarray(FLOOR, real_dtype())
        maps = rounds.final_maps(objective.proper, state._replace(notes=None), floor)
        findings = Findings(needle=state.needle, uneven=waves.unsettled, missing=waves.missing)
        if not objective.self_normalized:
            return Candidate(maps, state.ledger.forecast, findings)
        other, taken = state.notes
        unreached = functools.partial(_unreached, ROWS * pilot.budget.capacity, maps, waves, taken)
        findings = findings._replace(
            status=_unbounded(maps.maps.frame, maps.weights),
            neck=control.cond(waves.neck, unreached, lambda: waves.neck),
            draws=state.draws,
            axis_misfits=waves.axis_misfits,
        )
        return Candidate(chosen(taken, other, maps), state.ledger.forecast, findings)


@step(2, once=True)
def _as_round(look: Round, size: Array, capacity: int) -> Round:
    """The first `size` points of each row, as the maps would have drawn them."""

    def cut(leaf: Array) -> Array:
        if not leaf.ndim:
            return leaf
        return leaf.reshape(*leaf.shape[:-1], ROWS, -1)[..., :capacity].reshape(
            *leaf.shape[:-1], -1
        )

    drawn, seen, values, *logs = jax.tree.map(cut, (*look[1:5], look.review.log_weights))
    own, aim = (jnp.where(in_use(size, ROWS * capacity, ROWS), own, -np.inf) for own in logs)
    drawn = drawn._replace(log_maps=jnp.stack([drawn.log_proposal] * 2))
    return Round(look.ledger, drawn, seen, values, own, look.review._replace(log_weights=aim))


@step(once=True)
def _or_unseen(wanted: Array, looked: Array, spent: Array, room: Array) -> Array:
    """A learner with no search can settle on one peak, and show no sign of the others."""
    return wanted | (looked[0, 1] < _TELLING) & (spent <= room)


@step(once=True)
def _unbounded(frames: Frame, weights: Array) -> Array:
    """A flag if a map is so long that rounding hides its width. An improper posterior's ridge is
    followed that far, and only looks as if it ended there."""
    ratios = jnp.sqrt(total(frames.root**2) * (frames.inverse**2).sum(-2)).max(1)
    resolved = ratios * np.finfo(ratios.dtype).eps < COARSE
    return flag((weights > WEIGHTY) & ~resolved, Status.HEAVY_TAIL)


@step(0, once=True)
def _unreached(count: int, maps: Maps, waves: Waves, replaced: Array) -> Array:
    """Whether a climb that went down a funnel ended further than the maps reach."""
    log_prob = rounds.as_in_a_round(maps.log_prob, count)
    log_weight = waves.height - log_prob(waves.top[:, None])[0] - waves.log_mass
    return ~replaced & ~(log_weight < MAX_LOG_DENSITY_GAP)
