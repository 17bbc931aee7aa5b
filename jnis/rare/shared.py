"""One polygon that many axes share, and a few axes that stand apart.

A *member* axis is `mean + v`, where the density of v is a normal's times the shared polygon. The
sum of the members' log ratios says how far they have come towards the event together. Each axis
that stands apart is nearly normal, with a mean and a scale that follow that sum.
"""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jnis.automatic.proposals.base import Drawn, Proposal
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.inversion import Polygons
from jnis.core.numerics import LOG_ROOT_2PI, dot, log, normal_score, normal_tails, settle, total
from jnis.core.tables import lookup
from jnis.points.bits import inside

# These define stored proposals, and so are part of the file format.
_STEP = 0.25
KNOTS = np.concatenate([[0], scipy.special.ndtr(np.arange(-15, 16) * _STEP), [1]])  # in the cube
_WIDENING = 0.35  # of the tails of an axis that stands apart


def cells(v: Array) -> tuple[Array, Array]:
    """The polygon's cell that each score lies in, and its fraction of that."""
    knots = KNOTS.astype(v.dtype)
    cell = jnp.clip(jnp.floor(v / _STEP) + len(knots) // 2, 0, len(knots) - 2).astype(np.int32)
    fraction = (normal_tails(v)[0] - lookup(knots, cell)) / lookup(np.diff(knots), cell)
    return cell, jnp.clip(fraction, 0, 1)


class Shared(Proposal):
    """See the module."""

    heights: Array  # of the polygon, at `KNOTS`, with an area of 1
    apart: Array  # (d,): which axes are no members
    means: Array  # (2, d): at the usual sum, and the slope in it for those apart
    log_scales: Array  # (2, d): the same, for those apart
    usual: Array  # (2,): the sum's mean and deviation
    uniforms: Array  # (d,): the one that each axis takes. Sobol points are best on their first

    @classmethod
    def plain(cls, dim: int) -> "Shared":
        """N(0, I)."""
        zeros, order = np.zeros((2, dim), real_dtype()), np.arange(dim, dtype=np.int32)
        heights = np.ones(len(KNOTS), zeros.dtype)
        return cls(heights, zeros[0] > 0, zeros, zeros, np.arange(2, dtype=zeros.dtype), order)

    def _log_heights(self, v: Array) -> Array:
        cell, fraction = cells(v)
        left, right = (lookup(self.heights[side:], cell) for side in (0, 1))
        return log(left + fraction * (right - left))

    def sums(self, z: Array, log_heights: Array | None = None) -> Array:
        """Of the members' log ratios to N(0, 1)."""
        mean = self.means[0, :, None]
        own = self._log_heights(z - mean) if log_heights is None else log_heights
        return dot((~self.apart).astype(z.dtype), own + mean * (z - mean / 2))

    def _given(self, sums: Array) -> tuple[Array, Array]:
        """The means and log scales of the axes apart."""
        progress = jnp.clip((sums - self.usual[0]) / self.usual[1], -4, 4)
        both = jnp.stack([jnp.ones_like(progress), progress])
        return dot(self.means.T, both), dot(self.log_scales.T, both)

    @step(2)
    def ask(self, u: Array, controls: int = 1) -> Drawn:
        u, knots = lookup(u, self.uniforms), KNOTS.astype(u.dtype)
        widths, apart = np.diff(knots), self.apart[:, None]
        areas = jnp.append(0, jnp.cumsum((self.heights[1:] + self.heights[:-1]) / 2 * widths))
        cell, fraction, height = Polygons(self.heights, areas, len(knots)).inverted(0, u, widths)
        level = lookup(knots, cell) + lookup(widths, cell) * settle(fraction)
        level = jnp.where(apart, u, inside(level))
        v = settle(normal_score(level, 1 - level))
        members = self.means[0, :, None] + v
        sums = self.sums(members, log(height))
        (mean, log_scale), grown = self._given(sums), jnp.exp(_WIDENING * v)
        own = mean + jnp.exp(log_scale) * (grown - 1 / grown) / (2 * _WIDENING)
        z, log_slopes = settle(jnp.where(apart, own, members)), log((grown + 1 / grown) / 2)
        return Drawn(z, self._log_prob(z, sums, v, log_slopes + log_scale), 0 * sums)

    def _log_prob(self, z: Array, sums: Array, v: Array, log_slopes: Array) -> Array:
        """From the normal scores v of the axes apart, and the slopes of z in those."""
        each = jnp.where(self.apart[:, None], v * v / 2 + log_slopes, z * z / 2)
        return sums - total(each, 0) - len(z) * LOG_ROOT_2PI

    def draw(self, u: Array) -> Array:
        return self.ask(u).z

    def log_prob(self, z: Array) -> Array:
        sums = self.sums(z)
        mean, log_scale = self._given(sums)
        t = _WIDENING * (z - mean) * jnp.exp(-log_scale)
        return self._log_prob(z, sums, jnp.arcsinh(t) / _WIDENING, log(1 + t * t) / 2 + log_scale)
