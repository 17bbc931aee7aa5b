"""When to search, and what a search adds to the mixture.

A search is one wave of climbs. The first follows the first round. If it finds several modes, more
waves explore from new random starts, until they bring nothing new. Where a round's weights stay
heavy, a wave tiles the target with a normal at each of the heaviest points.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.pilot import fit
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, log_sum_exp, total
from jnis.core.pytree import either, stacked, take
from jnis.core.tables import lookup

NONE, FIRST, EXPLORE, TILE = map(np.int32, range(4))
_NEVER = np.int32(2**30)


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
        zeros = np.zeros((dim, settings.FINALISTS), real_dtype())
        return cls._make([zeros, zeros[0] - np.inf])

    @property
    def count(self) -> Array:
        """Of those that are heavy."""
        return (self.log_weights > float(np.log(settings.HEAVY))).sum(dtype=np.int32)

    def joined(self, z: Array, log_weights: Array) -> "Heaviest":
        """With those of a round."""
        logs = jnp.append(self.log_weights, log_weights)
        order = lax.top_k(jnp.fmax(logs, -np.inf).astype(np.float32), settings.FINALISTS)[1]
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
        return heights < log_sum_exp(self.log_densities(z)) + settings.EXPLAINS + len(z) / 2


class Waves(NamedTuple):
    """The schedule, and what the waves have shown."""

    due: Array  # the kind of wave that is waiting for its turn
    calm: Array  # rounds since tiles were last laid
    heaviest: Heaviest
    even: Array  # rounds since tiles were called for. It is large if they never were
    unsettled: Array  # whether that is recent
    fruitful: Array  # waves that explored and found more modes
    fruitless: Array  # waves in a row that explored and found nothing
    missing: Array  # the share of the mass that the last of them found, which estimates the rest
    log_mass: Array  # of the target, by the last round
    neck: Array  # whether a climb went down a funnel
    top: Array  # (d,): where it ended
    height: Array

    @classmethod
    def start(cls, dim: int, due: np.int32) -> "Waves":
        """Before any."""
        zero, count = np.zeros((), real_dtype()), np.int32(0)
        neck = np.False_, np.zeros(dim, zero.dtype), zero
        return cls._make([due, count, Heaviest.none(dim), _NEVER, np.False_, count, count, zero, zero, *neck])


class Found(NamedTuple):
    """The outcome of a wave."""

    located: Located
    spent: Array
    tops: Array  # how many separate ones the climbs reached, however low
    neck: Array
    top: Array
    height: Array


def heavy_points(log_weights: Array, count: Array) -> tuple[Array, Array]:
    """The log of the mass that a round's usual points hold, and which points are far heavier."""
    top = jnp.maximum(log_weights.max(), np.finfo(log_weights.dtype).min)
    weights = jnp.exp(log_weights - top)
    usual = total(weights) / count
    for _ in range(2):
        usual = total(jnp.minimum(weights, settings.HEAVY * usual)) / count
    return top + jnp.log(usual), weights > settings.HEAVY * usual


def envelope(frames: Frame, used: Array) -> Frame:
    """A stack of one frame, about as wide on each axis as those in use together."""
    weights = fit.normalized(used.astype(frames.mean.dtype))[0]
    mean = dot(weights, frames.mean)
    std = jnp.sqrt(dot(weights, (frames.mean - mean) ** 2 + total(frames.root**2)))
    eye = np.eye(len(mean), dtype=mean.dtype)
    return stacked(Frame(mean, eye * std, eye / std, total(jnp.log(std))))


def grown(maps: Maps, located: Located, room: Array) -> tuple[Maps, Array]:
    """With a map for each new frame, in up to `room` slots. Also returns which slots those are."""
    slots = np.arange(len(maps.weights), dtype=np.int32)
    index = jnp.clip(slots - maps.count, 0, len(located.log_masses) - 1)
    new = (slots >= maps.count) & (slots < jnp.minimum(maps.count + located.modes, room))
    masses = jnp.where(new, jnp.exp(located.log_masses[index]), maps.weights)
    stack = maps.maps.replace(frame=either(new, take(located.frames, index), maps.maps.frame))
    count = maps.count + new.sum(dtype=np.int32)
    return maps.replace(maps=stack, weights=masses / total(masses), count=count), new


def after(waves: Waves, kind: Array, found: Found, thorough: bool) -> Waves:
    """The schedule after a wave. A `thorough` one explores even if the other tops were faint."""
    first, explored, modes = kind == FIRST, kind == EXPLORE, found.located.modes
    mass = total(jnp.exp(found.located.log_masses))
    share = jnp.where(first, modes >= settings.MANY_MODES, mass / (1 + mass))
    several = jnp.where(thorough, found.tops, modes) > 1
    fruitless = jnp.where(explored & (share > settings.FRUITFUL), 0, waves.fruitless + explored)
    again = jnp.where(first, several & (modes > 0), fruitless < settings.FRUITLESS_WAVES)
    neck = either(first, (found.neck, found.top, found.height), waves[-3:])
    heaviest = waves.heaviest._replace(
        log_weights=jnp.where(explored, waves.heaviest.log_weights, -np.inf)
    )
    return waves._replace(
        due=jnp.where((kind == TILE) & (not thorough), waves.due, jnp.where(again, EXPLORE, NONE)),
        calm=jnp.where(explored, waves.calm, -settings.CALM_ROUNDS * first).astype(np.int32),
        heaviest=heaviest,
        fruitful=waves.fruitful + (explored & (fruitless == 0)),
        fruitless=fruitless,
        missing=jnp.where(kind == TILE, waves.missing, share),
        neck=neck[0],
        top=neck[1],
        height=neck[2],
    )
