"""Many BFGS ascents in lockstep, with JAX's gradients or with differences."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import cond, while_loop, xp
from jnis.automatic.evaluator import Evaluator
from jnis.inputs import real_dtype
from jnis.numerics import dot
from jnis.pytree import either

_ARRIVED = 1e-3  # a gain in log height too small to go on for


class Terrain(NamedTuple):
    """The objective's heights, as something to climb."""

    evaluator: Evaluator
    log_units: Array  # of the outputs
    rough: Any  # whether JAX's gradients are missing or NaN, so that differences stand in

    def cost(self, count: int, few: int) -> Array:
        """Of `slopes` at `count` points."""
        return xp.where(self.rough, few * (2 * self.evaluator.dim + 1), count)

    def slopes(self, z: Array, roots: Array, few: int) -> tuple[Array, Array]:
        """Heights `(K,)` at points `(K, d)`, and their slopes along the columns of `roots`.

        Differences are dear, so only the first `few` points get them, and the rest no height.
        """

        def by_gradients() -> tuple[Array, Array]:
            heights, gradients = self.evaluator.slopes(z.T, self.log_units)
            return heights, _times(roots.mT, gradients.T)

        def by_differences() -> tuple[Array, Array]:
            heights, slopes = self._differences(z[:few], roots[:few])
            rest = (0, len(z) - few)
            return xp.pad(heights, rest, constant_values=-np.inf), xp.pad(slopes, (rest, (0, 0)))

        if self.evaluator.facts.on_host:
            heights, slopes = by_differences()
        else:
            heights, slopes = cond(self.rough, by_differences, by_gradients)
        return heights, xp.where(xp.isfinite(slopes), slopes, 0)

    def _differences(self, z: Array, roots: Array) -> tuple[Array, Array]:
        # Central differences are exact for a quadratic, so a long step that beats rounding is safe.
        (count, dim), step = z.shape, float(np.finfo(real_dtype()).eps) ** 0.25
        moves = xp.concatenate([0 * roots[..., :1], roots, -roots], 2) * step
        points = (z[..., None] + moves).swapaxes(0, 1).reshape(dim, -1)
        heights = self.evaluator.heights(points, self.log_units).reshape(count, -1)
        ahead, behind = heights[:, 1 : dim + 1] - heights[:, :1], heights[:, :1] - heights[:, -dim:]
        one_sided = xp.where(xp.isfinite(ahead), ahead, behind)
        slopes = xp.where(xp.isfinite(ahead + behind), (ahead + behind) / 2, one_sided)
        return heights[:, 0], slopes / step


class Climbers(NamedTuple):
    """K ascents. `roots @ roots.T` is each one's estimate of the inverse Hessian."""

    z: Array  # (K, d)
    heights: Array
    roots: Array  # (K, d, d)
    slopes: Array  # (K, d), along the columns of the roots
    steps: Array  # (K,): the next move, as a share of Newton's

    @property
    def arrived(self) -> Array:
        """Which have nothing left to gain, or are nowhere."""
        return ~(self.steps * (self.slopes**2).sum(1) > _ARRIVED) | ~(self.heights > -np.inf)


def _times(matrices: Array, vectors: Array) -> Array:
    return dot(matrices, vectors[..., None])[..., 0]


def set_out(terrain: Terrain, z: Array, few: int) -> Climbers:
    """Climbers at `z` `(K, d)`, whose first move is short enough to stay in a basin."""
    roots = xp.ones((len(z), 1, 1)) * xp.eye(z.shape[1])
    heights, slopes = terrain.slopes(z, roots, few)
    return Climbers(
        z, heights, roots, slopes, 1 / xp.maximum(4 * xp.linalg.norm(slopes, axis=1), 1)
    )


def _advanced(terrain: Terrain, old: Climbers, few: int) -> Climbers:
    """One evaluation each: a move that is taken and learned from, or shortened for the next."""
    move = old.steps[:, None] * old.slopes
    shift = _times(old.roots, move)
    heights, slopes = terrain.slopes(old.z + shift, old.roots, few)
    promised, gain = (move * old.slopes).sum(1), heights - old.heights
    taken = (gain > 1e-4 * promised) & (heights < np.inf)

    # The BFGS update in product form, which rounding cannot make indefinite. Where the terrain is
    # not concave, the frame doubles along the move.
    change, length = old.slopes - slopes, (move * move).sum(1, keepdims=True)
    curvature = (move * change).sum(1, keepdims=True)
    concave = curvature > 1e-3 * promised[:, None]
    turn = xp.where(concave, move / xp.sqrt(length * curvature) - change / curvature, move / length)
    slopes += turn * (move * slopes).sum(1, keepdims=True)
    roots = old.roots + shift[..., None] * turn[:, None]
    # A move may promise only a few times what the last one gained.
    steps = xp.minimum(8 * gain / (slopes**2).sum(1) + 2 * old.steps * ~concave[:, 0], 1)
    new = Climbers(
        old.z + shift, heights, roots, slopes, xp.minimum(steps + 1e-3 / (slopes**2).sum(1), 1)
    )

    parabola = promised / (2 * (promised - gain))
    shorter = old._replace(
        steps=old.steps * xp.where(parabola > 0.1, xp.minimum(parabola, 0.5), 0.1)
    )
    return either(taken & ~old.arrived, new, shorter)


def climbed(terrain: Terrain, climbers: Climbers, few: int, budget: Any) -> tuple[Climbers, Array]:
    """Climb until all have arrived or `budget` is spent. Returns the evaluations spent too."""
    cost = terrain.cost(len(climbers.z), few)
    return while_loop(
        lambda state: ~state[0].arrived.all() & (state[1] + cost <= budget),
        lambda state: (_advanced(terrain, state[0], few), state[1] + cost),
        (climbers, 0 * cost),
    )
