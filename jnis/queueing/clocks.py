"""Proposals for interarrival and service times: polygons on the times' normal scores.

There is one for each kind of time and each number in the system up to a few past the servers,
because a nearly empty queue needs a harder push than a long one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inversion import Polygons, cumulative, hat_areas
from jnis.core.numerics import LOG_ROOT_2PI, dot, log, normal_score, settle
from jnis.core.pytree import Node
from jnis.core.tables import lookup
from jnis.distributions.base import Distribution

LOWEST, HIGHEST = -7.0, 12.0  # normal scores; the mass outside is 1e-12 below and 2e-33 above
_TABLE = 2**15


def time_table(distribution: Distribution) -> Array:
    """Times at evenly spaced normal scores. Interpolating costs the same for any distribution."""
    times = distribution._from_normal(jnp.linspace(LOWEST, HIGHEST, _TABLE + 1)[:, None])[:, 0]
    return jnp.minimum(times, np.finfo(times.dtype).max ** 0.5)


class Clock(Node, static=("biased",)):
    """The proposals for one kind of time."""

    table: Array  # of `time_table`
    heights: Array  # (states, knots)
    areas: Array
    biased: bool  # if not, times come from the distribution itself

    @classmethod
    def start(cls, table: Array, states: int, knots: int, biased: bool) -> "Clock":
        """Proposals that are close to the distribution itself."""
        heights = np.tile(np.exp(-0.5 * _knots(knots) ** 2), (states, 1)).astype(table.dtype)
        return cls(table, None, None, biased).with_heights(jnp.asarray(heights), 0.02)

    def with_heights(self, heights: Array, floor: Array | float) -> "Clock":
        """Polygons in proportion to `heights`, with a share `floor` spread over all scores."""
        knots = jnp.asarray(_knots(heights.shape[1]), heights.dtype)
        heights = heights / dot(heights, hat_areas(knots))[:, None]
        heights = (1 - floor) * heights + floor / (HIGHEST - LOWEST)
        return self.replace(heights=heights, areas=cumulative(knots, heights))

    def draw(self, u: Array, state: Array) -> tuple[Array, Array, Array]:
        """Times, their log likelihood ratios, and where they lie among the knots of all states."""
        count = self.heights.shape[1]
        width, row = (HIGHEST - LOWEST) / (count - 1), state * count
        if self.biased:
            polygons = Polygons(self.heights.ravel(), self.areas.ravel(), count)
            cell, fraction, height = polygons.inverted(row, u, width)
            position = cell + settle(fraction)
            z = LOWEST + width * position
            log_ratio = -0.5 * z * z - LOG_ROOT_2PI - log(height)
        else:
            position, log_ratio = (normal_score(u, 1 - u) - LOWEST) / width, jnp.zeros_like(u)
        at = jnp.clip(position * (_TABLE / (count - 1)), 0, _TABLE - 0.01)
        index = at.astype(np.int32)
        below, above = lookup(self.table, index), lookup(self.table, index + 1)
        time = jnp.maximum(below + (at - index) * (above - below), 0)
        return settle(time), settle(log_ratio), row + position

    def refit(self, counts: Array, ess: Array, floor: Array) -> "Clock":
        """Fit to weighted `counts` of the draws in the overflowing periods, which number `ess`.

        A state with few draws leans on all states together, and those on the old proposal.
        """
        if not self.biased:
            return self
        hats = hat_areas(jnp.asarray(_knots(counts.shape[1]), counts.dtype))
        counts = counts.reshape(self.heights.shape) * ess
        pooled = counts.sum(0) + 30 * self.heights[-1] * hats
        return self.with_heights((counts + 100 * pooled / pooled.sum()) / hats, floor)


def _knots(count: int) -> np.ndarray:
    return np.linspace(LOWEST, HIGHEST, count)
