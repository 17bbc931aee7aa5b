"""The pilot's rounds: draw from the mixture of maps, and refit it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import cond, put_member, while_loop, xp
from jnis.automatic.candidates.base import Defended
from jnis.automatic.candidates.maps import POOR, Maps
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.frames import Frames, refitted
from jnis.automatic.pool import Pool
from jnis.automatic.rounds import Seen, run_batch
from jnis.automatic.schedule import Schedule, uniforms
from jnis.engine.options import Options
from jnis.engine.pilot import Round, blank_rounds
from jnis.numerics import log_standard_normal
from jnis.points.designs import Sobol
from jnis.pytree import Node, either
from jnis.weights import effective_size

_PLAIN_SHARE = 1 / 8  # of each round, to go on looking for what the maps have missed
_SEARCH = np.array([1e-3, 0.7, 1e-3, 1.5, 1e-3, 3.0])  # widenings, in turn, while nothing is seen
_FRESH_ROUNDS = 2  # in which the frames are still finding their place
_OUTLIER = 0.01  # the misfit of a single point from which it gets a map of its own
_NEARLY = 0.2  # the tempering from which the pool shows the target's shape
_GOOD = 2e-3  # the misfit from which more fitting gains nothing
_VISIBLE = 0.01  # an effective share of plain points
_CLOSE = 0.03
_STALLED = 0.8  # a refit that leaves this much of a close misfit ends the learning

Aim = Callable[[Seen, "Pilot"], tuple[Array, "Pilot"]]  # a round's log weights for the target


class Witnesses(NamedTuple):
    """Evaluated points."""

    z: Array
    log_proposal: Array
    log_weights: Array
    values: Array


class Pilot(Node, static=("single", "bounded")):
    """What the rounds so far have shown."""

    maps: Maps
    pool: Pool
    misfit: Array  # of the maps, before their last refit
    spent: Array
    need: Array  # evaluations with which the last round's proposal would meet the tolerance
    last: Witnesses | None  # the newest round, if cells will need it
    axis: Array  # a direction in which the target is known to lie, or zeros
    level: Array  # that an event's rounds have come down to
    single: bool  # whether there is just one real output, and no likelihood
    bounded: bool  # whether the scores are those of a proper distribution or a box

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.pool.z)

    @property
    def enough(self) -> Array:
        """Whether measuring now is cheaper than learning more."""
        return self.need <= 2 * self.spent

    @property
    def improvable(self) -> Any:
        """Whether other shapes could do better than the maps."""
        return self.bounded and (self.pool.power[0, 0] > _NEARLY) & (self.level <= 0) & (
            self.misfit > _GOOD
        )

    def whole(self) -> Frames:
        """One normal for all of the target."""
        frame, points = self.maps.heaviest(), self.pool.points()
        return either(self.pool.informed, refitted(frame, *points), frame)

    def plain_share(self) -> Array:
        """The effective share that plain points would have."""
        z, weights, log_scale = self.pool.points()
        plain = xp.exp(log_standard_normal(z) + log_scale)
        return self.pool.untempered / xp.where(weights > 0, weights**2 / plain, 0).sum()


def learn(
    evaluator: Evaluator, pilot: Pilot, aim: Aim, schedule: Schedule, reserve: int, options: Options
) -> tuple[Pilot, Round]:
    """Run rounds until the maps stop improving, or only `reserve` evaluations are left."""
    dim, size = evaluator.dim, schedule.size

    class State(NamedTuple):
        pilot: Pilot
        history: Round
        number: Array
        settled: Array  # rounds since the target came into full view
        done: Array

    def left(pilot: Pilot) -> Array:
        return (schedule.pilot - reserve - pilot.spent) // size

    def one_round(state: State) -> State:
        pilot, number = state.pilot, state.number
        known = pilot.pool.informed | (pilot.misfit < np.inf)
        maps = pilot.maps.guarded(known * schedule.caution)
        maps = maps.replace(
            widening=xp.where(known, maps.widening, xp.asarray(_SEARCH)[number % len(_SEARCH)])
        )
        share = _PLAIN_SHARE * (known & pilot.bounded)
        proposal = Defended(maps, share)
        seen = run_batch(
            evaluator, proposal, uniforms(Sobol(), options.key, number + 1, dim, size, 1), options
        )
        log_weights, pilot = aim(seen, pilot)
        pool = pilot.pool.with_round(seen.z, seen.log_proposal, log_weights, seen.batch.values[0])
        in_view = pool.untempered & (pilot.level <= 0)
        need = xp.where(in_view, seen.trial.need, np.inf)
        if pilot.last is not None:
            pilot = pilot.replace(
                last=Witnesses(seen.z, seen.log_proposal, seen.batch.log_weights, seen.batch.values)
            )
        pilot = pilot.replace(pool=pool, spent=pilot.spent + size, need=need)
        settled = xp.int32(xp.where(in_view, state.settled + 1, 0))
        # In a plane, cells find their own way over a target that plain points can see.
        for_cells = pilot.last is not None and dim < 3 and not evaluator.objective.self_normalized
        left_to_cells = for_cells and in_view & (pilot.plain_share() > _VISIBLE)
        new = cond(
            (pool.say[0, 0] > 0) & xp.logical_not(left_to_cells),
            lambda: _refitted(
                pilot, settled, (left(pilot) > 0) & ((pilot.maps.weights > 0).sum() < schedule.maps)
            ),
            lambda: pilot.replace(misfit=xp.where(left_to_cells, 0, pilot.misfit)),
        )
        stalled = (new.misfit > _STALLED * pilot.misfit) & (new.misfit < _CLOSE)
        done = new.enough | left_to_cells
        done |= (settled >= len(pool.say)) & (stalled | (new.misfit < _GOOD))
        # Far from a posterior's mass, no fault can be told to matter.
        spoiled = seen.summary.spoiled & (
            pool.untempered | (not evaluator.objective.self_normalized)
        )
        history = put_member(state.history, number, seen.summary._replace(spoiled=spoiled))
        return State(new, history, number + 1, settled, done)

    history = blank_rounds(schedule.rounds, evaluator.facts.layout.width, dim)
    state = State(pilot, history, xp.int32(0), xp.int32(0), pilot.enough)
    state = while_loop(lambda state: ~state.done & (left(state.pilot) > 0), one_round, state)
    return state.pilot, state.history


def _refitted(pilot: Pilot, settled: Array, room: Array) -> Pilot:
    points, maps = pilot.pool.points(), pilot.maps
    excess = maps.excess(points)
    misfit = excess.sum()
    split = (settled > _FRESH_ROUNDS) & ((misfit > POOR) | (excess.max() > _OUTLIER)) & room
    maps = cond(split, lambda: maps.split(points), lambda: maps)
    # Few hits among many points mean a small target, though they cannot show its shape.
    hits = effective_size(pilot.pool.weights[0]) / pilot.pool.weights.shape[1]
    zoom = xp.minimum(16 * hits, 1) ** (2 / pilot.dim)
    maps = maps.refitted(points, settled <= _FRESH_ROUNDS, zoom)
    return pilot.replace(maps=maps, misfit=misfit)
