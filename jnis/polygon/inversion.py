"""Inversion along one axis of a polygon."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jnis.arrays import hosted, xp
from jnis.tables import lookup, search


def locate(knots: Array, x: Array) -> tuple[Array, Array]:
    """The cell that holds each `x`, or the nearest, and how far into it `x` lies."""
    # Knots that repeat the last one are padding, and hold no cell.
    starts = xp.where(knots < knots[-1], knots, xp.inf)
    if hosted():
        cell = xp.searchsorted(starts[1:-1], x, "right")
    else:
        cell = search(lambda cell: lookup(starts, cell), x, len(knots) - 1)
    start, end = lookup(knots, cell), lookup(knots, cell + 1)
    return cell, (xp.clip(x, start, end) - start) / xp.where(end > start, end - start, 1)


def invert_cell(left: Array, right: Array, mass: Array) -> Array:
    """How far into a cell of unit width, with these end heights, `mass` has accumulated.

    This root of the quadratic does not cancel as the slope goes to 0.
    """
    tiny = np.finfo(mass.dtype).tiny
    scale = 1 / xp.maximum(left + right, tiny)
    left, right, mass = left * scale, right * scale, mass * scale
    root = xp.sqrt(xp.maximum(left * left + 2 * (right - left) * mass, tiny))
    return xp.clip(2 * mass / (left + root), 0, 1)


def cumulative(knots: Array, heights: Array) -> Array:
    """The area under `heights` up to each knot, along the last axis."""
    areas = xp.diff(knots) * (heights[..., 1:] + heights[..., :-1]) / 2
    return running_sum(areas)


def running_sum(terms: Array) -> Array:
    """Sums along the last axis, from 0. Taken in order they never fall; parallel sums can."""
    if hosted():
        return xp.concatenate([xp.zeros_like(terms[..., :1]), terms.cumsum(-1)], -1)
    rows = xp.moveaxis(terms, -1, 0)
    start = xp.zeros_like(rows[0])
    total, sums = lax.scan(lambda total, row: (total + row, total), start, rows)
    return xp.moveaxis(xp.concatenate([sums, total[None]]), 0, -1)


def hat_areas(knots: Array) -> Array:
    """The area under each knot's hat function, along the last axis."""
    padded = xp.concatenate([knots[..., :1], knots, knots[..., -1:]], axis=-1)
    return (padded[..., 2:] - padded[..., :-2]) / 2


def in_chunks(function: Callable[[Array], Any], x: Array, size: int) -> Any:
    """`function` on points `(..., d)`, `size` at a time, so that its work stays in cache."""
    flat = x.reshape(-1, x.shape[-1])
    count = len(flat)
    if count <= size:
        result = function(flat)
    else:
        padded = xp.pad(flat, ((0, -count % size), (0, 0)), constant_values=0.5)
        result = lax.map(function, padded.reshape(-1, size, x.shape[-1]))
        result = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], result)
    return jax.tree.map(lambda a: a.reshape(x.shape[:-1] + a.shape[1:]), result)
