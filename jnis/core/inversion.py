"""Inversion along one axis of a polygon."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.numerics import dot
from jnis.core.tables import lookup, search
from jnis.core.types import (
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
