"""The phases of a search for modes: screen starts, climb, tell the tops apart, frame each top.

Each is told the heights and slopes at the points that the state asked for, and asks for the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners.maps import climb, framing, starts
from jnis.automatic.learners.maps.climb import Climbers
from jnis.automatic.learners.maps.settings import (
    FAINT,
    FRAME_STEPS,
    LARGE,
    MANY_MODES,
    SCOUT_STEPS,
    SCOUTS,
    SCREENED,
    TILE_STEPS,
)
from jnis.automatic.learners.maps.waves import EXPLORE, FIRST, TILE, Known, Located
from jnis.automatic.pilot import Round
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.settings import FINALISTS
from jnis.core.compiling import step
from jnis.core.numerics import LOG_ROOT_2PI, dot, largest, total
from jnis.core.pytree import either, stacked, take
from jnis.core.tables import lookup
from jnis.core.types import Count
from jnis.engine.plan import floor_power

# A tile stays within this many deviations of its point, beyond the usual distance of a draw. Two
# tiles are one if their squared distance is this share of that between two modes.
REACH = 0.5
TWIN = 0.3
SCREEN, CLIMB, SEPARATE, FRAME, DONE = map(np.int32, range(5))
_ON_THE_WAY = (3 - 5**0.5) / 2  # irrational, so as not to land on one of evenly spaced peaks


class Limits(NamedTuple):
    """What the budget allows. Pairs are with JAX's gradients, and with differences."""

    evaluations: Array
    scouts: Array  # (2,)
    finalists: Array  # (2,): the climbers that are kept after scouting
    runners: Array  # (2,): those of them that climb on
    steps: Array  # of the climb
    modes: Array
    climbing: Array  # the evaluations after which the rest are kept for the frames
    newton: Array  # the most steps towards each


class Wave(NamedTuple):
    """What holds throughout one."""

    kind: Array
    known: Known
    limits: Limits
    seed: Array
    proper: Array  # whether plain points are the prior's
    nudge: Array  # moves the fixed starts by a hair, if an earlier stage has evaluated them
    draws: Array | None  # (d, m): the user's own
    around: Frame | None  # a stack of one, with their moments


class Search(NamedTuple):
    """The state of the search."""

    phase: Array
    points: Array  # (d, K): to evaluate next
    size: Array  # how many of them
    no_gradient: Array  # whether JAX's gradients are missing or NaN, so that differences stand in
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
    climbers = min(SCOUTS, floor_power(2**21 // dim**2))
    frames = min(FINALISTS, climbers, max(floor_power(512 // dim), 2))
    return climbers, max(climbers, framing.probes(dim).shape[1]), frames


def _asking(state: Search, points: Array, count: Count, phase: Count, limits: Limits) -> Search:
    """With these points `(d, m)` next, unless the budget ends the search here."""
    count = jnp.asarray(count, np.int32)
    affordable = state.spent + count * _cost(state) <= limits.evaluations
    points = jnp.pad(points, ((0, 0), (0, state.points.shape[1] - points.shape[1])))
    return state._replace(points=points, size=count, phase=jnp.where(affordable, phase, DONE))


def _cost(state: Search) -> Array:
    return jnp.where(state.no_gradient, np.int32(2 * len(state.points) + 1), 1)


def _slopes(state: Search, roots: Array, found: Array) -> Array:
    """Along the columns of `roots`, from what the evaluation `found`: `(K, d)`."""
    slopes = jnp.where(state.no_gradient, found.T, dot(found.T[:, None], roots)[:, 0])
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


@step(once=True)
def begin(look: Round, no_gradient: Array, wave: Wave) -> Search:
    """Start from a round's highest points, or for tiles from its heaviest."""
    z, log_weights, (kind, known, limits, *_) = look.drawn.z, look.review.log_weights, wave
    dim, scouts, tiling = len(z), limits.scouts[1 * no_gradient], kind == TILE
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
    first = jnp.where(origin[:, None], 0, z.T[chosen])
    if wave.draws is not None:
        # Those furthest apart come first, so that a few of them reach every mode.
        ranks = -jnp.arange(among, dtype=z.dtype)
        first = wave.draws.T[climb.distinct(wave.draws.T, ranks, among, among, count)]
    climbers = Climbers.at(jnp.where(tiling, heaviest, first) + wave.nudge)
    # A tile starts with the shape of the nearest map.
    nearest = jnp.argmax(known.log_densities(climbers.z.T), 0)
    roots = jnp.where(tiling, 4 * lookup(known.frames.root, nearest), climbers.roots)
    tiles = jnp.minimum(known.heaviest.heavy, limits.finalists[1 * no_gradient])
    frame, zero = Frame.standard(dim), jnp.int32(0)
    settled = jnp.int32(FRAME_STEPS)
    state = Search(
        zero,
        jnp.zeros((dim, capacity)),
        zero,
        no_gradient,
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
    onward = jnp.where(look.review.met, DONE, CLIMB)
    phase = jnp.where(tiling, FRAME, jnp.where(kind == EXPLORE, SCREEN, onward))
    return _asking(state, climbers.z.T, scouts * (kind == FIRST), phase, limits)


@step(once=True)
def screen(state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Keep the more promising start of each climber. Their `heights` hold that promise."""
    old, count, limits = state.climbers, len(state.climbers.z), wave.limits
    z, spent = state.points[:, :count], state.spent + state.size * _cost(state)
    scores = starts.promise(wave.known, z, heights[:count], found[:, :count])
    better = (np.arange(count) < state.size) & (scores > old.heights)
    kept, scores = either(better, (z.T, scores), (old.z, old.heights))
    scouts = limits.scouts[1 * state.no_gradient]
    going = 2 * (spent + scouts * _cost(state)) <= limits.evaluations
    going &= state.number < SCREENED
    fresh = starts.at_random(wave.known, wave.seed, state.number, count, wave.proper)
    state = state._replace(
        climbers=old._replace(z=kept, heights=jnp.where(going, scores, -np.inf)),
        spent=spent,
        number=(state.number + 1) * going,
    )
    phase = jnp.where(going, SCREEN, CLIMB)
    return _asking(state, jnp.where(going, fresh, kept.T), scouts, phase, limits)


@step()
def ascend(state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Take a step. After the first few, only the most distinct climbers go on."""
    old, count, limits = state.climbers, len(state.climbers.z), wave.limits
    state = state._replace(spent=state.spent + state.size * _cost(state))
    heights, found = heights[:count], found[:, :count]
    live = (np.arange(count) < state.size) & (abs(heights) < np.inf)
    broken, finite = total(1.0 * jnp.stack([live & ~jnp.isfinite(total(found, 0)), live]))
    again = (state.number == 0) & ~state.no_gradient & (4 * broken > finite)
    heights = jnp.where(live & ~again, heights, -np.inf)
    new = climb.advanced(old, state.points.T[:count], heights, _slopes(state, old.roots, found))
    state = state._replace(no_gradient=state.no_gradient | again, number=state.number + ~again)

    scouted = (state.number == SCOUT_STEPS) | (wave.kind == EXPLORE) & (
        (state.number % SCOUT_STEPS == 0) & ~again
    )
    finalists = limits.finalists[1 * state.no_gradient]
    size = jnp.where(state.number < SCOUT_STEPS, limits.scouts, limits.runners)
    size = size[1 * state.no_gradient]
    room = (state.number < limits.steps) & (state.spent + size * _cost(state) <= limits.climbing)
    going = again | room & ~new.arrived.all()

    def culled() -> Climbers:
        # One that is still climbing may yet rise far above the mixture.
        ahead = new.heights + jnp.where(going, jnp.minimum(total(new.slopes**2), FAINT), 0)
        heights = jnp.where(wave.known.explains(new.z.T, ahead), -np.inf, new.heights)
        order = climb.distinct(new.z, heights, count, count, count)
        kept = take(new._replace(heights=heights), order)
        return kept._replace(heights=jnp.where(np.arange(count) < finalists, kept.heights, -np.inf))

    new = lax.cond(scouted | ~going, culled, lambda: new)
    state = _asking(state._replace(climbers=new), (new.z + new.shifts()).T, size, CLIMB, limits)
    return lax.cond(going, lambda: state, lambda: _between(state, finalists, limits))


def _between(state: Search, finalists: Array, limits: Limits) -> Search:
    """Ask for a point on the way from each climber to the nearest higher one."""
    climbers = take(state.climbers, climb.highest(state.climbers.heights, len(state.climbers.z)))
    nearest = largest(-climb.gaps_to_higher(climbers.z), 1)[:, 0]
    points = climbers.z + _ON_THE_WAY * (climbers.z[nearest] - climbers.z)
    return _asking(state._replace(climbers=climbers), points.T, finalists, SEPARATE, limits)


@step(once=True)
def separate(state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Keep the highest climber, and each that has a valley between it and the next higher."""
    climbers, (count, dim) = state.climbers, state.climbers.z.shape
    # A mode that is up to 20 times wider on every axis can be this much lower and still count.
    known = wave.known
    peak = (known.log_weights - known.frames.log_det).max() + known.log_mass - dim * LOG_ROOT_2PI
    high = climbers.heights > jnp.fmax(climbers.heights[0], peak) - FAINT - 3 * dim
    apart = ~(heights[:count] > climbers.heights - 0.01) | (np.arange(count) == 0)
    own, rugged = high & apart, (apart & (climbers.heights > -np.inf)).sum() >= MANY_MODES
    order, tops = largest(own, count), own.sum(dtype=np.int32)
    spent = state.spent + state.size * _cost(state)
    state = state._replace(
        climbers=take(climbers, order), tops=tops, number=jnp.int32(-1), spent=spent
    )
    phase = jnp.where(tops > 0, FRAME, DONE)
    return state._replace(size=jnp.int32(0), phase=phase, rugged=rugged)


def _filed(state: Search, newton: framing.Newton, wave: Wave) -> tuple[Located, Array]:
    """The frames, with a new one in place of its twin or else of the lightest, if it is heavier."""
    located, frame, slots = state.located, newton.best, np.arange(len(state.smooth))
    frames, smooth = located.frames, newton.share > 0.5
    gaps = total(dot(frames.inverse, (frame.mean - frames.mean)[..., None])[..., 0] ** 2)
    # Frames that stall along one wall or pole are far apart, and still share a mode.
    apart = jnp.where(wave.kind == TILE, TWIN, jnp.where(smooth & state.smooth, 1, 4))
    twins, most = (
        (gaps < (4 + len(frame.mean)) * apart) & (slots < located.modes),
        wave.limits.modes,
    )
    ranks = jnp.where(
        twins, np.inf, jnp.where(slots < most, jnp.minimum(-located.log_masses, 1e30), -np.inf)
    )
    weighty = newton.elbo > located.log_masses.max() - FAINT
    wanted = (
        (slots == jnp.argmax(ranks)) & (newton.elbo > located.log_masses + 1e-2 * twins) & weighty
    )
    log_masses = jnp.where(wanted, newton.elbo, located.log_masses)
    count = (log_masses > -np.inf).sum(dtype=np.int32)
    return Located(either(wanted, stacked(frame), frames), log_masses, count), jnp.where(
        wanted, smooth, state.smooth
    )


@step(0, once=True)
def fit_frame(from_start: bool, state: Search, heights: Array, found: Array, wave: Wave) -> Search:
    """Take a Newton step. When a frame has settled, file it and start on the next top.

    A funnel has no top, and climbers run down its neck. One more frame, `from_start`, fits it.
    """
    y, climbers, limits = framing.probes(len(found)), state.climbers, wave.limits
    count = y.shape[1]
    slopes = _slopes(state, state.trial.root, found[:, :count]).T
    newton = framing.stepped(state.newton, state.trial, heights[:count], slopes)
    state = state._replace(spent=state.spent + state.size * _cost(state))
    broke = state.spent + count * _cost(state) > limits.evaluations

    def move_on() -> tuple[framing.Newton, tuple[Located, Array], Array]:
        number, done = (
            state.number + 1,
            newton._replace(elbo=jnp.where(state.number < 0, -np.inf, newton.elbo)),
        )
        # A large model's budget may pay for one frame alone, and its mode is often far from its
        # bulk. So its start comes first, with narrow probes, since each moves all axes at once.
        early = from_start and len(y) >= LARGE and wave.draws is None
        ahead, width = (wave.kind == FIRST) & early, 2 if early else 8
        z, root = either(
            number == jnp.where(ahead, 0, state.tops),
            (jnp.zeros_like(y[:, 0]) + wave.nudge, width * np.eye(len(y), dtype=y.dtype)),
            take((climbers.z, climbers.roots), jnp.maximum(number - ahead, 0)),
        )
        return framing.Newton.at(z, root, limits.newton), _filed(state, done, wave), number

    newton, (located, smooth), number = lax.cond(
        newton.settled()
        | broke
        | (newton.steps >= jnp.where(wave.kind == TILE, TILE_STEPS, limits.newton)),
        move_on,
        lambda: (newton, (state.located, state.smooth), state.number),
    )
    trial = newton.trial()
    # A tile stays within reach of its heavy point, or it would slide along the ridge to the mode.
    anchor = lookup(climbers.z, number)
    away = jnp.sqrt(total(trial.whiten(anchor[:, None])[:, 0] ** 2)) / (len(y) ** 0.5 + REACH)
    held = anchor + (trial.mean - anchor) / away
    trial = trial.replace(mean=jnp.where((wave.kind == TILE) & (away > 1), held, trial.mean))
    state = state._replace(
        newton=newton, trial=trial, located=located, smooth=smooth, number=number
    )
    extra = (
        from_start
        & (wave.kind == FIRST)
        & ((limits.newton > 8) | (len(y) >= LARGE) | (located.modes == 0))
    )
    phase = jnp.where(number < state.tops + extra, FRAME, DONE)
    return _asking(state, state.trial.place(jnp.asarray(y)), count, phase, limits)
