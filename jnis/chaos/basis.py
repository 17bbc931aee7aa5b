"""Polynomials of each input that are orthonormal under its own distribution."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.numerics import dot, normal_tails

DEGREE = 16
# Normal scores, on which the trapezoid rule gives a smooth function's mean to rounding.
GRID = np.linspace(-9, 9, 2048)
_WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()
# A polynomial with more of its variance beyond the score `_FAR` may have none at all.
_FAR, _FAR_SHARE = 8.0, 1e-3


class Variables(NamedTuple):
    """What the polynomials are of: for each axis, a function of its score alone."""

    on_grid: Array  # (d, len(GRID))
    at_points: Array  # (d, m)

    @classmethod
    def of_scores(cls, z: Array, bounded: Array) -> "Variables":
        """The uniforms of the `bounded` axes and the scores of the others, which gives Legendre's
        and Hermite's polynomials."""
        grid = jnp.broadcast_to(GRID.astype(z.dtype), (len(z), len(GRID)))
        return cls(*(jnp.where(bounded[:, None], normal_tails(own)[0], own) for own in (grid, z)))


def tabulated(variables: Variables) -> tuple[Array, Array]:
    """The polynomials at the points, `(d, DEGREE + 1, m)`, and each axis's highest usable degree.

    They come from Stieltjes's recurrence on the grid.
    """
    t, count = jnp.hstack(variables), len(GRID)
    weights = np.pad(_WEIGHTS, (0, t.shape[1] - count)).astype(t.dtype)
    far = np.pad(abs(GRID) > _FAR, (0, t.shape[1] - count)) * weights

    def raised(
        carried: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        before, last = carried
        new = t * last
        size = dot(new**2, weights)
        for earlier in (last, before, last, jnp.ones_like(last)):  # twice, for rounding's sake
            new -= dot(new * earlier, weights)[:, None] * earlier
        square = dot(new**2, weights)
        new *= lax.rsqrt(square)[:, None]
        varies = square > (1e3 * np.finfo(t.dtype).eps) ** 2 * size
        return (last, new), (new[:, count:], varies & (dot(new**2, far) < _FAR_SHARE))

    rows, usable = lax.scan(raised, (jnp.zeros_like(t), jnp.ones_like(t)), length=DEGREE)[1]
    usable = jnp.cumprod(usable, 0, dtype=np.int32)
    rows = jnp.concatenate([jnp.ones_like(rows[:1]), jnp.where(usable[..., None], rows, 0)])
    return rows.swapaxes(0, 1), usable.sum(0, dtype=np.int32)


def products(table: Array, terms: Array) -> Array:
    """The values `(T, m)` of the `terms` `(T, d)`, which hold a degree for each axis."""
    start = jnp.ones((len(terms), table.shape[2]), table.dtype)
    unroll = min(len(table), 8)
    return lax.scan(
        lambda rows, own: (rows * own[0][own[1]], None), start, (table, terms.T), unroll=unroll
    )[0]
