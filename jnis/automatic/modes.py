"""Locate the modes of an integrand or posterior, and a frame for each."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jax import Array

from jnis.arrays import cond, eigh, largest, put, stack, while_loop, xp
from jnis.automatic.climb import Climbers, Terrain, climbed, set_out
from jnis.automatic.evaluator import CLIMBERS, Evaluator
from jnis.automatic.frames import Frames
from jnis.automatic.survey import surveyed
from jnis.engine.plan import floor_power
from jnis.numerics import dot
from jnis.pytree import either, take

_SCOUTS = 128  # the most starts; a basin with 3% of the starts is then missed once in 50 runs
_SCOUT_STEPS = 10  # enough to tell basins apart
_LONG_CLIMB = 150  # steps that a badly scaled regression takes
_SETTLING = 30  # the most steps towards a frame
_TOWERING = 5.0  # a log height above the bulk's own peak that no kink or wall explains
_ON_THE_WAY = (3 - 5**0.5) / 2  # irrational, so as not to land on one of evenly spaced peaks
_FAINT = 16.0  # the log of a mass ratio from which a mode is dropped


class Located(NamedTuple):
    """Where the mass is."""

    frames: Frames  # a stack
    log_masses: Array  # -inf where a frame is not in use
    spent: Array
    neck: Any = np.False_  # whether the density rises far above the bulk's, somewhere with no mode

    @classmethod
    def nothing(cls, dim: int, most: int) -> "Located":
        """Before any search."""
        frames = stack([Frames.standard(dim)] * most)
        return cls(frames, xp.full(most, -np.inf), xp.int32(0))


def isolated(z: Array, heights: Array, count: int) -> Array:
    """The indices of those points `(m, d)` that are furthest from any higher one."""
    order = largest(heights, len(z))
    z, squares = z[order], (z[order] ** 2).sum(1)
    gaps = squares[:, None] + squares - 2 * dot(z, z.T)
    alone = xp.where(np.tri(len(z), k=-1, dtype=bool), gaps, np.inf).min(1)
    return order[largest(xp.where(heights[order] > -np.inf, alone, -1), count)]


def _affordable(budget: int, cost: int, most: int) -> int:
    return min(floor_power(budget // cost), most)


def locate_modes(
    evaluator: Evaluator,
    z: Array,
    heights: Array,
    log_units: Array,
    most: int,
    budget: int,
    left: Any,
    survey: Array | None = None,
) -> Located:
    """Scout from many of the points `z`, climb from the most distinct scouts, and frame the tops.

    `budget` sets the shapes, and `left` is what remains of it. Where there are gradients, half of
    the scouts set out from points of the `survey`.
    """
    dim, by_differences = len(z), 2 * len(z) + 1
    nothing = Located.nothing(dim, most)
    count = min(
        _affordable(budget // (3 if survey is None else 6), _SCOUT_STEPS, _SCOUTS),
        floor_power(2**21 // dim**2),
        z.shape[1] // 2,
    )
    few = _affordable(budget // 4, _SCOUT_STEPS * by_differences, count)
    finalists = min(count, CLIMBERS)
    fewest = _affordable(budget // 2, _LONG_CLIMB * by_differences // 4, min(few, finalists))

    pool = largest(heights, min(z.shape[1], 4 * count))
    starts = z.T[pool[isolated(z.T[pool], heights[pool], count)]]
    # The origin is the user's own start, and may be the only finite point.
    starts = put(starts, xp.where(heights.max() > -np.inf, count - 1, 0), 0)
    terrain, spent = Terrain(evaluator, log_units, np.True_), 0
    if not evaluator.facts.on_host:
        tops, gradients = evaluator.slopes(starts[:finalists].T, log_units)
        finite = tops > -np.inf
        broken = finite & ~xp.isfinite(gradients).all(0)
        terrain, spent = terrain._replace(rough=4 * broken.sum() > finite.sum()), finalists

    if survey is not None and not evaluator.facts.on_host and count > 1:
        places = np.arange(count // 2) + (count - 1) // 2
        starts, spent = cond(
            terrain.rough,
            lambda: (starts, xp.int32(spent)),
            lambda: (
                put(starts, places, surveyed(evaluator, survey, log_units, count // 2)),
                xp.int32(spent + survey.shape[1]),
            ),
        )

    def search() -> Located:
        first = terrain.cost(count, few)
        scouts, scouting = climbed(
            terrain, set_out(terrain, starts, few), few, _SCOUT_STEPS * first
        )
        used = spent + first + scouting
        climbers = take(scouts, isolated(scouts.z, scouts.heights, finalists))
        stopped = terrain.rough & (np.arange(finalists) >= fewest)
        climbers = climbers._replace(heights=xp.where(stopped, -np.inf, climbers.heights))
        # An integrand's climbers often chase a jump or a pole, where rounds gain more.
        steps = 4 * _LONG_CLIMB if evaluator.objective.self_normalized else _LONG_CLIMB // 2
        allowed = xp.minimum((left - used) * 2 // 3, steps * terrain.cost(finalists, fewest))
        climbers, climbing = climbed(terrain, climbers, fewest, allowed)
        located = nothing._replace(spent=xp.int32(used + climbing))
        return _framed(terrain, climbers, starts[0], located, left)

    affordable = spent + (_SCOUT_STEPS + 1) * terrain.cost(count, few) <= (left + spent) // 2
    return cond(affordable, search, lambda: nothing._replace(spent=xp.int32(spent)))


class _Framing(NamedTuple):
    located: Located
    waiting: Array  # the climbers that may be on a mode of their own
    number: Array
    odd: Any  # whether the highest is not on a mode at all


def _with(located: Located, frame: Frames, log_mass: Array) -> Located:
    """`located` with `frame` in place of its twin, or else of the lightest, if it is heavier."""
    most = len(located.log_masses)
    gaps = (located.frames.whiten(frame.mean[:, None]) ** 2).sum((1, 2))
    twins = (gaps < 1) & (located.log_masses > -np.inf)
    slot = xp.where(twins.any(), xp.argmax(twins), xp.argmin(located.log_masses))
    wanted = (np.arange(most) == slot) & (log_mass > located.log_masses) & frame.is_finite()
    frames = either(wanted, stack([frame] * most), located.frames)
    return located._replace(
        frames=frames, log_masses=xp.where(wanted, log_mass, located.log_masses)
    )


def _beyond_a_valley(terrain: Terrain, climbers: Climbers, index: Array) -> Array:
    """Which climbers have lower ground on the way to the one at `index`."""
    between = climbers.z + _ON_THE_WAY * (climbers.z[index] - climbers.z)
    return terrain.evaluator.heights(between.T, terrain.log_units) < climbers.heights


def _framed(
    terrain: Terrain, climbers: Climbers, start: Array, located: Located, budget: Any
) -> Located:
    """Give the highest climber a frame, strike out those inside it, and so on."""
    count, dim = climbers.z.shape
    best = xp.argmax(climbers.heights)
    # A mode that is up to 20 times wider on every axis can be this much lower and still count.
    low = climbers.heights[best] - _FAINT - 3 * dim
    waiting = (climbers.heights > low) & (climbers.arrived | (np.arange(count) == best))

    level = (climbers.slopes**2).sum(1) < 0.01  # the others stalled at a kink or a wall
    cost = _frame_cost(terrain, dim)

    def step(state: _Framing) -> _Framing:
        located, waiting, number, odd = state
        # A funnel has no mode, and climbers run down its neck. A frame from the start fits it.
        afresh = (number == 1) & odd
        index = xp.argmax(xp.where(waiting, climbers.heights, -np.inf))
        # Too wide a start would take in the neighbouring modes.
        own = Frames.of(climbers.z[index], climbers.roots[index] / 8)
        frame = either(afresh, Frames.diagonal(start, xp.ones(dim)), own)
        frame, log_mass, spent, stayed = settled(
            terrain, frame, (budget - located.spent) // 2 + cost
        )
        funnel = afresh & (log_mass > located.log_masses.max() + 0.5)
        kept = xp.where(funnel, -np.inf, located.log_masses)
        located = _with(
            located._replace(log_masses=kept, spent=xp.int32(located.spent + spent)),
            frame,
            log_mass,
        )
        inside = (frame.whiten(climbers.z.T) ** 2).sum(0) < 4 + dim
        waiting &= ~inside & xp.where(afresh, level | ~funnel, np.arange(count) != index)
        # Those that stalled along one jump are far apart, but have no valley between them.
        asking = (waiting & ~level).any() & (located.spent + count <= budget)
        waiting &= cond(
            asking, lambda: level | _beyond_a_valley(terrain, climbers, index), lambda: waiting
        )
        located = located._replace(spent=xp.int32(located.spent + asking * count))
        odd = (number == 0) & ~(stayed & level[best]) & terrain.evaluator.objective.self_normalized
        return _Framing(located, waiting, number + 1, odd)

    def unfinished(state: _Framing) -> Array:
        return (state.waiting.any() | state.odd) & (state.located.spent + cost <= budget)

    located = while_loop(
        unfinished, step, _Framing(located, waiting, xp.int32(0), np.False_)
    ).located
    faint = located.log_masses < located.log_masses.max() - _FAINT
    bulk = xp.argmax(located.log_masses)
    peak = located.log_masses[bulk] - located.frames.log_det[bulk] + dim / 2
    neck = ~level[best] & (climbers.heights[best] > peak + _TOWERING)
    return located._replace(log_masses=xp.where(faint, -np.inf, located.log_masses), neck=neck)


def _probes(dim: int) -> Any:
    """Pairs of opposite points `(m, d)` with covariance I, one deviation out on every axis."""
    half = scipy.linalg.hadamard(max(floor_power(2 * dim - 1), CLIMBERS // 2), float)[:, -dim:]
    return np.concatenate([half, -half])


def _frame_cost(terrain: Terrain, dim: int) -> Array:
    return terrain.cost(*(len(_probes(dim)),) * 2)


def _below_a_jump(heights: Array, rises: Array) -> Array:
    """Which probes lie further below their opposites than the slopes at the two explain."""
    heights, rises = heights.reshape(2, -1), abs(rises).reshape(2, -1)
    return (heights[::-1] - heights > _TOWERING + 2 * rises.sum(0)).ravel()


def settled(terrain: Terrain, frame: Frames, budget: Any) -> tuple[Frames, Array, Array, Array]:
    """The normal that maximizes the ELBO at fixed probes, by Newton's method from `frame`.

    Returns it, the log of its mass, the evaluations spent, and whether it settled where it began.
    """
    dim = len(frame.mean)
    probes, cost = _probes(dim), _frame_cost(terrain, dim)
    count = len(probes)

    class State(NamedTuple):
        best: Frames
        elbo: Array
        mean: Array  # Newton's step from `best`, in its coordinates
        axes: Array
        log_lengths: Array
        share: Array  # of that step, to try next
        steps: Array

    def step(old: State) -> State:
        root = dot(old.axes * xp.exp(old.share * old.log_lengths), old.axes.T)
        new = Frames.of(
            old.best.place(old.share * old.mean[:, None])[:, 0], dot(old.best.root, root)
        )
        roots = xp.broadcast_to(new.root, (count, dim, dim))
        heights, slopes = terrain.slopes(new.place(probes.T).T, roots, count)
        # A probe beyond a wall says nothing of the curvature.
        seen = xp.isfinite(heights) & ~_below_a_jump(heights, (slopes * probes).sum(1))
        slopes = xp.where(seen[:, None], slopes, -probes)
        elbo = xp.where(seen, heights, 0).sum() / seen.sum() + new.log_det + xp.log(seen.mean())
        hessian = dot(slopes.T, probes) / count
        curvatures, axes = eigh(-(hessian + hessian.T) / 2)
        curvatures = xp.clip(abs(curvatures), 1 / 256, 1e6)
        mean = dot(axes, dot(slopes.mean(0), axes) / curvatures)
        steps = old.steps + 1
        taken = State(
            new, elbo, mean, axes, -xp.log(curvatures) / 2, xp.minimum(2 * old.share, 1), steps
        )
        # Until one frame has been measured, the only move is to shrink.
        lost = old._replace(best=new.widened(0.25), steps=steps)
        back = either(old.elbo > -np.inf, old._replace(share=old.share / 3, steps=steps), lost)
        return either((4 * seen.sum() > count) & (elbo > old.elbo), taken, back)

    def moving(state: State) -> Array:
        change = (state.mean**2).sum() + (state.log_lengths**2).sum()
        return (state.share**2 * change > 0.01 / dim) | (state.elbo == -np.inf)

    def unfinished(state: State) -> Array:
        return moving(state) & (state.steps < _SETTLING) & ((state.steps + 1) * cost <= budget)

    zeros = xp.zeros(dim)
    state = State(frame, xp.asarray(-np.inf), zeros, xp.eye(dim), zeros, xp.ones(()), xp.int32(0))
    state = while_loop(unfinished, step, state)
    near = (state.best.whiten(frame.mean[:, None]) ** 2).sum() < 4 + dim
    return state.best, state.elbo, state.steps * cost, near & ~moving(state) & (state.share > 0.1)
