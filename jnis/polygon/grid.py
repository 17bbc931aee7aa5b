"""Kernels of the full grid: heights at every combination of the axes' knots.

The corners around a point are an array axis, the first, and the points are the last.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inversion import cumulative, hat_areas, invert_cell, locate
from jnis.core.numerics import settle
from jnis.core.tables import IN_RANGE, lookup, search


class Corners(NamedTuple):
    """The 2**k nodes around each of m points, on the first k axes."""

    first: Array  # (m,), the flat index of the lowest
    offsets: np.ndarray  # (2**k,), of the others from it
    blend: Array  # (2**k, m)

    @property
    def nodes(self) -> Array:
        """Every corner's flat index, `(2**k, m)`."""
        return self.first + self.offsets[:, None]


def _origin(x: Array) -> Corners:
    return Corners(
        jnp.zeros(len(x), np.int32), np.zeros(1, np.int32), jnp.ones((1, len(x)), x.dtype)
    )


def _deepen(corners: Corners, size: int) -> Corners:
    """The same corners, indexing the starts of rows of `size` entries."""
    return Corners(corners.first * size, corners.offsets * size, corners.blend)


def _extend(rows: Corners, cell: Array, fraction: Array) -> Corners:
    """The corners on one more axis, from the starts of its rows."""
    sides = jnp.where(np.array([False, True])[:, None, None], fraction, 1 - fraction)
    blend = settle(rows.blend * sides).reshape(-1, len(cell))
    return Corners(
        settle(rows.first + cell), np.concatenate([rows.offsets, rows.offsets + 1]), blend
    )


def interpolate(table: Array, corners: Corners, step: Array | int = 0) -> Array:
    """The linear blend of `table` over `corners`, each moved `step` along the last axis."""
    flat, first = table.ravel(), corners.first + step
    if len(corners.offsets) > 16:
        return (lookup(flat, corners.nodes + step) * corners.blend).sum(0)
    # XLA fuses a short chain of additions with its gathers, but not a reduction.
    terms = [
        lookup(flat, first + offset) * corners.blend[i] for i, offset in enumerate(corners.offsets)
    ]
    return sum(terms[1:], terms[0])


def tables(knots: Sequence[Array], heights: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """For each k, the marginal's heights on axes 0 to k and their running area along axis k."""
    marginals, areas = [heights], []
    for axis_knots in reversed(knots):
        areas.append(cumulative(axis_knots, marginals[-1]))
        marginals.append(areas[-1][..., -1])
    return tuple(marginals[-2::-1]), tuple(areas[::-1])


def draw(
    knots: Sequence[Array], marginals: Sequence[Array], areas: Sequence[Array], u: Array
) -> tuple[Array, Array]:
    """Invert the conditional distributions one axis after another: points `(m, d)`, densities."""
    info = np.finfo(u.dtype)
    corners, density, columns = _origin(u), areas[0][-1], []
    # Staying off 0 and 1 keeps every point where the next conditional is defined.
    u = jnp.clip(u, info.eps**2, 1 - 2 * info.eps)
    for axis, (ends, heights, area) in enumerate(zip(knots, marginals, areas, strict=True)):
        rows = _deepen(corners, len(ends))
        at = functools.partial(interpolate, area, rows)
        target = settle(u[:, axis] * density)
        cell = search(at, target, len(ends) - 1)
        left, right = (settle(interpolate(heights, rows, cell + side)) for side in (0, 1))
        start, end = lookup(ends, cell), lookup(ends, cell + 1)
        mass = (target - at(cell)) / jnp.maximum(end - start, info.tiny)
        fraction = settle(jnp.clip(invert_cell(left, right, mass), info.eps**2, 1 - info.epsneg))
        gap = jnp.minimum(info.eps * jnp.maximum(abs(start), abs(end)), (end - start) / 2)
        near = jnp.where(start == 0, 0, gap)
        columns.append(settle(jnp.clip(start + fraction * (end - start), start + near, end - gap)))
        density = (1 - fraction) * left + fraction * right
        corners = _extend(rows, cell, fraction)
    return jnp.stack(columns, axis=1), density


def corners_at(shape: tuple[int, ...], cells: Array, fractions: Array, inside: Array) -> Corners:
    """The corners of points given by their `cells` and `fractions` of them, each `(d, m)`."""
    strides = np.cumprod((*shape[1:], 1)[::-1], dtype=np.int32)[::-1]
    sides = np.array(list(itertools.product((0, 1), repeat=len(shape))), np.int32)
    fractions, half = settle(fractions), len(shape) // 2

    def product(axes: range, blend: Array) -> Array:
        for axis in axes:
            upper = sides[: 2 ** len(axes), axis - axes.stop, None] == 1
            blend *= jnp.where(upper, fractions[axis], 1 - fractions[axis])
        return blend

    # Two half products take far fewer multiplications than one whole.
    blend = product(range(half, len(shape)), inside.astype(fractions.dtype)[None])
    if half:
        blend = product(range(half), jnp.ones((1, 1)))[:, None] * settle(blend)
    first = sum(cell * stride for cell, stride in zip(cells, strides, strict=True))
    return Corners(settle(first), sides @ strides, settle(blend).reshape(len(sides), -1))


def surround(knots: Sequence[Array], x: Array) -> Corners:
    """The corners around points `(m, d)`. Points off the grid get no weight."""
    cells, fractions, outside = [], [], jnp.zeros(len(x), bool)
    for ends, at in zip(knots, x.T, strict=True):
        cell, fraction = locate(ends, at)
        cells.append(cell)
        fractions.append(fraction)
        outside |= (at < ends[0]) | (at > ends[-1])
    return corners_at(tuple(map(len, knots)), jnp.stack(cells), jnp.stack(fractions), ~outside)


def hat_volumes(knots: Sequence[Array]) -> Array:
    """The volume under each node's hat function."""
    return functools.reduce(
        lambda volume, ends: volume[..., None] * settle(hat_areas(ends)), knots, jnp.ones(())
    )


def per_volume(knots: Sequence[Array]) -> Array:
    """The reciprocal of `hat_volumes`, and 0 at nodes that are only padding."""
    volumes = hat_volumes(knots)
    return settle(jnp.where(volumes > 0, 1 / jnp.where(volumes > 0, volumes, 1), 0))


def bin_linearly(knots: Sequence[Array], corners: Corners, weights: Array) -> Array:
    """Share each weight among its corners: the mass at every node."""
    shape = tuple(map(len, knots))
    mass = jnp.zeros(np.prod(shape), weights.dtype)
    mass = mass.at[corners.nodes].add(corners.blend * weights, **IN_RANGE)
    return mass.reshape(shape)
