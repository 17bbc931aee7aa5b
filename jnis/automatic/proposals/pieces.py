"""The pieces of a cell, between its nodes.

A polynomial rings across the whole of a cell that holds a jump. The linear blend of the same nodes
is wrong only in the pieces that the jump passes through, and so the samples can go to those.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.proposals import interpolant
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, with_first_row
from jnis.core.tables import lookup, search


def _corners(dim: int) -> np.ndarray:
    """Of the S pieces of the unit cube: `(2, d, S)`."""
    knots = interpolant.knots(dim)
    index = np.indices((len(knots) - 1,) * dim).reshape(dim, -1)
    return knots[np.stack([index, index + 1])].astype(real_dtype())


def volumes(dim: int) -> np.ndarray:
    """Each piece's share of its cell."""
    return np.diff(_corners(dim), axis=0)[0].prod(0)


def _on_each_axis(own: np.ndarray, others: np.ndarray, dim: int) -> list[np.ndarray]:
    """For each axis, the linear map that is `own` along it and `others` along the rest."""
    return [
        functools.reduce(np.kron, [own if other == axis else others for other in range(dim)]).T
        for axis in range(dim)
    ]


def blend_errors(series: Array, dim: int) -> Array:
    """What the linear blend may leave in each piece, from the series `(..., P)`.

    It is the geometric mean of the first and the second differences along a piece's edges. The
    first alone is large on any steep slope, and the second also beside a jump.
    """
    knots = interpolant.knots(dim)
    values, gaps = np.polynomial.legendre.legvander(2 * knots - 1, len(knots) - 1), np.diff(knots)
    rises = np.diff(values, axis=0)
    bends = np.diff(rises / gaps[:, None], axis=0) / (1 / gaps[1:] + 1 / gaps[:-1])[:, None]
    middles = abs(np.diff(np.eye(len(knots)), axis=0)) / 2
    # An outer edge has one inner node, whose bend stands for both of its ends.
    beside = np.clip(np.arange(len(gaps)) + np.array([[-1], [0]]), 0, len(bends) - 1)
    differences = np.stack(
        [np.hstack(_on_each_axis(own, values, dim)) for own in (rises, *bends[beside])]
    )
    rise, *both = (abs(dot(series, own.astype(series.dtype))) for own in differences)
    pooling = np.vstack(_on_each_axis(np.eye(len(gaps)), middles, dim)).astype(series.dtype)
    return dot(jnp.sqrt(rise) * jnp.sqrt((both[0] + both[1]) / 2), pooling)


class Pieces(NamedTuple):
    """How each of C cells shares out its points, and which interpolant it has."""

    ends: Array  # (C, S + 1): the running total of the pieces' shares
    blended: Array  # (C,): whether the linear blend stands in for the polynomial

    def locate(self, cell: Array, u: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """Places `(d, m)` in the cells, and the density there.

        Also returns two places between which the interpolant is linear, and how far along it is.
        """
        ends, first = self.ends.ravel(), cell * self.ends.shape[1]
        piece = search(lambda piece: lookup(ends, first + piece), u[0], self.ends.shape[1] - 1)
        start, end = lookup(ends, first + piece), lookup(ends, first + piece + 1)
        eps = np.finfo(u.dtype).eps
        fraction = jnp.clip(with_first_row((u[0] - start) / (end - start), u), eps, 1 - eps)
        low, high = (lookup(side.T, piece).T for side in _corners(len(u)))
        within, blended = low + fraction * (high - low), lookup(self.blended, cell)
        between = jnp.where(blended, low, within), jnp.where(blended, high, within), fraction
        return within, (end - start) / lookup(volumes(len(u)), piece), between

    def means(self, series: Array, dim: int) -> Array:
        """Of the interpolants `(C, k, P)` over their cells."""
        knots = interpolant.knots(dim)
        values = np.polynomial.legendre.legvander(2 * knots - 1, len(knots) - 1)
        trapezoids = np.diff(knots) @ (values[1:] + values[:-1]) / 2
        own = dot(series, functools.reduce(np.kron, [trapezoids] * dim).astype(series.dtype))
        return jnp.where(self.blended[:, None], own, series[..., 0])
