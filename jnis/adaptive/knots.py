"""Place knots where a marginal has mass and where it changes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.numerics import dot, log, normal_tails, settle

_BINS = 192
_REACH = 4.5  # in asinh of standard scores: 45 deviations


def adaptive_knots(y: Array, weights: Array, size: int) -> Array:
    """`size` knots from 0 to 1 for each row of `Φ(y)`, with `weights` that sum to 1.

    They divide evenly the marginal's square root plus its variation, which draws knots to jumps.
    """
    mean = dot(y, weights)[:, None]
    std = jnp.sqrt(dot((y - mean) ** 2, weights))[:, None] + 1e-6
    t = settle((y - mean) / std)
    t = jnp.sign(t) * log(abs(t) + jnp.sqrt(t * t + 1))
    bins = jnp.clip((t + _REACH) * (_BINS / 2 / _REACH), 0, _BINS - 1).astype(np.int32)
    mass = jax.vmap(lambda index: jnp.zeros(_BINS, y.dtype).at[index].add(weights))(bins)
    gaps = np.arange(_BINS)[:, None] - np.arange(_BINS)
    blur = np.exp(-0.5 * (gaps / 1.5) ** 2).astype(y.dtype)
    root = jnp.sqrt(dot(mass, blur / blur.sum(0)))
    slope = np.sign(gaps) * (abs(gaps) == 1) * (np.arange(_BINS) % (_BINS - 1) > 0)
    need = root + 3 * jnp.abs(dot(root, slope.astype(y.dtype)))
    need = need / jnp.maximum(need.sum(1, keepdims=True), 1e-9) + 0.12 / _BINS
    need /= need.sum(1, keepdims=True)
    before = dot(need, (gaps < 0).astype(y.dtype))
    levels = np.linspace(0, 1, size, dtype=y.dtype)[:, None]
    passed = jnp.clip((levels - before[:, None]) / need[:, None], 0, 1).sum(-1)
    knots = normal_tails(mean + std * jnp.sinh(passed * (2 * _REACH / _BINS) - _REACH))[0]
    knots = jnp.where(knots > 1 - 64 * np.finfo(y.dtype).eps, 1, jnp.where(knots < 1e-14, 0, knots))
    return settle(knots.at[:, 0].set(0).at[:, -1].set(1))
