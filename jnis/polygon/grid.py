"""Kernels of the full grid: heights at every combination of the axes' knots.

The corners around a point are an array axis, the first, and the points are the last.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.binning import binned
from jnis.core.inversion import cumulative, hat_areas, invert_cell, locate
from jnis.core.numerics import SECOND, dot, fold, settle
from jnis.core.tables import lookup, search

_SHORT = 16  # knots on an axis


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
    blend = (rows.blend * both_sides(fraction)).reshape(-1, len(cell))
    return Corners(rows.first + cell, np.concatenate([rows.offsets, rows.offsets + 1]), blend)


def interpolate(table: Array, corners: Corners, step: Array | int = 0) -> Array:
    """The linear blend of `table` over `corners`, each moved `step` along the last axis."""
    return fold(jnp.add, lookup(table.ravel(), corners.nodes + step) * corners.blend)


def tables(knots: Sequence[Array], heights: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """For each k, the marginal's heights on axes 0 to k and their running area along axis k."""
    marginals, areas = [heights], []
    for axis_knots in reversed(knots):
        areas.append(cumulative(axis_knots, marginals[-1]))
        marginals.append(areas[-1][..., -1])
    return tuple(marginals[-2::-1]), tuple(areas[::-1])


def _by_search(heights: Array, area: Array, rows: Corners, target: Array) -> tuple[Array, ...]:
    """The cell where a conditional's area reaches `target`, the area before, and its heights."""
    cell = search(functools.partial(interpolate, area, rows), target, area.shape[-1] - 1)
    left, right = (settle(interpolate(heights, rows, cell + side)) for side in (0, 1))
    return cell, interpolate(area, rows, cell), left, right


def _by_rows(heights: Array, ends: Array, corners: Corners, target: Array) -> tuple[Array, ...]:
    """The same from the whole conditional, which for a short axis takes fewer and larger steps."""
    rows = lookup(heights.reshape(-1, len(ends)), corners.nodes.T)
    own = dot(corners.blend.T[:, None], rows)[:, 0].T
    masses = jnp.diff(ends)[:, None] * (own[1:] + own[:-1]) / 2
    before = dot(np.tri(len(masses), k=-1, dtype=own.dtype), masses)
    # Rounding must not leave a point in a cell with no mass.
    reached = (before <= target) & (masses > 0)
    cell = jnp.where(reached, np.arange(len(masses), dtype=np.int32)[:, None], 0).max(0)
    chosen = np.arange(len(masses))[:, None] == cell
    return cell, *jnp.where(chosen, jnp.stack([before, own[:-1], own[1:]]), 0).sum(1)


def draw(
    knots: Sequence[Array], marginals: Sequence[Array], areas: Sequence[Array], u: Array
) -> tuple[Array, Array]:
    """Invert the conditional distributions one axis after another: points `(m, d)`, densities."""
    info = np.finfo(u.dtype)
    corners, density, cells, fractions = _origin(u), areas[0][-1], [], []
    # Staying off 0 and 1 keeps every point where the next conditional is defined.
    u = jnp.clip(u, info.eps**2, 1 - 2 * info.eps)
    for axis, (ends, heights, area) in enumerate(zip(knots, marginals, areas, strict=True)):
        rows, target = _deepen(corners, len(ends)), u[:, axis] * density
        if len(ends) <= _SHORT:
            cell, before, left, right = _by_rows(heights, ends, corners, target)
        else:
            cell, before, left, right = _by_search(heights, area, rows, settle(target))
        mass = (target - before) / jnp.maximum(lookup(jnp.diff(ends), cell), info.tiny)
        fraction = jnp.clip(invert_cell(left, right, mass), info.eps**2, 1 - info.epsneg)
        density = (1 - fraction) * left + fraction * right
        corners = _extend(rows, cell, fraction)
        cells.append(cell)
        fractions.append(fraction)
    table, cell = _stacked(knots), jnp.stack(cells)
    cell += table.shape[1] * np.arange(len(table), dtype=np.int32)[:, None]
    start, end = (lookup(table.ravel()[side:], cell) for side in (0, 1))
    gap = jnp.minimum(info.eps * jnp.maximum(abs(start), abs(end)), (end - start) / 2)
    x = start + jnp.stack(fractions) * (end - start)
    return jnp.clip(x, start + jnp.where(start == 0, 0, gap), end - gap).T, density


def _stacked(knots: Sequence[Array]) -> Array:
    """Every axis's knots `(d, K)`, padded with its last."""
    most = max(map(len, knots))
    return jnp.stack(
        [own if len(own) == most else jnp.pad(own, (0, most - len(own)), "edge") for own in knots]
    )


def products(sides: Array) -> Array:
    """For each corner, the product over the axes of its side's entry in `(2, d, m)`."""
    sides, dim = settle(sides), sides.shape[1]

    def product(axes: range) -> Array:
        uppers = np.indices((2,) * len(axes)).reshape(len(axes), -1, 1) == 1
        factors = (
            jnp.where(upper, sides[1, axis], sides[0, axis])
            for upper, axis in zip(uppers, axes, strict=True)
        )
        return functools.reduce(jnp.multiply, factors)

    # Two half products take far fewer multiplications than one whole.
    blend = product(range(dim // 2, dim))
    if dim > 1:
        blend = product(range(dim // 2))[:, None] * settle(blend)
    return settle(blend).reshape(2**dim, -1)


def corners_at(shape: tuple[int, ...], cells: Array, sides: Array) -> Corners:
    """The corners of points, from their `cells` `(d, m)` and the weights of those cells' ends."""
    strides = np.cumprod((*shape[1:], 1)[::-1], dtype=np.int32)[::-1]
    offsets = strides @ np.indices((2,) * len(shape), np.int32).reshape(len(shape), -1)
    first = sum(cell * stride for cell, stride in zip(cells, strides, strict=True))
    return Corners(settle(first), offsets, products(sides))


def both_sides(fractions: Array) -> Array:
    """The weights of a cell's two ends, `(2, d, m)`."""
    return jnp.where(SECOND, fractions, 1 - fractions)


def surround(knots: Sequence[Array], x: Array) -> Corners:
    """The corners around points `(m, d)`. Points off the grid get no weight."""
    table, x = _stacked(knots), x.T
    (cells, fractions), outside = (
        jax.vmap(locate)(table, x),
        (x < table[:, :1]) | (x > table[:, -1:]),
    )
    return corners_at(tuple(map(len, knots)), cells, jnp.where(outside, 0, both_sides(fractions)))


def hat_volumes(knots: Sequence[Array]) -> Array:
    """The volume under each node's hat function."""
    return functools.reduce(
        lambda volume, ends: volume[..., None] * settle(hat_areas(ends)), knots, jnp.ones(())
    )


def per_volume(knots: Sequence[Array]) -> Array:
    """The reciprocal of `hat_volumes`, and 0 at nodes that are only padding."""
    volumes = hat_volumes(knots)
    return settle(jnp.where(volumes > 0, 1 / jnp.where(volumes > 0, volumes, 1), 0))


def bin_linearly(shape: tuple[int, ...], corners: Corners, weights: Array) -> Array:
    """Share each weight among its corners: the mass at every node."""
    mass = binned(corners.nodes, corners.blend * weights, int(np.prod(shape)))
    return mass.reshape(shape)
