"""Look up and search sorted tables, for many points at once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def lookup(table: Array | np.ndarray, index: Array | np.ndarray) -> Array:
    """`table[index]` for indices known to be in range, which saves the checks."""
    return jnp.asarray(table).at[index].get(**IN_RANGE)


def search(value_at: Callable[[Array], Array], target: Array, cells: int) -> Array:
    """The last of `cells` cells whose rising `value_at(cell)` is at most `target`, or the first."""
    steps = (cells - 1).bit_length()

    def halve(step: Array, cell: Array) -> Array:
        probe = jnp.minimum(cell + (np.int32(1 << steps >> 1) >> jnp.int32(step)), cells - 1)
        return jnp.where(lax.stop_gradient(value_at(probe)) <= target, probe, cell)

    return lax.fori_loop(0, steps, halve, jnp.zeros(target.shape, np.int32))
