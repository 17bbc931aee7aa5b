"""Sum weights by cell, with the same rounding in every run.

An accelerator adds to one entry in no fixed order, and a pilot would amplify that rounding into
other points. So only a CPU takes a scatter-add.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.compiling import on_cpu
from jnis.core.tables import IN_RANGE


def binned_by_row(cells: Array, weights: Array, count: int) -> Array:
    """For each row of `cells` `(..., r, m)`, the sums `(r, count)` of its `weights` by cell."""
    rows = cells.shape[-2]
    if on_cpu():
        firsts = count * np.arange(rows, dtype=np.int32)[:, None]
        return binned(cells + firsts, weights, count * rows).reshape(rows, count)
    each = jnp.where(cells[..., None, :] == np.arange(count)[:, None], weights[..., None, :], 0)
    return each.sum((*range(cells.ndim - 2), -1))


def binned(cells: Array, weights: Array, count: int) -> Array:
    """The sum of the `weights` in each of so many `cells`."""
    zeros = jnp.zeros(count, weights.dtype)
    if on_cpu():
        return zeros.at[cells].add(weights, **IN_RANGE)
    order = jnp.argsort(cells.ravel())
    cells, weights = (
        own.ravel().at[order].get(unique_indices=True)
        for own in jnp.broadcast_arrays(cells, weights)
    )

    def joined(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0], b[1] + jnp.where(a[0] == b[0], a[1], 0)

    sums = lax.associative_scan(joined, (cells, weights))[1]
    last = jnp.append(cells[1:] != cells[:-1], True)
    places = jnp.where(last, cells, count + np.arange(len(cells), dtype=np.int32))
    return zeros.at[places].set(sums, mode="drop", unique_indices=True)
