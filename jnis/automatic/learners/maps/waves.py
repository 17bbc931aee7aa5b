"""When to search, and what a search adds to the mixture.

A search is one wave of climbs. The first follows the first round. If it finds several modes, more
waves explore from new random starts, until they bring nothing new. Where a round's weights stay
heavy, a wave tiles the target with a normal at each of the heaviest points.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners import fit
from jnis.automatic.learners.maps.settings import (
    FAVOUR,
    FRUITFUL,
    FRUITLESS_WAVES,
    LATTICE_KNOTS,
    LATTICE_ROUNDS,
    MANY_MODES,
    POOR_SHARE,
    SCOUTS,
)
from jnis.automatic.proposals.base import Drawn
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps
from jnis.automatic.settings import ELITE, EXPLAINS, FINALISTS, LEAST_ROUNDS, WEIGHTY
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, largest, log_sum_exp, total
from jnis.core.pytree import either, stacked, take
from jnis.core.tables import lookup
from jnis.core.types import Count

# A weight is heavy if it is this many times the usual one. A posterior gets tiles if such weights
# hold this share of a round, once the maps have had this many rounds to adapt.
HEAVY = 8.0
HEAVY_SHARE = 0.02
ADAPTING_ROUNDS = 2
# So does an integrand with this many maps. One with a pole has two: the pole's, and the rest's.
SEVERAL_MAPS = 3
# Tiling goes on until one part in this many of the reserve has met no heavy weight.
PATIENT = 6
# It is tried once this many waves have explored and met many new tops.
RUGGED_WAVES = 2
NONE, FIRST, EXPLORE, TILE = map(np.int32, range(4))
_NEVER = np.int32(2**30)


class Form(NamedTuple):
    """What the steps are compiled for."""

    proper: bool  # whether plain points are those of a distribution or a box
    searching: bool  # whether there are waves at all
    is_posterior: bool
    large: bool  # whether a fit by gradients stands by


class Sizes(NamedTuple):
    """What the budget allows, in evaluations."""

    round: Array
    pilot: Array
    reserve: Array  # the most that the pilot spends, while it has trouble
    wave: Array  # what one after the first needs
    maps: Array  # how many of them


class Seen(NamedTuple):
    """What a round showed."""

    drawn: Drawn
    log_weights: Array
    share: Array  # of its points that are effective
    fitted: Array  # whether it drew from maps that had been located, and met any mass
    unreached: Array  # whether it met mass that no map reaches
    met: Array  # whether the tolerance is in reach
    spent: Array


class Located(NamedTuple):
    """Where the mass is. Only the frames of the first `modes` are in use."""

    frames: Frame  # a stack
    log_masses: Array  # in units of the mass that is known, or of their own if none is
    modes: Array


class Heaviest(NamedTuple):
    """The points with the largest weights since tiles were last laid, in order."""

    z: Array  # (d, K)
    log_weights: Array  # over the usual weight

    @classmethod
    def none(cls, dim: int) -> "Heaviest":
        """Before any round."""
        zeros = np.zeros((dim, FINALISTS), real_dtype())
        return cls._make([zeros, zeros[0] - np.inf])

    @property
    def heavy(self) -> Array:
        """How many of them are."""
        return (self.log_weights > float(np.log(HEAVY))).sum(dtype=np.int32)

    def joined(self, z: Array, log_weights: Array) -> "Heaviest":
        """With those of a round."""
        logs = jnp.append(self.log_weights, log_weights)
        order = largest(jnp.fmax(logs, -np.inf), FINALISTS)
        return Heaviest(lookup(jnp.hstack([self.z, z]).T, order).T, lookup(logs, order))


class Known(NamedTuple):
    """The mixture so far, as a normal for each map."""

    frames: Frame  # a stack
    log_weights: Array  # -inf for those not in use
    log_mass: Array  # of the target, as far as the maps reach
    heaviest: Heaviest

    @classmethod
    def nothing(cls, dim: int, most: int) -> "Known":
        """Before any search."""
        log_weights = np.full(most, -np.inf, real_dtype())
        frames, zero = Frame.standard(dim, most), np.zeros((), real_dtype())
        return cls._make([frames, log_weights, zero, Heaviest.none(dim)])

    def log_densities(self, z: Array) -> Array:
        """Of each normal times its mass, at points `(d, m)`: `(R, m)`."""
        return self.frames.log_prob(z) + self.log_weights[:, None] + self.log_mass

    def explains(self, z: Array, heights: Array) -> Array:
        """Whether the mixture has enough density at points of this log height to sample there."""
        # A kink or a skew raises a top above its normal by up to half a nat an axis.
        return heights < log_sum_exp(self.log_densities(z)) + EXPLAINS + len(z) / 2


class Waves(NamedTuple):
    """The schedule, and what the waves have shown."""

    due: Array  # the kind of wave that is waiting for its turn
    rounds: Array  # that the maps have had
    since_tiles: Array  # rounds since tiles were last laid
    heaviest: Heaviest
    since_heavy: Array  # rounds since tiles were called for. It is large if they never were
    unsettled: Array  # whether that is recent
    rugged: Array  # waves that explored and met many new tops
    fruitless: Array  # waves in a row that explored and found no weighty mode
    modes: Array  # that the climbs have found
    missing: Array  # the share of the mass in modes that are yet to be found, by the last finds
    log_mass: Array  # of the target, by the last round
    no_gradient: Array  # whether the target has no gradient
    stuck: Array  # whether it is time to try a substitute for the maps
    axis_misfits: Array  # (d,): each axis's part in what the proposal gets wrong
    neck: Array  # whether a climb went down a funnel
    top: Array  # (d,): where it ended
    height: Array

    @classmethod
    def start(cls, dim: int, due: np.int32) -> "Waves":
        """Before any."""
        zero, count = np.zeros((), real_dtype()), np.int32(0)
        no, zeros = np.False_, np.zeros(dim, zero.dtype)
        tiles = count, count, Heaviest.none(dim), _NEVER, no
        return cls._make(
            [due, *tiles, count, count, count, zero, zero, no, no, zeros, no, zeros, zero]
        )


class Found(NamedTuple):
    """The outcome of a wave."""

    located: Located
    spent: Array
    tops: Array  # how many separate ones the climbs reached, if not far too low
    rugged: Array  # whether they reached many, however low
    visible: Array  # whether the round before it had many effective points
    no_gradient: Array  # whether differences stood in for gradients
    neck: Array
    top: Array
    height: Array


def _heavy_share(log_weights: Array, count: Array) -> tuple[Array, Array]:
    """The log of the mass that a round's usual points hold, and the share in far heavier ones."""
    top = jnp.maximum(log_weights.max(), np.finfo(log_weights.dtype).min)
    weights = jnp.exp(log_weights - top)
    usual = mean = total(weights) / count
    for _ in range(2):
        usual = total(jnp.minimum(weights, HEAVY * usual)) / count
    heavy = total(jnp.where(weights > HEAVY * usual, weights, 0)) / count
    return top + jnp.log(usual), heavy / mean


def _axis_misfits(maps: Maps, heaviest: Heaviest) -> Array:
    """How far out on each axis the heaviest point lies, in squared deviations, if it is heavy."""
    around = envelope(maps.maps.frame, maps.weights > WEIGHTY)
    return jnp.where(heaviest.heavy > 0, around.whiten(heaviest.z[:, :1])[0, :, 0] ** 2, 0)


def envelope(frames: Frame, used: Array) -> Frame:
    """A stack of one frame, about as wide on each axis as those in use together."""
    weights = fit.normalized(used.astype(frames.mean.dtype))[0]
    mean = dot(weights, frames.mean)
    std = jnp.sqrt(dot(weights, (frames.mean - mean) ** 2 + total(frames.root**2)))
    eye = np.eye(len(mean), dtype=mean.dtype)
    return stacked(Frame(mean, eye * std, eye / std, total(jnp.log(std))))


def grown(maps: Maps, located: Located, room: Count) -> Maps:
    """With a map for each new frame, in up to `room` slots."""
    slots = np.arange(len(maps.weights), dtype=np.int32)
    index = jnp.clip(slots - maps.count, 0, len(located.log_masses) - 1)
    new = (slots >= maps.count) & (slots < jnp.minimum(maps.count + located.modes, room))
    masses = jnp.where(new, jnp.exp(located.log_masses[index]), maps.weights)
    stack = maps.maps.replace(frame=either(new, take(located.frames, index), maps.maps.frame))
    count = maps.count + new.sum(dtype=np.int32)
    return maps.replace(maps=stack, weights=masses / total(masses), count=count)


def planned(
    form: Form, waves: Waves, maps: Maps, seen: Seen, sizes: Sizes
) -> tuple[Waves, Array, Array]:
    """The schedule after a round, the wave that follows it, and whether another round does."""
    (z, _, _, log_maps), left = seen.drawn, sizes.reserve - seen.spent
    assert log_maps is not None
    log_mass, heavy = _heavy_share(seen.log_weights, sizes.round)
    # Weights count only once the first frames have had time to find their place.
    counted = seen.fitted & (waves.since_tiles >= 0)
    # A point that is drawn more often than the fit would have it is that much heavier in the fit.
    logs = seen.log_weights - log_mass + jnp.clip(log_maps[0] - log_maps[1], 0, FAVOUR)
    heaviest = waves.heaviest.joined(z, jnp.where(counted | seen.unreached, logs, -np.inf))
    # Once tiles have been needed, any heavy weight calls for more.
    patience = lax.div(sizes.reserve, PATIENT * sizes.round)
    least = jnp.where((waves.since_heavy < patience) & form.is_posterior, 0, HEAVY_SHARE)
    since_heavy = jnp.where(counted & (heavy > least), 0, waves.since_heavy + 1)
    # In many dimensions a tile holds too little to be worth its cost.
    since_heavy = waves.since_heavy if form.large else since_heavy
    uneven = since_heavy < patience

    exploring = (waves.due == EXPLORE) & (sizes.wave + sizes.round <= left)
    # An integrand's heavy weights often come from a pole or a jump, where tiles cost more time than
    # they save. It gets them if too few points are effective to fit to, or if it has needed several
    # maps already, as a ridge does.
    poor = counted & (heavy > HEAVY_SHARE) & (seen.share < ELITE)
    wanted = uneven if form.is_posterior else poor | uneven & (maps.count >= SEVERAL_MAPS)
    troubled = exploring | wanted | (waves.since_tiles < 1) | form.large & (heavy > HEAVY_SHARE)
    more = seen.spent + sizes.round <= jnp.where(troubled, sizes.reserve, sizes.pilot)
    more &= ~seen.met | exploring
    tiling = more & (seen.unreached | wanted & (waves.since_tiles > 0))
    tiling &= (
        (heaviest.heavy > 0) & (maps.count < sizes.maps) & (sizes.wave + 2 * sizes.round <= left)
    )
    wave = jnp.where(tiling, TILE, jnp.where(exploring, EXPLORE, NONE))
    new = waves._replace(
        rounds=waves.rounds + seen.fitted,
        since_tiles=waves.since_tiles + 1,
        heaviest=heaviest,
        since_heavy=since_heavy,
        unsettled=uneven & ~seen.met,
        log_mass=log_mass,
        stuck=jnp.bool_(False) if form.is_posterior else waves.stuck,
        axis_misfits=waves.axis_misfits + _axis_misfits(maps, heaviest)
        if form.is_posterior
        else waves.axis_misfits,
    )
    if form.large:
        # Large maps get a few rounds with no wave, and are then judged.
        wave = jnp.where(waves.rounds <= ADAPTING_ROUNDS, NONE, wave)
        stuck = (waves.rounds == ADAPTING_ROUNDS) & (seen.share < POOR_SHARE)
        stuck &= ~waves.no_gradient & ~seen.met & (LEAST_ROUNDS * sizes.round <= left)
        new = new._replace(stuck=stuck)
    return new, jnp.where(waves.due == FIRST, FIRST, wave), more


def after(form: Form, waves: Waves, kind: Array, found: Found, left: Array, round: Array) -> Waves:
    """The schedule after a wave, with this many evaluations `left`, and in a `round`.

    That of a posterior also explores where tiles were needed, and while it meets faint tops, since
    a far higher one may hide among them.
    """
    is_posterior = form.is_posterior
    first, explored, new = kind == FIRST, kind == EXPLORE, found.located.modes
    mass, modes = total(jnp.exp(found.located.log_masses)), waves.modes + new * (kind != TILE)
    # About half of a wave's climbs reach a mode, and so it meets a given one with this chance.
    chance = -jnp.expm1(-SCOUTS / 2 / jnp.maximum(modes, 1).astype(mass.dtype))
    several = (found.tops > 1) & (new > 0) if is_posterior else (new > 1) & ~found.visible
    share = jnp.where(first, new >= MANY_MODES, mass / (1 + mass))
    missing = jnp.maximum(waves.missing * (1 - chance * explored), share * (kind != TILE))
    fruitless = jnp.where(explored & (share > FRUITFUL), 0, waves.fruitless + explored)
    faint = explored & is_posterior & (2 * found.tops >= MANY_MODES)
    again = fruitless < jnp.where(faint, *FRUITLESS_WAVES[::-1])
    again = jnp.where(first, several, again | (missing > FRUITFUL / 4))
    heaviest = waves.heaviest._replace(
        log_weights=jnp.where(explored, waves.heaviest.log_weights, -np.inf)
    )
    if is_posterior:
        waves = _with_shape(form, waves, kind, found, left - (LATTICE_ROUNDS + 1) * round)
    return waves._replace(
        due=jnp.where(
            (kind == TILE) & (not is_posterior), waves.due, jnp.where(again, EXPLORE, NONE)
        ),
        since_tiles=jnp.where(explored, waves.since_tiles, -ADAPTING_ROUNDS * first).astype(
            np.int32
        ),
        heaviest=heaviest,
        fruitless=fruitless,
        modes=modes,
        missing=missing * again,
    )


def _with_shape(form: Form, waves: Waves, kind: Array, found: Found, room: Array) -> Waves:
    """With what a wave showed of a posterior: a funnel, or modes enough to try the lattice."""
    neck, top, height = either(kind == FIRST, (found.neck, found.top, found.height), waves[-3:])
    rugged, scans = (kind == EXPLORE) & found.rugged, len(top) * (LATTICE_KNOTS - 1)
    stuck = rugged & (waves.rugged + 1 == RUGGED_WAVES) & (not form.large)
    return waves._replace(
        stuck=stuck & (scans <= room),
        rugged=waves.rugged + rugged,
        no_gradient=found.no_gradient,
        neck=neck,
        top=top,
        height=height,
    )
