"""Normals at the local maxima of the first round, which later rounds visit in turn.

The foot of a narrow mode is far too low to have weight beside a broad one. It is still higher than
the points around it, and a closer look there finds points heavy enough to draw a cluster.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.normals import Frames
from jnis.numerics import LOG_ROOT_2PI, dot, normal_tails

COUNT = 6
MAX_DIM = 12  # beyond this, every point is far from every other
_HIGHEST = 128


def place_scouts(z: Array, log_heights: Array) -> Frames:
    """At those of the highest plain points `(d, m)` that are furthest from any higher one."""
    dim, size = z.shape
    heights, order = lax.top_k(log_heights.astype(np.float32), min(_HIGHEST, size // 4))
    u = normal_tails(z[:, order])[0]
    squares = (u * u).sum(0)
    gaps = squares[:, None] + squares - 2 * dot(u.T, u)
    alone = jnp.where(np.tri(len(order), k=-1, dtype=bool), gaps, np.inf).min(1)
    chosen = lax.top_k(jnp.where(heights > -np.inf, alone, -1).astype(np.float32), COUNT)[1]
    centres = z[:, order[chosen]].T
    # Each covers the ball that holds one point of the round.
    radius = (math.gamma(dim / 2 + 1) / size) ** (1 / dim) / math.sqrt(math.pi)
    stretch = jnp.exp(jnp.minimum(centres**2 / 2, 9) + LOG_ROOT_2PI)
    return Frames.diagonal(centres, jnp.minimum(radius / math.sqrt(dim) * stretch, 1))
