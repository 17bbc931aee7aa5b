"""A design point in the user's terms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.settings import MOST_DENSE
from jnis.core.compiling import step

_STEP = 0.05  # in scores: long enough for float32


def in_user_units(evaluator: Evaluator, z: Array, direction: Array) -> tuple[Array, Array]:
    """The point at scores `z`, and each input's share of the unit vector `direction`."""
    if len(z) > MOST_DENSE:
        return _of_independent(direction, evaluator.place(_column(z)).x)
    spreads = evaluator.objective.base._spreads()
    return _shares(z, direction, evaluator.place(_around(z)).x, spreads)


_column = step(once=True)(lambda z: z[:, None])
_of_independent = step(once=True)(lambda direction, x: (x[:, 0], direction**2))


@step(once=True)
def _around(z: Array) -> Array:
    eye = _STEP * np.eye(len(z), dtype=z.dtype)
    return z[:, None] + np.hstack([0 * eye[:, :1], eye, -eye])


@step(once=True)
def _shares(z: Array, direction: Array, x: Array, spreads: Array | None) -> tuple[Array, Array]:
    """With dependent inputs a score belongs to no one input, so the direction is carried to the
    standardized inputs first (Der Kiureghian's γ)."""
    dim = len(z)
    slopes = x[:, 1 : dim + 1] - x[:, dim + 1 :]
    if spreads is None:
        slopes /= abs(slopes).max(1, keepdims=True)
        spreads = jnp.linalg.norm(slopes, axis=1)
    slopes /= spreads.reshape(-1, 1)
    # An input that does not vary here stands for its own score.
    slopes = jnp.where(
        jnp.isfinite(slopes).all(1, keepdims=True), slopes, np.eye(dim, dtype=z.dtype)
    )
    shares = jnp.linalg.solve(slopes.T, direction) ** 2
    shares = jnp.where(jnp.isfinite(shares).all(), shares, direction**2)
    return jnp.where(jnp.isnan(z).any(), np.nan, x[:, 0]), shares / shares.sum()
