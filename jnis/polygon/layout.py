"""Lay an evenly spaced grid over a weighted sample."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, require
from jnis.core.numerics import SECOND, settle
from jnis.core.types import (
    EitherArray,
    Numbers,
)
from jnis.polygon import grid

MAX_NODES = 2**24
MAX_DIM = 12
_WAY_OUT = "Fit fewer axes, or use jnis.integrate or jnis.expectation, which scale to many."


class Sample(NamedTuple):
    """Weighted points, and the box that a polygon must stay in."""

    points: Array  # (m, d)
    weights: Array  # (m,), summing to 1
    low: Array  # (d,)
    high: Array

    @property
    def ess(self) -> Array:
        """The effective sample size."""
        return 1 / jnp.sum(self.weights**2)

    def extent(self) -> tuple[Array, Array]:
        """The least and greatest coordinates of the points that have weight."""
        held = (self.weights > 0)[:, None]
        return (
            jnp.where(held, self.points, jnp.inf).min(0),
            jnp.where(held, self.points, -jnp.inf).max(0),
        )


def check_dim(dim: int) -> None:
    """Refuse a dimension in which every full grid is too large."""
    if dim > MAX_DIM:
        raise ValueError(
            f"A full grid in {dim} dimensions is too large: the limit is {MAX_DIM} dimensions "
            f"and {MAX_NODES:,} nodes. {_WAY_OUT}"
        )


def check_shape(shape: tuple[float, ...]) -> tuple[int, ...]:
    """Refuse a grid that is too large for memory."""
    if math.prod(shape) > MAX_NODES:
        raise ValueError(
            f"A grid of {' x '.join(f'{size:.0f}' for size in shape)} knots is too large: the "
            f"limit is {MAX_NODES:,} nodes. Widen `bin_width` or set `max_bins`. {_WAY_OUT}"
        )
    return tuple(map(int, shape))


def default_shape(dim: int, count: int, per_point: int = 16) -> tuple[int, ...]:
    """Knots per axis when the data are traced, and only their number, `count`, is known."""
    check_dim(dim)
    nodes = min(max(per_point * count, 2**14), 2**18)
    return (min(2049, max(4 if dim <= 9 else 3, round(nodes ** (1 / dim)) + (dim <= 6))),) * dim


def checked_sample(samples: Numbers, weights: Numbers | None) -> tuple[Any, Any]:
    """Points `(m, d)` and weights `(m,)`, refused if no density could come from them."""
    points = as_real(samples, "samples")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.size == 0:
        raise ValueError(f"`samples` must be a non-empty (m, d) or (m,) array, got {points.shape}.")
    check_dim(points.shape[1])
    weights = as_real(np.ones(len(points)) if weights is None else weights, "weights")
    if weights.shape != (len(points),):
        raise ValueError(f"`weights` must have shape ({len(points)},), got {weights.shape}.")
    require(np.isfinite, "`samples` holds NaN or infinity; drop those rows.", points)
    require(np.isfinite, "`weights` holds NaN or infinity.", weights)
    require(lambda w: w >= 0, "`weights` must not be negative.", weights)
    require(np.any, "`weights` are all zero; at least one must be positive.", weights)
    return points, weights


def normalized(weights: Array) -> Array:
    """Weights that sum to 1. Negative ones, which a trace cannot refuse, become NaN."""
    weights = jnp.where(weights < 0, jnp.nan, weights / weights.max())
    return weights / weights.sum()


def span(sample: Sample, width: Array) -> tuple[Array, Array]:
    """The grid's ends: one bin past the data, where the polygon reaches 0, or else the bounds."""
    least, most = sample.extent()
    return jnp.maximum(least - width, sample.low), jnp.minimum(most + width, sample.high)


def finest_width(sample: Sample, shape: tuple[int, ...]) -> Array:
    """The least width per axis that `shape` has room for, and that rounding can resolve."""
    least, most = sample.extent()
    cells = np.array(shape) - 1
    padded = jnp.where(cells > 2, (most - least) / np.maximum(cells - 2, 1), jnp.inf)
    both = jnp.minimum(padded, (sample.high - sample.low) / cells)
    one = jnp.minimum(most - sample.low, sample.high - least) / np.maximum(cells - 1, 1)
    finest = jnp.minimum(both, jnp.where(cells > 1, one, jnp.inf))
    finest = jnp.where(jnp.isfinite(finest), finest, most - least)
    return jnp.maximum(finest, 16 * np.finfo(least.dtype).eps * jnp.maximum(abs(least), abs(most)))


class Laid(NamedTuple):
    """A grid over a sample."""

    knots: tuple[Array, ...]
    corners: grid.Corners  # around the sample's points
    sides: Array  # (2, d, m): the weights of the two knots beside each point, on each axis
    areas: Array  # under those knots' hat functions


def lay_out(sample: Sample, width: Array, shape: tuple[int, ...]) -> Laid:
    """Knots `width` apart, and the corners around the sample's points.

    The last cell is cut short at the grid's end, so all of this is continuous in `width`. Knots
    that `shape` has to spare repeat the end.
    """
    start, end = span(sample, width)
    # A sliver of a last cell joins its neighbour, so that rounding cannot make a spike of it.
    used = jnp.ceil(lax.stop_gradient((end - start) / width) - 0.01).clip(1, np.array(shape) - 1)
    start, end, width, used = settle(jnp.stack([start, end, width, used]))[..., None]

    def knot(index: EitherArray) -> Array:
        return jnp.where(index < used, start + width * index, end)

    x = sample.points.T
    cells = jnp.floor(jnp.fmin(jnp.fmax(lax.stop_gradient((x - start) / width), 0), used - 1))
    fractions = jnp.clip((x - knot(cells)) / (knot(cells + 1) - knot(cells)), 0, 1)
    knots = settle(knot(np.arange(max(shape), dtype=width.dtype)))
    sides, beside = grid.both_sides(fractions), cells + SECOND.astype(cells.dtype)
    return Laid(
        tuple(knots[axis, :size] for axis, size in enumerate(shape)),
        grid.corners_at(shape, cells.astype(np.int32), sides),
        sides,
        (knot(beside + 1) - knot(jnp.maximum(beside - 1, 0))) / 2,
    )
