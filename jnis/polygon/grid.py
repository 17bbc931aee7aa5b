"""Kernels of the full grid: heights at every combination of the axes' knots.

The corners around a point are an array axis, the first, and the points are the last.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.polygon.inversion import cumulative, hat_areas, invert_cell, lookup, search

Corners = tuple[Array, Array]  # flat indices and blend weights, each (2**k, m)


def _origin(x: Array) -> Corners:
    return jnp.zeros((1, len(x)), np.int32), jnp.ones((1, len(x)), x.dtype)


def _extend(corners: Corners, size: int, cell: Array, fraction: Array) -> Corners:
    """The corners on one more axis, which has `size` knots."""
    index, blend = corners
    side = np.arange(2, dtype=np.int32)[:, None, None]
    index = index * size + cell + side
    blend = blend * jnp.where(side, fraction, 1 - fraction)
    return index.reshape(-1, len(cell)), blend.reshape(-1, len(cell))


def _blend(table: Array, index: Array, blend: Array) -> Array:
    terms = lookup(table.ravel(), index) * blend
    if len(terms) > 8:
        return terms.sum(0)
    # XLA fuses a short chain of additions with its gathers, but not a reduction.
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
        rows, blend = corners[0] * len(ends), corners[1]

        def at(cell: Array, table: Array = area, rows: Array = rows, blend: Array = blend) -> Array:
            return _blend(table, rows + cell, blend)

        target = u[:, axis] * at(jnp.int32(len(ends) - 1))
        cell = search(at, target, len(ends) - 1)
        left, right = at(cell, heights), at(cell + 1, heights)
        start, end = lookup(ends, cell), lookup(ends, cell + 1)
        mass = (target - at(cell)) / jnp.maximum(end - start, info.tiny)
        fraction = jnp.clip(invert_cell(left, right, mass), info.eps**2, 1 - info.epsneg)
        gap = jnp.minimum(info.eps * jnp.maximum(abs(start), abs(end)), (end - start) / 2)
        near = jnp.where(start == 0, 0, gap)
        columns.append(jnp.clip(start + fraction * (end - start), start + near, end - gap))
        density = left + fraction * (right - left)
        corners = _extend(corners, len(ends), cell, fraction)
    return jnp.stack(columns, axis=1), density


def surround(knots: Sequence[Array], x: Array, cells: Sequence[Array] | None = None) -> Corners:
    """The corners around points `(m, d)`. Points off the grid get no weight."""
    corners, outside = _origin(x), jnp.zeros(len(x), bool)
    for axis, ends in enumerate(knots):
        at = x[:, axis]
        if cells is None:
            # Knots that repeat the last one are padding, and hold no cell.
            starts = jnp.where(ends < ends[-1], ends, jnp.inf)
            cell = search(lambda cell, s=starts: lookup(s, cell), at, len(ends) - 1)  # type: ignore[misc]
        else:
            cell = cells[axis]
        start, end = lookup(ends, cell), lookup(ends, cell + 1)
        fraction = (jnp.clip(at, start, end) - start) / jnp.where(end > start, end - start, 1)
        outside |= (at < ends[0]) | (at > ends[-1])
        corners = _extend(corners, len(ends), cell, fraction)
    return corners[0], jnp.where(outside, 0, corners[1])


def interpolate(heights: Array, corners: Corners) -> Array:
    """The linear blend of `heights` at the points that `corners` surround."""
    return _blend(heights, *corners)


def node_volumes(knots: Sequence[Array]) -> Array:
    """The volume under each node's hat function; 1 for nodes that are only padding."""
    volume = jnp.ones((), knots[0].dtype)
    for ends in knots:
        areas = hat_areas(ends)
        volume = volume[..., None] * jnp.where(areas > 0, areas, 1)
    return volume


def bin_linearly(knots: Sequence[Array], corners: Corners, weights: Array) -> Array:
    """Share each weight among its corners: the mass at every node."""
    shape = tuple(map(len, knots))
    index, blend = corners
    mass = jnp.zeros(np.prod(shape), weights.dtype)
    mass = mass.at[index.ravel()].add((blend * weights).ravel(), mode="promise_in_bounds")
    return mass.reshape(shape)
