"""Many BFGS ascents in lockstep."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners.maps.settings import FIRST_RADIUS
from jnis.core.numerics import dot, largest, total
from jnis.core.pytree import either

_ARRIVED = 1e-3  # a gain in log height too small to go on for


class Climbers(NamedTuple):
    """K ascents. `roots @ roots.T` is each one's estimate of the inverse Hessian."""

    z: Array  # (K, d)
    heights: Array  # -inf before the first evaluation
    roots: Array  # (K, d, d)
    slopes: Array  # (K, d), along the columns of the roots
    steps: Array  # (K,): the next move, as a share of Newton's
    radii: Array  # (K,): of the trust regions, which no move leaves

    @classmethod
    def at(cls, z: Array) -> "Climbers":
        """Whose first move is to stand still, and be evaluated."""
        zeros = jnp.zeros_like(z[:, 0])
        return cls(
            z,
            zeros - np.inf,
            zeros[:, None, None] + jnp.eye(z.shape[1]),
            0 * z,
            zeros,
            zeros + FIRST_RADIUS,
        )

    @property
    def arrived(self) -> Array:
        """Which have nothing left to gain, or are nowhere."""
        return ~(self.steps * total(self.slopes**2) > _ARRIVED) | ~(self.heights > -np.inf)

    def shifts(self) -> Array:
        """The moves to try next."""
        return dot(self.roots, (self.steps[:, None] * self.slopes)[..., None])[..., 0]


def advanced(old: Climbers, z: Array, heights: Array, slopes: Array) -> Climbers:
    """After one evaluation each: a move is taken and learned from, or shortened for the next."""
    move, change = old.steps[:, None] * old.slopes, old.slopes - slopes
    promised, length, curvature, ahead = total(move * jnp.stack([old.slopes, move, change, slopes]))
    first, gain = old.heights == -np.inf, heights - old.heights
    taken = (gain > 1e-4 * promised) & (heights < np.inf) & (first | (promised > _ARRIVED))

    # The BFGS update in product form, which rounding cannot make indefinite. Where the terrain is
    # not concave, the frame doubles along the move.
    # A move that was cut short shows less curvature, in proportion.
    least = jnp.maximum(1e-3 * old.steps, np.finfo(z.dtype).eps ** 0.5)
    concave = curvature > least * promised
    own = jnp.where(concave, lax.rsqrt(length * curvature), 1 / length)[:, None]
    turn = own * move - jnp.where(concave, 1 / curvature, 0)[:, None] * change
    turn = jnp.where(first[:, None], 0, turn)
    slopes += turn * ahead[:, None]
    roots = old.roots + (z - old.z)[..., None] * turn[:, None]
    # The first move is short enough to stay in a basin. A later one may promise only a few times
    # what the last one gained.
    squares = total(slopes**2)
    steps = (8 * gain + _ARRIVED) / squares + 2 * old.steps * ~concave
    steps = jnp.minimum(jnp.where(first, lax.rsqrt(squares) / 4, steps), 1)
    parabola = promised / (2 * (promised - gain))
    shorter = old.steps * jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1)
    # Far out a likelihood may be ruinously slow, as an ODE solver is. So the trust region grows
    # only while a move across it still ends uphill.
    moved, newton = (
        jnp.sqrt(total(own**2)) for own in (z - old.z, dot(roots, slopes[..., None])[..., 0])
    )
    radii = jnp.where(ahead > promised / 4, jnp.maximum(old.radii, 2 * moved), old.radii)
    new = Climbers(z, heights, roots, slopes, jnp.minimum(steps, radii / newton), radii)
    return either(taken, new, old._replace(steps=shorter))


def highest(heights: Array, count: int) -> Array:
    """The indices of the highest. Those that hardly differ keep their order."""
    drops = jnp.round(64 * (heights.max() - heights))
    return largest(jnp.where(drops >= 0, -jnp.log1p(drops), -np.inf), count)


def gaps_to_higher(z: Array) -> Array:
    """The squared distance from each point `(m, d)` to each earlier one, and else infinity."""
    squares = total(z * z)
    gaps = squares[:, None] + squares - 2 * dot(z, z.T)
    return jnp.where(np.tri(len(z), k=-1, dtype=bool), gaps, np.inf)


def distinct(z: Array, heights: Array, among: int, limit: Array | int, count: int) -> Array:
    """The indices of the `count` points that are furthest from any higher one.

    Only the highest `limit` are considered, which is at most `among`.
    """
    order = highest(heights, among)
    alone = jnp.maximum(gaps_to_higher(z[order]).min(1), 1e-6)
    usable = (heights[order] > -np.inf) & (np.arange(among) < limit)
    return order[largest(jnp.where(usable, alone, -1), count)]
