"""Place knots where a marginal has mass and where it changes."""

import numpy as np
from jax import Array

from jnis.arrays import bin_sum, xp
from jnis.numerics import dot, log, normal_tails, settle

_BINS = 192
_REACH = 4.5  # in asinh of standard scores: 45 deviations


def _shifted(rows: Array, step: int) -> Array:
    return xp.pad(rows, ((0, 0), (1, 1)))[:, 1 + step : rows.shape[1] + 1 + step]


def adaptive_knots(y: Array, weights: Array, size: int) -> Array:
    """`size` knots from 0 to 1 for each row of `Φ(y)`, with `weights` that sum to 1.

    They divide evenly the marginal's square root plus its variation, which draws knots to jumps.
    """
    count = _BINS
    mean = dot(y, weights)[:, None]
    std = xp.sqrt(dot((y - mean) ** 2, weights))[:, None] + 1e-6
    t = settle((y - mean) / std)
    t = xp.sign(t) * log(abs(t) + xp.sqrt(t * t + 1))
    bins = xp.clip((t + _REACH) * (count / 2 / _REACH), 0, count - 1).astype(np.int32)
    bins += count * np.arange(len(y), dtype=np.int32)[:, None]
    mass = bin_sum(bins, xp.broadcast_to(weights, y.shape), len(y) * count).reshape(-1, count)
    for _ in range(4):
        mass = (_shifted(mass, -1) + 2 * mass + _shifted(mass, 1)) / 4
    root = settle(xp.sqrt(mass))
    need = root + 3 * xp.abs(_shifted(root, 1) - _shifted(root, -1))
    need = need / xp.maximum(need.sum(1, keepdims=True), 1e-9) + 0.12 / count
    need /= need.sum(1, keepdims=True)
    before = settle(xp.cumsum(need, 1) - need)
    levels = np.linspace(0, 1, size, dtype=y.dtype)[:, None]
    passed = xp.clip((levels - before[:, None]) / need[:, None], 0, 1).sum(-1)
    knots = normal_tails(mean + std * xp.sinh(passed * (2 * _REACH / count) - _REACH))[0]
    knots = xp.where(knots > 1 - 64 * np.finfo(y.dtype).eps, 1, xp.where(knots < 1e-14, 0, knots))
    return settle(xp.where((levels.T == 0) | (levels.T == 1), levels.T, knots))
