"""The polygon on one axis, from which every other polygon is built."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.numerics import dot
from jnis.core.tables import lookup, search
from jnis.core.types import (
    Count,
    Tree,
)


def locate(knots: Array, x: Array) -> tuple[Array, Array]:
    """The cell that holds each `x`, or the nearest, and how far into it `x` lies."""
    # Knots that repeat the last one are padding, and hold no cell.
    starts = jnp.where(knots < knots[-1], knots, jnp.inf)
    cell = search(lambda cell: lookup(starts, cell), x, len(knots) - 1)
    start, end = lookup(knots, cell), lookup(knots, cell + 1)
    return cell, (jnp.clip(x, start, end) - start) / jnp.where(end > start, end - start, 1)


def invert_cell(left: Array, right: Array, mass: Array) -> Array:
    """How far into a cell of unit width, with these end heights, `mass` has accumulated.

    This root of the quadratic does not cancel as the slope goes to 0.
    """
    tiny = np.finfo(mass.dtype).tiny
    scale = 1 / jnp.maximum(left + right, tiny)
    left, right, mass = left * scale, right * scale, mass * scale
    root = jnp.sqrt(jnp.maximum(left * left + 2 * (right - left) * mass, tiny))
    return jnp.clip(2 * mass / (left + root), 0, 1)


class Polygons(NamedTuple):
    """Polygons on one axis each. Their knots lie one polygon after another, in flat tables."""

    heights: Array
    areas: Array  # up to each knot
    knots: int  # of each polygon

    @classmethod
    def on_even_knots(cls, heights: Array) -> "Polygons":
        """From heights `(R, K)` at knots that lie 1 apart."""
        return cls(heights.ravel(), trapezoid_sums(heights).ravel(), heights.shape[1])

    def inverted(
        self, first: Count | np.ndarray, area: Array, widths: np.ndarray | float = 1.0
    ) -> tuple[Array, Array, Array]:
        """Where this `area` has accumulated, under the polygons that begin at the knots `first`.

        Returns the cell, the fraction of that, and the height there. The cells have these `widths`.
        """
        cell = search(lambda cell: lookup(self.areas, first + cell), area, self.knots - 1)
        tables = self.heights, self.heights[1:], self.areas
        left, right, before = (lookup(table, first + cell) for table in tables)
        width = widths if isinstance(widths, float) else lookup(widths, cell)
        fraction = invert_cell(left, right, (area - before) / width)
        return cell, fraction, left + fraction * (right - left)


def cumulative(knots: Array, heights: Array) -> Array:
    """The area under `heights` up to each knot, along the last axis."""
    areas = jnp.diff(knots) * (heights[..., 1:] + heights[..., :-1]) / 2
    return running_sum(areas)


def trapezoid_sums(heights: Array) -> Array:
    """`cumulative` for knots 1 apart, as one product. Rounding may make it fall by a hair."""
    ones = np.ones((heights.shape[-1],) * 2, heights.dtype)
    return dot(
        heights, (np.triu(ones) + np.triu(ones, 1) - np.eye(len(ones), 1, dtype=ones.dtype)) / 2
    )


def running_sum(terms: Array) -> Array:
    """Sums along the last axis, from 0. Taken in order they never fall; parallel sums can."""
    if terms.shape[-1] <= 16:
        prefixes = itertools.accumulate(
            jnp.unstack(terms, axis=-1), initial=jnp.zeros_like(terms[..., 0])
        )
        return jnp.stack(list(prefixes), -1)
    rows = jnp.moveaxis(terms, -1, 0)
    start = jnp.zeros_like(rows[0])
    total, sums = lax.scan(lambda total, row: (total + row, total), start, rows)
    return jnp.moveaxis(jnp.concatenate([sums, total[None]]), 0, -1)


def hat_areas(knots: Array) -> Array:
    """The area under each knot's hat function, along the last axis."""
    padded = jnp.concatenate([knots[..., :1], knots, knots[..., -1:]], axis=-1)
    return (padded[..., 2:] - padded[..., :-2]) / 2


def in_chunks(function: Callable[[Array], Tree], x: Array, size: int) -> Tree:
    """`function` on points `(..., d)`, `size` at a time, so that its work stays in cache."""
    flat = x.reshape(-1, x.shape[-1])
    count = len(flat)
    if count <= size:
        result = function(flat)
    else:
        padded = jnp.pad(flat, ((0, -count % size), (0, 0)), constant_values=0.5)
        result = lax.map(function, padded.reshape(-1, size, x.shape[-1]))
        result = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], result)
    return jax.tree.map(lambda a: a.reshape(x.shape[:-1] + a.shape[1:]), result)
