"""One wave of the search: locate modes of an integrand or a posterior, and a frame for each.

One loop evaluates heights and slopes at the points that the state asks for, and tells them to the
phase that the state is in: screen starts, climb, tell the tops apart, or frame each top.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import climb, framing, starts
from jnis.automatic.pilot.climb import Climbers
from jnis.automatic.pilot.draws import frame_of
from jnis.automatic.pilot.rounds import Pilot, Round, Searcher, is_proper
from jnis.automatic.pilot.waves import EXPLORE, FIRST, TILE, Found, Known, Located, envelope
from jnis.automatic.proposals.frames import Frame
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import LOG_ROOT_2PI, dot, total
from jnis.core.pytree import either, stacked, take
from jnis.core.tables import lookup
from jnis.engine.plan import floor_power

_SCREEN, _CLIMB, _SEPARATE, _FRAME, _DONE = map(np.int32, range(5))
_ON_THE_WAY = (3 - 5**0.5) / 2  # irrational, so as not to land on one of evenly spaced peaks


class Limits(NamedTuple):
    """What the budget allows. Pairs are with JAX's gradients, and with differences."""

    evaluations: Array
    scouts: Array  # (2,)
    finalists: Array  # (2,)
    steps: Array  # of the climb
    modes: Array


class Wave(NamedTuple):
    """What holds throughout one."""

    kind: Array
    known: Known
    limits: Limits
    seed: Array
    proper: Array  # whether plain points are the prior's
    draws: Array | None  # (d, m): the user's own
    around: Frame | None  # a stack of one, with their moments


class Search(NamedTuple):
    """The state of the search."""

    phase: Array
    points: Array  # (d, K): to evaluate next
    size: Array  # how many of them
    rough: Array  # whether JAX's gradients are missing or NaN, so that differences stand in
    spent: Array
    number: Array  # of steps in this phase; then of the top being framed
    climbers: Climbers
    tops: Array  # how many of the climbers, from the first on, are on a mode of their own
    rugged: Array  # whether many are, if the lowest count too
    newton: framing.Newton
    trial: Frame
    located: Located
    smooth: Array  # which of its frames Newton's method settled on, and did not just stall at


def capacities(dim: int) -> tuple[int, int, int]:
    """Of the climbers, of the points evaluated at once, and of the frames."""
    climbers = min(settings.SCOUTS, floor_power(2**21 // dim**2))
    frames = min(settings.FINALISTS, climbers, max(floor_power(512 // dim), 2))
    return climbers, max(climbers, framing.probes(dim).shape[1]), frames


def _asking(state: Search, points: Array, count: Any, phase: Any, limits: Limits) -> Search:
    """With these points `(d, m)` next, unless the budget ends the search here."""
    count = jnp.asarray(count, np.int32)
    affordable = state.spent + count * _cost(state) <= limits.evaluations
    points = jnp.pad(points, ((0, 0), (0, state.points.shape[1] - points.shape[1])))
    return state._replace(points=points, size=count, phase=jnp.where(affordable, phase, _DONE))


def _cost(state: Search) -> Array:
    return jnp.where(state.rough, np.int32(2 * len(state.points) + 1), 1)


def _slopes(state: Search, roots: Array, found: Array) -> Array:
    """Along the columns of `roots`, from what the evaluation `found`: `(K, d)`."""
    slopes = jnp.where(state.rough, found.T, dot(found.T[:, None], roots)[:, 0])
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


@step()
def _begin(look: Round, rough: Array, wave: Wave) -> Search:
    """Start from a round's highest points, or for tiles from its heaviest."""
    z, log_weights, (kind, known, limits, *_) = look.drawn.z, look.review.log_weights, wave
    dim, scouts, tiling = len(z), limits.scouts[1 * rough], kind == TILE
    count, capacity, most = capacities(dim)
    heights = log_weights + look.drawn.log_proposal
    among = 4 * count
    heights = jnp.pad(heights, (0, max(among - len(heights), 0)), constant_values=-np.inf)
    chosen = climb.distinct(z.T, heights, among, 4 * limits.scouts[0], count)
    # The origin is the user's own start, and may be the only finite point.
    origin = np.arange(count) == jnp.where(
        heights.max() > -np.inf, jnp.minimum(scouts - 1, 3) + (scouts == 1), 0
    )
    heaviest = jnp.resize(known.heaviest.z.T, (count, dim))
    first = (
        jnp.where(origin[:, None], 0, z.T[chosen]) if wave.draws is None else wave.draws.T[:count]
    )
    climbers = Climbers.at(jnp.where(tiling, heaviest, first))
    # A tile starts with the shape of the nearest map.
    nearest = jnp.argmax(known.log_densities(climbers.z.T), 0)
    roots = jnp.where(tiling, 4 * lookup(known.frames.root, nearest), climbers.roots)
    tiles = jnp.minimum(known.heaviest.heavy, limits.finalists[1 * rough])
    frame, zero = Frame.standard(dim), jnp.int32(0)
    settled = jnp.int32(settings.FRAME_STEPS)
    state = Search(
        zero,
        jnp.zeros((dim, capacity)),
        zero,
        rough,
        zero,
        jnp.where(tiling, -1, zero),
        climbers._replace(roots=roots),
        tiles,
        jnp.bool_(False),
        framing.Newton(frame, z[0, 0], frame.mean, frame.root, frame.mean, z[0, 0], settled),
        frame,
        Located(Frame.standard(dim, most), jnp.full(most, -np.inf, z.dtype), zero),
        jnp.zeros(most, bool),
    )
    onward = jnp.where(look.review.met, _DONE, _CLIMB)
    phase = jnp.where(tiling, _FRAME, jnp.where(kind == EXPLORE, _SCREEN, onward))
    return _asking(state, climbers.z.T, scouts * (kind == FIRST), phase, limits)


@step()
def _screen(state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Keep the more promising start of each climber. Their `heights` hold that promise."""
    old, count, limits = state.climbers, len(state.climbers.z), wave.limits
    z, spent = state.points[:, :count], state.spent + state.size * _cost(state)
    scores = starts.promise(wave.known, z, heights[:count], found[:, :count])
    better = (np.arange(count) < state.size) & (scores > old.heights)
    kept, scores = either(better, (z.T, scores), (old.z, old.heights))
    scouts = limits.scouts[1 * state.rough]
    going = 2 * (spent + scouts * _cost(state)) <= limits.evaluations
    going &= state.number < settings.SCREENED[1]
    fresh = starts.at_random(wave.known, wave.seed, state.number, count, wave.proper)
    state = state._replace(
        climbers=old._replace(z=kept, heights=jnp.where(going, scores, -np.inf)),
        spent=spent,
        number=(state.number + 1) * going,
    )
    phase = jnp.where(going, _SCREEN, _CLIMB)
    return _asking(state, jnp.where(going, fresh, kept.T), scouts, phase, limits)


@step()
def _climb(state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Take a step. After the first few, only the most distinct climbers go on."""
    old, count, limits = state.climbers, len(state.climbers.z), wave.limits
    state = state._replace(spent=state.spent + state.size * _cost(state))
    heights, found = heights[:count], found[:, :count]
    live = (np.arange(count) < state.size) & (abs(heights) < np.inf)
    broken, finite = total(1.0 * jnp.stack([live & ~jnp.isfinite(total(found, 0)), live]))
    again = (state.number == 0) & ~state.rough & (4 * broken > finite)
    heights = jnp.where(live & ~again, heights, -np.inf)
    new = climb.advanced(old, state.points.T[:count], heights, _slopes(state, old.roots, found))
    state = state._replace(rough=state.rough | again, number=state.number + ~again)

    scouted = (state.number == settings.SCOUT_STEPS) | (wave.kind == EXPLORE) & (
        (state.number % settings.SCOUT_STEPS == 0) & ~again
    )
    finalists = limits.finalists[1 * state.rough]
    size = jnp.where(state.number < settings.SCOUT_STEPS, limits.scouts[1 * state.rough], finalists)
    # A third of the budget is kept for the frames.
    room = (state.number < limits.steps) & (
        3 * (state.spent + size * _cost(state)) <= 2 * limits.evaluations
    )
    going = again | room & ~new.arrived.all()

    def culled() -> Climbers:
        # One that is still climbing may yet rise far above the mixture.
        ahead = new.heights + jnp.where(going, jnp.minimum(total(new.slopes**2), settings.FAINT), 0)
        heights = jnp.where(wave.known.explains(new.z.T, ahead), -np.inf, new.heights)
        order = climb.distinct(new.z, heights, count, count, count)
        kept = take(new._replace(heights=heights), order)
        return kept._replace(heights=jnp.where(np.arange(count) < finalists, kept.heights, -np.inf))

    new = lax.cond(scouted | ~going, culled, lambda: new)
    state = _asking(state._replace(climbers=new), (new.z + new.shifts()).T, size, _CLIMB, limits)
    return lax.cond(going, lambda: state, lambda: _between(state, finalists, limits))


def _between(state: Search, finalists: Array, limits: Limits) -> Search:
    """Ask for a point on the way from each climber to the nearest higher one."""
    climbers = take(state.climbers, climb.highest(state.climbers.heights, len(state.climbers.z)))
    nearest = lax.top_k(-climb.gaps_to_higher(climbers.z).astype(np.float32), 1)[1][:, 0]
    points = climbers.z + _ON_THE_WAY * (climbers.z[nearest] - climbers.z)
    return _asking(state._replace(climbers=climbers), points.T, finalists, _SEPARATE, limits)


@step(once=True)
def _separate(state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Keep the highest climber, and each that has a valley between it and the next higher."""
    climbers, (count, dim) = state.climbers, state.climbers.z.shape
    # A mode that is up to 20 times wider on every axis can be this much lower and still count.
    known = wave.known
    peak = (known.log_weights - known.frames.log_det).max() + known.log_mass - dim * LOG_ROOT_2PI
    high = climbers.heights > jnp.fmax(climbers.heights[0], peak) - settings.FAINT - 3 * dim
    apart = ~(heights[:count] > climbers.heights - 0.01) | (np.arange(count) == 0)
    own, rugged = high & apart, (apart & (climbers.heights > -np.inf)).sum() >= settings.MANY_MODES
    order, tops = lax.top_k(own.astype(np.float32), count)[1], own.sum(dtype=np.int32)
    spent = state.spent + state.size * _cost(state)
    state = state._replace(
        climbers=take(climbers, order), tops=tops, number=jnp.int32(-1), spent=spent
    )
    phase = jnp.where(tops > 0, _FRAME, _DONE)
    return state._replace(size=jnp.int32(0), phase=phase, rugged=rugged)


def _filed(state: Search, newton: framing.Newton, wave: Wave) -> tuple[Located, Array]:
    """The frames, with a new one in place of its twin or else of the lightest, if it is heavier."""
    located, frame, slots = state.located, newton.best, np.arange(len(state.smooth))
    frames, smooth = located.frames, newton.share > 0.5
    gaps = total(dot(frames.inverse, (frame.mean - frames.mean)[..., None])[..., 0] ** 2)
    # Frames that stall along one wall or pole are far apart, and still share a mode.
    apart = jnp.where(wave.kind == TILE, settings.TWIN, jnp.where(smooth & state.smooth, 1, 4))
    twins, most = (
        (gaps < (4 + len(frame.mean)) * apart) & (slots < located.modes),
        wave.limits.modes,
    )
    ranks = jnp.where(
        twins, np.inf, jnp.where(slots < most, jnp.minimum(-located.log_masses, 1e30), -np.inf)
    )
    weighty = newton.elbo > located.log_masses.max() - settings.FAINT
    wanted = (
        (slots == jnp.argmax(ranks)) & (newton.elbo > located.log_masses + 1e-2 * twins) & weighty
    )
    log_masses = jnp.where(wanted, newton.elbo, located.log_masses)
    count = (log_masses > -np.inf).sum(dtype=np.int32)
    return Located(either(wanted, stacked(frame), frames), log_masses, count), jnp.where(
        wanted, smooth, state.smooth
    )


@step(0)
def _frame(from_start: bool, state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Take a Newton step. When a frame has settled, file it and start on the next top.

    A funnel has no top, and climbers run down its neck. A last frame `from_start` fits it.
    """
    y, climbers, limits = framing.probes(len(found)), state.climbers, wave.limits
    count = y.shape[1]
    slopes = _slopes(state, state.trial.root, found[:, :count]).T
    newton = framing.stepped(state.newton, state.trial, heights[:count], slopes)
    state = state._replace(spent=state.spent + state.size * _cost(state))
    broke = state.spent + count * _cost(state) > limits.evaluations

    def move_on() -> tuple[framing.Newton, Any, Array]:
        number, done = (
            state.number + 1,
            newton._replace(elbo=jnp.where(state.number < 0, -np.inf, newton.elbo)),
        )
        last = number == state.tops
        z, root = either(
            last,
            (np.zeros_like(y[:, 0]), 8 * np.eye(len(y), dtype=y.dtype)),
            take((climbers.z, climbers.roots), number),
        )
        return framing.Newton.at(z, root), _filed(state, done, wave), number

    newton, (located, smooth), number = lax.cond(
        newton.settled() | broke | (wave.kind == TILE) & (newton.steps >= settings.TILE_STEPS),
        move_on,
        lambda: (newton, (state.located, state.smooth), state.number),
    )
    trial = newton.trial()
    # A tile stays within reach of its heavy point, or it would slide along the ridge to the mode.
    anchor = lookup(climbers.z, number)
    away = jnp.sqrt(total(trial.whiten(anchor[:, None])[:, 0] ** 2)) / (
        len(y) ** 0.5 + settings.REACH
    )
    held = anchor + (trial.mean - anchor) / away
    trial = trial.replace(mean=jnp.where((wave.kind == TILE) & (away > 1), held, trial.mean))
    state = state._replace(
        newton=newton, trial=trial, located=located, smooth=smooth, number=number
    )
    phase = jnp.where(number < state.tops + (from_start & (wave.kind == FIRST)), _FRAME, _DONE)
    return _asking(state, state.trial.place(jnp.asarray(y)), count, phase, limits)


@step()
def _stencil(state: Search) -> Array:
    """The points, and a step either way along each of their axes: `2d + 1` rows."""
    roots = state.climbers.roots
    roots = jnp.pad(roots, ((0, state.points.shape[1] - len(roots)), (0, 0), (0, 0)))
    roots = jnp.where(state.phase == _FRAME, state.trial.root, roots).transpose(1, 2, 0)
    moves = jnp.concatenate([0 * roots[:, :1], roots, -roots], 1) * _difference()
    return (state.points[:, None] + moves).reshape(len(moves), -1)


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
    scouts = [
        min(floor_power(budget // (3 * settings.SCOUT_STEPS * cost)), capacity) for cost in costs
    ]
    steps = settings.CLIMB_STEPS * (10 if evaluator.objective.self_normalized else 1)
    finalists = [
        min(floor_power(budget // (2 * settings.CLIMB_STEPS * cost)), settings.FINALISTS, own)
        for cost, own in zip(costs, scouts, strict=True)
    ]
    # A map needs several points of each round for each axis.
    modes = np.clip(points // (6 * dim), 1, most)
    return Limits._make(
        np.asarray(part, np.int32) for part in (budget, scouts, finalists, steps, modes)
    )


@step()
def _conclude(state: Search, look: Round, wave: Wave, points: Array) -> Found:
    """The frames worth a map, and whether the density rises far above their peak, as in a neck.

    Climbers chase poles and walls. If their frames hold little of the mass that the look saw, the
    standard frame stands for the rest, and the rounds find its shape. Many tops may be places on
    one curved ridge, and so get a frame around them all.
    """
    (frames, elbos, _), (most, dim) = state.located, state.located.frames.mean.shape
    first, known, climbers = wave.kind == FIRST, wave.known, state.climbers
    heaviest, peaks = elbos.max(), elbos - frames.log_det + dim / 2
    peak = jnp.where(elbos == heaviest, peaks, -np.inf).max()
    neck = (heaviest > -np.inf) & (climbers.heights[0] > peak + settings.TOWERING)
    top, log_masses = look.review.log_weights.max(), elbos + dim * (LOG_ROOT_2PI + 0.5)
    # The heaviest point of the look may be luck, and is left out.
    seen = top + jnp.log((total(jnp.exp(look.review.log_weights - top)) - 1) / points)
    unit = jnp.where(first, jnp.fmax(seen, log_masses.max()), known.log_mass)
    masses = jnp.exp(jnp.minimum(log_masses - unit, settings.FAINT))
    # A smooth peak with long tails holds several times the mass of its frame.
    short = total(jnp.where(state.smooth, 6 * masses, masses)) < settings.EXPLAINED
    short &= first & (heaviest > -np.inf)
    least = jnp.where(first, jnp.where(short, 1, settings.WEIGHTY), settings.FRUITFUL / 4)
    least = jnp.where(state.smooth, np.exp(-settings.FAINT), least)
    weighty = (masses > least) & ~((wave.kind == EXPLORE) & known.explains(frames.mean.T, peaks))
    masses = jnp.where(jnp.where(wave.kind == TILE, masses > 0, weighty), masses, 0)
    used = jnp.append(known.log_weights > -np.inf, masses > 0)
    many = ~short & (used[:-most].sum() < settings.MANY_MODES) & (used.sum() >= settings.MANY_MODES)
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
    visible = look.review.share * points > settings.VISIBLE
    highest = neck, climbers.z[0], climbers.heights[0]
    return Found(located, state.spent, state.tops, state.rugged, visible, state.rough, *highest)


@step()
def _wave(kind: Array, known: Known, limits: Limits, given: Any, spent: Array) -> Wave:
    seeds, proper, reserve, *draws = given
    limits = limits._replace(evaluations=jnp.minimum(limits.evaluations, reserve - spent))
    return Wave(
        kind, known, limits, jnp.append(seeds[0, 0, 0], spent.astype(seeds.dtype)), proper, *draws
    )


def searcher(pilot: Pilot, budget: int, reserve: int) -> Searcher:
    """Waves of which the first has this `budget`, in a pilot that may spend up to `reserve`."""
    evaluator, points = pilot.evaluator, pilot.budget.round
    objective, dim = evaluator.objective, evaluator.dim
    limits = _limits(evaluator, budget, points)
    group, probes = int(limits.finalists[0]), framing.probes(dim).shape[1]
    each = settings.SCOUTS * (settings.SCREENED[1] + 2 * settings.SCOUT_STEPS)
    each += settings.FINALISTS * settings.TILE_STEPS * probes
    cost = min(budget, each * (2 * dim + 1 if objective.on_host else 1))
    given: Any = pilot.seeds, np.bool_(is_proper(evaluator)), np.int32(reserve - points)
    draws = objective.scores_of_draws()
    given = *given, draws, None if draws is None else frame_of(draws)

    def frame(*given: Any) -> Search:
        return _frame(objective.self_normalized, *given)

    def run(look: Round, known: Known, kind: Any, spent: Any) -> Found:
        wave, log_units = _wave(kind, known, limits, given, spent), look.review.log_units

        def by_gradients(state: Search) -> tuple[Array, Array]:
            return evaluator.slopes(state.points, state.size, group, log_units)

        def by_differences(state: Search) -> tuple[Array, Array]:
            if dim > settings.MOST_DIFFERENCED:
                return jnp.full_like(state.points[0], -np.inf), state.points
            placed = evaluator.place(_stencil(state))
            heights = evaluator.heights(placed.x, state.size, 2 * dim + 1, log_units)
            return _differenced(dim, heights, placed.log_density)

        def one_step(state: Search) -> Search:
            rough = objective.on_host or state.rough
            found = control.cond(rough, lambda: by_differences(state), lambda: by_gradients(state))
            phases = [_screen, _climb, _separate, frame]
            return control.switch(state.phase, phases, state, *found, wave)

        state = _begin(look, np.bool_(objective.on_host), wave)
        if not objective.on_host or dim <= settings.MOST_DIFFERENCED:
            state = control.while_loop(lambda s: control.read(s.phase) != _DONE, one_step, state)
        return _conclude(state, look, wave, np.int32(points))

    return Searcher(run, reserve, cost, min(most_maps(objective), max(points // 6, 1)))


def most_maps(objective: Objective) -> int:
    """The room in a mixture, which takes about as much memory in any dimension."""
    most = min(settings.MOST_MAPS[objective.self_normalized], floor_power(1024 // objective.dim))
    return max(most, capacities(objective.dim)[2])
