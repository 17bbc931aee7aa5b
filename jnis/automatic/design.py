"""A design point in the user's terms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.compiling import compiled
from jnis.distributions.base import Distribution

_STEP = 0.05  # in scores: long enough for float32


@compiled
def in_user_units(base: Distribution, z: Array, direction: Array) -> tuple[Array, Array]:
    """The point at scores `z`, and each input's share of the unit vector `direction`.

    With dependent inputs a score belongs to no one input, so the direction is carried to the
    standardized inputs first (Der Kiureghian's γ).
    """
    dim = len(z)
    moves = _STEP * np.concatenate([np.zeros((1, dim)), np.eye(dim), -np.eye(dim)])
    x = base._from_normal(z + moves.astype(z.dtype))
    slopes = (x[1 : dim + 1] - x[dim + 1 :]).T
    slopes /= abs(slopes).max(1, keepdims=True)
    slopes /= jnp.linalg.norm(slopes, axis=1, keepdims=True)
    # An input that does not vary here stands for its own score.
    slopes = jnp.where(jnp.isfinite(slopes).all(1, keepdims=True), slopes, jnp.eye(dim))
    shares = jnp.linalg.solve(slopes.T, direction) ** 2
    shares = jnp.where(jnp.isfinite(shares).all(), shares, direction**2)
    return jnp.where(jnp.isnan(z).any(), jnp.nan, x[0]), shares / shares.sum()
