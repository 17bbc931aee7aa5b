"""One wave of the search: locate modes of an integrand or a posterior, and a frame for each.

One loop evaluates heights and slopes, by gradients or by differences, and tells them to the phase
that the state is in.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learners.maps import bend, framing, phases
from jnis.automatic.learners.maps.draws import frame_of
from jnis.automatic.learners.maps.phases import Limits, Search, Wave, capacities
from jnis.automatic.learners.maps.rounds import Searcher
from jnis.automatic.learners.maps.settings import (
    FAINT,
    FRAME_STEPS,
    FRUITFUL,
    LARGE,
    MANY_MODES,
    MAX_LOG_DENSITY_GAP,
    SCOUT_STEPS,
    SCOUTS,
    SCREENED,
    TILE_STEPS,
)
from jnis.automatic.learners.maps.waves import EXPLORE, FIRST, TILE, Found, Known, Located, envelope
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.settings import FINALISTS, WEIGHTY
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import LOG_ROOT_2PI, apart_by_a_hair, total
from jnis.core.pytree import either, take
from jnis.core.types import Count, PyTree
from jnis.engine.plan import floor_power
from jnis.points.bits import to_uniform

# The most steps of an integrand's climb, which often chases a jump or a pole. A likelihood gets
# ten times as many, which a badly scaled regression needs.
CLIMB_STEPS = 40
# Frames that hold less of the mass than this, by the first look, have not found its bulk.
EXPLAINED = 0.6
# With more axes, a gradient by differences costs more than the rounds that it would save.
MOST_DIFFERENCED = 64
# The most maps in a mixture, for an integral and for a posterior. Every step carries their room.
MOST_MAPS = (32, 256)
# An integrand of which plain points have this many effective ones needs no exploring: the plain
# share of the rounds meets what the first wave missed.
VISIBLE = 10


@step()
def _stencil(state: Search) -> Array:
    """The points, and a step either way along each of their axes: `2d + 1` rows."""
    roots = state.climbers.roots
    roots = jnp.pad(roots, ((0, state.points.shape[1] - len(roots)), (0, 0), (0, 0)))
    roots = jnp.where(state.phase == phases.FRAME, state.trial.root, roots).transpose(1, 2, 0)
    moves = jnp.concatenate([0 * roots[:, :1], roots, -roots], 1) * _difference()
    return apart_by_a_hair((state.points[:, None] + moves).reshape(len(moves), -1), state.spent)


def _difference() -> float:
    # Central differences are exact for a quadratic, so a long step that beats rounding is safe.
    return float(np.finfo(real_dtype()).eps) ** 0.25


@step(0)
def _differenced(dim: int, heights: Array, log_density: Array) -> tuple[Array, Array]:
    heights = (heights + log_density).reshape(2 * dim + 1, -1)
    ahead, behind = heights[1 : dim + 1] - heights[0], heights[0] - heights[-dim:]
    one_sided = jnp.where(jnp.isfinite(ahead), ahead, behind)
    slopes = jnp.where(jnp.isfinite(ahead + behind), (ahead + behind) / 2, one_sided)
    return heights[0], slopes / _difference()


def _limits(evaluator: Evaluator, budget: int, points: int) -> Limits:
    dim = evaluator.dim
    capacity, _, most = capacities(dim)
    costs = 1, 2 * dim + 1
    # A posterior has one mode more often than an integrand, and a longer way to it.
    scouting = budget // (SCOUT_STEPS * (3 + 3 * evaluator.objective.self_normalized))
    scouts = [min(floor_power(scouting // cost), capacity) for cost in costs]
    steps = CLIMB_STEPS * (10 if evaluator.objective.self_normalized else 1)
    finalists = [min(FINALISTS, own) for own in scouts]
    # BFGS takes some steps for each axis to learn a badly scaled likelihood.
    needed = max(CLIMB_STEPS, 25 * dim * evaluator.objective.self_normalized)
    runners = [
        min(floor_power(budget // (2 * needed * cost)), own)
        for cost, own in zip(costs, finalists, strict=True)
    ]
    # A map needs several points of each round for each axis, unless it is to stay as it was found.
    modes = np.clip(points // (6 * dim), min(finalists[0], most), most)
    # The frames keep a third of the budget, or more if that is too little for one to settle.
    probes = framing.probes(dim).shape[1]
    framed = np.clip(FRAME_STEPS * probes, budget / 3, 3 * budget / 4)
    # The climb may cut into that, down to the few steps in which a frame finds a normal's shape.
    framed = min(framed, max(budget - (SCOUT_STEPS * scouts[0] + needed), 2 * probes))
    # A large posterior's first frame may take all of it.
    frames = 1 if evaluator.objective.self_normalized and dim >= LARGE else 8
    newton = np.clip(budget // (frames * probes), 4, FRAME_STEPS)
    if evaluator.objective.draws is not None and dim >= LARGE:
        steps = 1  # the draws are in the bulk already, and a large model's mode is far from it
    return Limits._make(
        np.asarray(part, np.int32)
        for part in (budget, scouts, finalists, runners, steps, modes, budget - framed, newton)
    )


def _with_unframed(state: Search, wave: Wave) -> Search:
    """Tops that the budget has left without a frame get the shape of the highest one's."""
    (frames, elbos, modes), climbers = state.located, state.climbers
    slots = np.arange(len(elbos), dtype=np.int32)
    top = state.number + slots - modes
    waiting = (slots >= modes) & (top < state.tops) & (modes > 0) & (wave.kind != TILE)
    z, heights = take((climbers.z, climbers.heights), jnp.clip(top, 0, len(climbers.z) - 1))
    like = jax.tree.map(lambda own: jnp.broadcast_to(own[0], own.shape), frames).replace(mean=z)
    frames, elbos = either(
        waiting, (like, elbos[0] + heights - climbers.heights[0]), (frames, elbos)
    )
    return state._replace(located=Located(frames, elbos, modes), smooth=state.smooth | waiting)


@step(once=True)
def _conclude(state: Search, look: Round, wave: Wave, points: Array) -> Found:
    """The frames worth a map, and whether the density rises far above their peak, as in a neck.

    Climbers chase poles and walls. If their frames hold little of the mass that the look saw, the
    standard frame stands for the rest, and the rounds find its shape. Many tops may be places on
    one curved ridge, and so get a frame around them all.
    """
    state = _with_unframed(state, wave)
    (frames, elbos, _), (most, dim) = state.located, state.located.frames.mean.shape
    first, known, climbers = wave.kind == FIRST, wave.known, state.climbers
    heaviest, peaks = elbos.max(), elbos - frames.log_det + dim / 2
    peak = jnp.where(elbos == heaviest, peaks, -np.inf).max()
    neck = (heaviest > -np.inf) & (climbers.heights[0] > peak + MAX_LOG_DENSITY_GAP)
    top, log_masses = look.review.log_weights.max(), elbos + dim * (LOG_ROOT_2PI + 0.5)
    # The heaviest point of the look may be luck, and is left out.
    seen = top + jnp.log((total(jnp.exp(look.review.log_weights - top)) - 1) / points)
    unit = jnp.where(first, jnp.fmax(seen, log_masses.max()), known.log_mass)
    masses = jnp.exp(jnp.minimum(log_masses - unit, FAINT))
    # A smooth peak with long tails holds several times the mass of its frame.
    short = total(jnp.where(state.smooth, 6 * masses, masses)) < EXPLAINED
    short &= first & (heaviest > -np.inf)
    least = jnp.where(first, jnp.where(short, 1, WEIGHTY), FRUITFUL / 4)
    least = jnp.where(state.smooth, np.exp(-FAINT), least)
    weighty = (masses > least) & ~((wave.kind == EXPLORE) & known.explains(frames.mean.T, peaks))
    masses = jnp.where(jnp.where(wave.kind == TILE, masses > 0, weighty), masses, 0)
    used = jnp.append(known.log_weights > -np.inf, masses > 0)
    many = ~short & (used[:-most].sum() < MANY_MODES) & (used.sum() >= MANY_MODES)
    every = jax.tree.map(lambda *parts: jnp.concatenate(parts), known.frames, frames)
    rest = either(many, envelope(every, used), Frame.standard(dim, 1))
    wanted = (short | many) & (masses > 0).any()
    if wave.around is not None:
        rest, wanted = either(first, wave.around, rest), wanted | first
    masses = jnp.append(masses, wanted).astype(np.float32)
    # Modes that are alike differ by rounding alone, and must keep their order.
    masses, order = lax.top_k(lax.reduce_precision(masses, 8, 8), most)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), frames, rest)
    located = Located(
        take(both, jnp.where(masses > 0, order, most)),
        jnp.log(masses.astype(top.dtype)),
        (masses > 0).sum(dtype=np.int32),
    )
    visible = look.review.share * points > VISIBLE
    highest = neck, climbers.z[0], climbers.heights[0]
    return Found(
        located, state.spent, state.tops, state.rugged, visible, state.no_gradient, *highest
    )


@step(once=True)
def _wave(kind: Array, known: Known, limits: Limits, given: PyTree, spent: Array) -> Wave:
    key, proper, reserve, resumed, *draws = given
    left = jnp.minimum(limits.evaluations, reserve - spent)
    climbing = jnp.minimum(limits.climbing, lax.div(2 * left, np.int32(3)))
    limits = limits._replace(evaluations=left, climbing=climbing)
    nudge = resumed * _difference() * to_uniform(key[1], key[0])
    return Wave(
        kind, known, limits, jnp.append(key[0], spent.astype(key.dtype)), proper, nudge, *draws
    )


def searcher(pilot: Pilot, budget: int, reserve: int) -> Searcher:
    """Waves of which the first has this `budget`, in a pilot that may spend up to `reserve`."""
    evaluator, points = pilot.evaluator, pilot.budget.round
    objective, dim = evaluator.objective, evaluator.dim
    limits = _limits(evaluator, budget, points)
    group, probes = int(limits.runners[0]), framing.probes(dim).shape[1]
    each = SCOUTS * (SCREENED + 2 * SCOUT_STEPS)
    each += FINALISTS * TILE_STEPS * probes
    cost = min(budget, each * (2 * dim + 1 if objective.on_host else 1))
    given: Any = (
        pilot.keys.words,
        np.bool_(evaluator.objective.proper),
        np.int32(reserve - points),
        np.bool_(pilot.resumed),
    )
    draws = objective.scores_of_draws()
    given = *given, draws, None if draws is None or dim >= LARGE else frame_of(draws)

    def frame(*given: Any) -> Search:
        return phases.fit_frame(objective.self_normalized, *given)

    def run(look: Round, known: Known, kind: Count, spent: Count) -> Found:
        wave, log_units = _wave(kind, known, limits, given, spent), look.review.log_units

        def by_gradients(state: Search) -> tuple[Array, Array]:
            return evaluator.slopes(state.points, state.size, group, log_units)

        def by_differences(state: Search) -> tuple[Array, Array]:
            if dim > MOST_DIFFERENCED:
                return jnp.full_like(state.points[0], -np.inf), state.points
            placed = evaluator.place(_stencil(state))
            heights = evaluator.heights(placed.x, state.size, 2 * dim + 1, log_units)
            return _differenced(dim, heights, placed.log_density)

        def one_step(state: Search) -> Search:
            no_gradient = objective.on_host or state.no_gradient
            found = control.cond(
                no_gradient, lambda: by_differences(state), lambda: by_gradients(state)
            )
            steps = [phases.screen, phases.ascend, phases.separate, frame]
            return control.switch(state.phase, steps, state, *found, wave)

        state = phases.begin(look, np.bool_(objective.on_host), wave)
        if not objective.on_host or dim <= MOST_DIFFERENCED:
            state = control.while_loop(
                lambda s: control.read(s.phase) != phases.DONE, one_step, state
            )
        return _conclude(state, look, wave, np.int32(points))

    own = Searcher(run, reserve, cost, min(most_maps(objective), max(points // 6, 1)))
    if objective.self_normalized and 1 < dim < LARGE and not objective.on_host:
        return own._replace(refined=functools.partial(bend.tried, pilot, group))
    return own


def most_maps(objective: Objective) -> int:
    """The room in a mixture, which takes about as much memory in any dimension."""
    most = min(MOST_MAPS[objective.self_normalized], floor_power(1024 // objective.dim))
    return max(most, capacities(objective.dim)[2])
