"""Estimates with one entry for each of many axes, from too few points to see each by itself.

Neighbouring inputs are often steps of one path, or members of one group, and then act alike.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.learners.fit import garrote
from jnis.automatic.settings import CLEAR, DIRECTIONS
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total


def cosines(dim: int, offset: float = 0.0) -> Array:
    """Orthonormal columns of rising frequency. With an `offset` of 1/2 they are the principal
    components of a random walk's steps, and with none the first is constant."""
    places = (jnp.arange(dim, dtype=real_dtype()) + 0.5) / (dim + offset)
    waves = jnp.cos(np.pi * places[:, None] * (jnp.arange(min(DIRECTIONS, dim)) + offset))
    return waves / jnp.sqrt(total(waves**2, 0))


def in_parts(entries: Array, noise: Array) -> tuple[Array, Array, Array]:
    """What stands out from a `noise` of this variance in each entry: a smooth trend, single
    entries, and the rest as a whole (James and Stein)."""
    dim, waves = len(entries), cosines(len(entries))
    single, clear = jnp.zeros_like(entries), float(2 * np.log(dim) + CLEAR) * noise
    trend = single + entries.mean()
    for _ in range(2):
        single = (entries - trend) * ((entries - trend) ** 2 > clear)
        amplitudes = dot(entries - single, waves)
        trend = dot(waves, amplitudes * garrote(amplitudes, 2 * CLEAR * noise))
    rest = entries - single - trend
    return trend, single, rest * garrote(jnp.sqrt(total(rest**2)), (dim + 4 * dim**0.5) * noise)


def shrunk(entries: Array, noise: Array) -> Array:
    """The sum of those parts."""
    trend, single, rest = in_parts(entries, noise)
    return trend + single + rest
