"""When to search, and what a search adds to the mixture.

A search is one wave of climbs. The first follows the first round. If it finds several modes, more
waves explore from new random starts, until they bring nothing new. Where a round's weights stay
heavy, a wave tiles the target with a normal at each of the heaviest points.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic import settings
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps
from jnis.core.inputs import real_dtype
from jnis.core.numerics import log_sum_exp, total
from jnis.core.pytree import either, take

NONE, FIRST, EXPLORE, TILE = map(np.int32, range(4))


class Located(NamedTuple):
    """Where the mass is. Only the frames of the first `modes` are in use."""

    frames: Frame  # a stack
    log_masses: Array  # in units of the mass that is known, or of their own if none is
    modes: Array


class Known(NamedTuple):
    """The mixture so far, as a normal for each map."""

    frames: Frame  # a stack
    log_weights: Array  # -inf for those not in use
    log_mass: Array  # of the target, as far as the maps reach

    @classmethod
    def nothing(cls, dim: int, most: int) -> "Known":
        """Before any search."""
        log_weights = np.full(most, -np.inf, real_dtype())
        return cls._make([Frame.standard(dim, most), log_weights, np.zeros((), real_dtype())])

    def log_densities(self, z: Array) -> Array:
        """Of each normal times its mass, at points `(d, m)`: `(R, m)`."""
        return self.frames.log_prob(z) + self.log_weights[:, None] + self.log_mass

    def explains(self, z: Array, heights: Array) -> Array:
        """Whether the mixture has enough density at points of this log height to sample there."""
        # A kink or a skew raises a top above its normal by up to half a nat an axis.
        return heights < log_sum_exp(self.log_densities(z)) + settings.EXPLAINS + len(z) / 2


class Waves(NamedTuple):
    """The schedule, and what the waves have shown."""

    due: Array  # the kind that follows the next round
    calm: Array  # rounds since the last wave
    fruitless: Array  # waves in a row that explored and found nothing
    missing: Array  # the share of the mass that the last of them found, which estimates the rest
    neck: Array  # whether a climb went down a funnel
    top: Array  # (d,): where it ended
    height: Array

    @classmethod
    def start(cls, dim: int, due: np.int32) -> "Waves":
        """Before any."""
        zero, count = np.zeros((), real_dtype()), np.int32(0)
        return cls._make([due, count, count, zero, np.False_, np.zeros(dim, zero.dtype), zero])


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
    fruitless = jnp.where(share > settings.FRUITFUL, 0, waves.fruitless + explored)
    again = jnp.where(first, several & (modes > 0), fruitless < settings.FRUITLESS_WAVES)
    neck = either(first, (found.neck, found.top, found.height), waves[-3:])
    return Waves(
        jnp.where(again & (kind != TILE), EXPLORE, NONE),
        jnp.where(first, -settings.CALM_ROUNDS, 0).astype(np.int32),
        fruitless,
        jnp.where(kind == TILE, waves.missing, share),
        *neck,
    )
