"""Place knots where a marginal has mass and where it changes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.numerics import dot, log, normal_tails, settle

_REACH = 4.5  # in asinh of standard scores: 45 deviations


def _shifted(rows: Array, step: int) -> Array:
    return jnp.pad(rows, ((0, 0), (1, 1)))[:, 1 + step : rows.shape[1] + 1 + step]


def adaptive_knots(y: Array, weights: Array, size: int) -> Array:
    """`size` knots from 0 to 1 for each row of `Φ(y)`, with `weights` that sum to 1.

    They divide evenly the marginal's square root plus its variation, which draws knots to jumps.
    """
    count = 768 if len(y) == 1 else 192
    mean = dot(y, weights)[:, None]
    std = jnp.sqrt(dot((y - mean) ** 2, weights))[:, None] + 1e-6
    t = settle((y - mean) / std)
    t = jnp.sign(t) * log(abs(t) + jnp.sqrt(t * t + 1))
    bins = jnp.clip((t + _REACH) * (count / 2 / _REACH), 0, count - 1).astype(np.int32)
    mass = jax.vmap(lambda index: jnp.zeros(count, y.dtype).at[index].add(weights))(bins)
    for _ in range(4):
        mass = (_shifted(mass, -1) + 2 * mass + _shifted(mass, 1)) / 4
    root = settle(jnp.sqrt(mass))
    need = root + 3 * jnp.abs(_shifted(root, 1) - _shifted(root, -1))
    need = need / jnp.maximum(need.sum(1, keepdims=True), 1e-9) + 0.12 / count
    need /= need.sum(1, keepdims=True)
    before = settle(jnp.cumsum(need, 1) - need)
    levels = np.linspace(0, 1, size, dtype=y.dtype)[:, None]
    passed = jnp.clip((levels - before[:, None]) / need[:, None], 0, 1).sum(-1)
    knots = normal_tails(mean + std * jnp.sinh(passed * (2 * _REACH / count) - _REACH))[0]
    knots = jnp.where(knots > 1 - 64 * np.finfo(y.dtype).eps, 1, jnp.where(knots < 1e-14, 0, knots))
    return settle(knots.at[:, 0].set(0).at[:, -1].set(1))
