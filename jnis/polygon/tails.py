"""A scale on which a heavy-tailed sample has light tails, so that equal bins suit it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.polygon.layout import Sample

_HEAVY = 2.0  # deviations for each interquartile range. A normal has 0.74, a unit log-normal 1.5


def _quartiles(values: Array, weights: Array) -> Array:
    values, weights = lax.sort((values, weights), num_keys=1)
    levels = np.array([0.25, 0.5, 0.75], weights.dtype)
    return values[jnp.searchsorted(lax.cummax(jnp.cumsum(weights)), levels)]


class Compression(NamedTuple):
    """`asinh((x - median) / unit)` on the axes that are `heavy`, and x itself on the others."""

    heavy: Array
    median: Array
    unit: Array

    @classmethod
    def of(cls, sample: Sample) -> "Compression":
        """For a sample."""
        points, weights = lax.stop_gradient((sample.points, sample.weights))
        low, median, high = jax.vmap(_quartiles, (1, None), 1)(points, weights)
        unit = jnp.minimum(median - low, high - median)
        unit = jnp.where(unit > 0, unit, high - low)
        ratios = jnp.where(weights[:, None] > 0, (points - median) / (high - low), 0)
        heavy = (unit > 0) & ((weights[:, None] * ratios**2).sum(0) > _HEAVY**2)
        return cls(heavy, median, jnp.where(heavy, unit, 1))

    def applied(self, sample: Sample) -> Sample:
        """The sample and its bounds on this scale."""
        points, low, high = (
            jnp.where(self.heavy, jnp.arcsinh((x - self.median) / self.unit), x)
            for x in (sample.points, sample.low, sample.high)
        )
        return Sample(points, sample.weights, low, high)

    def undone(self, t: Array) -> Array:
        """Back in the sample's units."""
        return jnp.where(self.heavy, self.median + self.unit * jnp.sinh(t * self.heavy), t)
