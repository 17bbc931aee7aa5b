"""Locate the modes of an integrand or a posterior, and a frame for each.

One loop evaluates heights and slopes at the points that the state asks for, and tells them to the
phase that the state is in: climb, tell the tops apart, or frame each top.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.pilot import climb, framing
from jnis.automatic.pilot.climb import Climbers
from jnis.automatic.pilot.rounds import Located, Round
from jnis.automatic.proposals.frames import Frame
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import LOG_ROOT_2PI, dot, total
from jnis.core.pytree import either, stacked, take
from jnis.engine.plan import floor_power

_CLIMB, _SEPARATE, _FRAME, _DONE = map(np.int32, range(4))
_ON_THE_WAY = (3 - 5**0.5) / 2  # irrational, so as not to land on one of evenly spaced peaks


class Limits(NamedTuple):
    """What the budget allows. Pairs are with JAX's gradients, and with differences."""

    evaluations: Array
    scouts: Array  # (2,)
    finalists: Array  # (2,)
    steps: Array  # of the climb
    modes: Array


class Search(NamedTuple):
    """The state of the search."""

    phase: Array
    points: Array  # (d, K): to evaluate next
    size: Array  # how many of them
    rough: Array  # whether JAX's gradients are missing or NaN, so that differences stand in
    spent: Array
    number: Array  # of steps in the climb; then of the top being framed
    climbers: Climbers
    tops: Array  # how many of the climbers, from the first on, are on a mode of their own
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
def _begin(look: Round, rough: Array, limits: Limits) -> Search:
    z, heights = look.drawn.z, look.review.log_weights + look.drawn.log_proposal
    dim, scouts = len(z), limits.scouts[1 * rough]
    count, capacity, most = capacities(dim)
    among = 4 * count
    heights = jnp.pad(heights, (0, max(among - len(heights), 0)), constant_values=-np.inf)
    chosen = climb.distinct(z.T, heights, among, 4 * limits.scouts[0], count)
    # The origin is the user's own start, and may be the only finite point.
    origin = np.arange(count) == jnp.where(
        heights.max() > -np.inf, jnp.minimum(scouts - 1, 3) + (scouts == 1), 0
    )
    climbers = Climbers.at(jnp.where(origin[:, None], 0, z.T[chosen]))
    frame, zero = Frame.standard(dim), jnp.int32(0)
    newton = framing.Newton(frame, z[0, 0], frame.mean, frame.root, frame.mean, z[0, 0], zero)
    located = Located(Frame.standard(dim, most), jnp.full(most, -np.inf, z.dtype), zero)
    points = jnp.zeros((dim, capacity))
    state = Search(
        zero,
        points,
        zero,
        rough,
        zero,
        zero,
        climbers,
        zero,
        newton,
        frame,
        located,
        jnp.zeros(most, bool),
    )
    return _asking(state, climbers.z.T, scouts, jnp.where(look.review.met, _DONE, _CLIMB), limits)


@step()
def _climb(state: Search, heights: Array, found: Array, limits: Limits) -> Search:
    """Take a step. After the first few, only the most distinct climbers go on."""
    old, count = state.climbers, len(state.climbers.z)
    state = state._replace(spent=state.spent + state.size * _cost(state))
    heights, found = heights[:count], found[:, :count]
    live = (np.arange(count) < state.size) & (abs(heights) < np.inf)
    broken, finite = total(1.0 * jnp.stack([live & ~jnp.isfinite(total(found, 0)), live]))
    again = (state.number == 0) & ~state.rough & (4 * broken > finite)
    heights = jnp.where(live & ~again, heights, -np.inf)
    new = climb.advanced(old, state.points.T[:count], heights, _slopes(state, old.roots, found))
    state = state._replace(rough=state.rough | again, number=state.number + ~again)

    scouted = state.number == settings.SCOUT_STEPS
    finalists = limits.finalists[1 * state.rough]
    size = jnp.where(state.number < settings.SCOUT_STEPS, limits.scouts[1 * state.rough], finalists)
    # A third of the budget is kept for the frames.
    room = (state.number < limits.steps) & (
        3 * (state.spent + size * _cost(state)) <= 2 * limits.evaluations
    )
    going = again | room & ~new.arrived.all()

    def culled() -> Climbers:
        kept = take(new, climb.distinct(new.z, new.heights, count, count, count))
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
def _separate(state: Search, heights: Array, found: Array, limits: Limits) -> Search:
    """Keep the highest climber, and each that has a valley between it and the next higher."""
    climbers, (count, dim) = state.climbers, state.climbers.z.shape
    # A mode that is up to 20 times wider on every axis can be this much lower and still count.
    high = climbers.heights > climbers.heights[0] - settings.FAINT - 3 * dim
    own = high & (~(heights[:count] > climbers.heights - 0.01) | (np.arange(count) == 0))
    order, tops = lax.top_k(own.astype(np.float32), count)[1], own.sum(dtype=np.int32)
    spent = state.spent + state.size * _cost(state)
    state = state._replace(
        climbers=take(climbers, order), tops=tops, number=jnp.int32(-1), spent=spent
    )
    phase = jnp.where(tops > 0, _FRAME, _DONE)
    return state._replace(
        size=jnp.int32(0),
        phase=phase,
        newton=state.newton._replace(steps=jnp.int32(settings.FRAME_STEPS)),
    )


def _filed(state: Search, newton: framing.Newton, most: Array) -> tuple[Located, Array]:
    """The frames, with a new one in place of its twin or else of the lightest, if it is heavier."""
    located, frame, slots = state.located, newton.best, np.arange(len(state.smooth))
    frames, smooth = located.frames, newton.share > 0.5
    gaps = total(dot(frames.inverse, (frame.mean - frames.mean)[..., None])[..., 0] ** 2)
    # Frames that stall along one wall or pole are far apart, and still share a mode.
    twins = (gaps < (4 + len(frame.mean)) * jnp.where(smooth & state.smooth, 1, 4)) & (
        slots < located.modes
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
def _frame(from_start: bool, state: Search, heights: Array, found: Array, limits: Limits) -> Search:
    """Take a Newton step. When a frame has settled, file it and start on the next top.

    A funnel has no top, and climbers run down its neck. A last frame `from_start` fits it.
    """
    y, climbers = framing.probes(len(found)), state.climbers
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
        return framing.Newton.at(z, root), _filed(state, done, limits.modes), number

    newton, (located, smooth), number = lax.cond(
        newton.settled() | broke,
        move_on,
        lambda: (newton, (state.located, state.smooth), state.number),
    )
    state = state._replace(
        newton=newton, trial=newton.trial(), located=located, smooth=smooth, number=number
    )
    phase = jnp.where(number < state.tops + from_start, _FRAME, _DONE)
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


@step(once=True)
def _conclude(state: Search, look: Round, points: Array) -> tuple[Located, Array]:
    """The frames worth a map, and whether the density rises far above their peak, as in a neck.

    Climbers chase poles and walls. If their frames hold little of the mass that the look saw, the
    standard frame stands for the rest, and the rounds find its shape.
    """
    (frames, log_masses, _), (most, dim) = state.located, state.located.frames.mean.shape
    heaviest = log_masses.max()
    peak = jnp.where(log_masses == heaviest, log_masses - frames.log_det, -np.inf).max() + dim / 2
    neck = (heaviest > -np.inf) & (state.climbers.heights[0] > peak + settings.TOWERING)
    top = look.review.log_weights.max()
    # The heaviest point of the look may be luck, and is left out.
    seen = top + jnp.log((total(jnp.exp(look.review.log_weights - top)) - 1) / points)
    masses = jnp.exp(
        log_masses
        + dim * (LOG_ROOT_2PI + 0.5)
        - jnp.fmax(seen, heaviest + dim * (LOG_ROOT_2PI + 0.5))
    )
    # A smooth peak with long tails holds several times the mass of its frame.
    short = (total(jnp.where(state.smooth, 6 * masses, masses)) < settings.EXPLAINED) & (
        heaviest > -np.inf
    )
    weighty = masses > jnp.where(
        state.smooth, np.exp(-settings.FAINT), jnp.where(short, 1, settings.WEIGHTY)
    )
    masses = jnp.where(weighty, masses, 0)
    masses, order = lax.top_k(jnp.append(masses, short * weighty.any()).astype(np.float32), most)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), frames, Frame.standard(dim, 1))
    frames = take(both, jnp.where(masses > 0, order, most))
    return Located(
        frames, jnp.log(masses.astype(top.dtype)), (masses > 0).sum(dtype=np.int32)
    ), neck


def nothing(dim: int) -> Located:
    """Before any search."""
    most = capacities(dim)[2]
    return Located._make(
        [Frame.standard(dim, most), np.full(most, -np.inf, real_dtype()), np.int32(0)]
    )


def locate(evaluator: Evaluator, look: Round, budget: int, points: int) -> tuple[Located, Any, Any]:
    """Search from the points of the first `look`, for rounds of this many `points`.

    Returns the frames, the evaluations spent, and whether the target has a neck.
    """
    objective, dim, log_units = evaluator.objective, evaluator.dim, look.review.log_units
    limits = _limits(evaluator, budget, points)
    group = int(limits.finalists[0])
    if objective.on_host and dim > settings.MOST_DIFFERENCED:
        return nothing(dim), np.int32(0), np.False_

    def by_gradients(state: Search) -> tuple[Array, Array]:
        return evaluator.slopes(state.points, state.size, group, log_units)

    def by_differences(state: Search) -> tuple[Array, Array]:
        if dim > settings.MOST_DIFFERENCED:
            return jnp.full_like(state.points[0], -np.inf), state.points
        placed = evaluator.place(_stencil(state))
        heights = evaluator.heights(placed.x, state.size, 2 * dim + 1, log_units)
        return _differenced(dim, heights, placed.log_density)

    def frame(*given: Any) -> Search:
        return _frame(objective.self_normalized, *given)

    def one_step(state: Search) -> Search:
        rough = objective.on_host or state.rough
        found = control.cond(rough, lambda: by_differences(state), lambda: by_gradients(state))
        return control.switch(state.phase, [_climb, _separate, frame], state, *found, limits)

    state = _begin(look, np.bool_(objective.on_host), limits)
    state = control.while_loop(lambda state: control.read(state.phase) != _DONE, one_step, state)
    located, neck = _conclude(state, look, np.int32(points))
    return located, state.spent, neck
