"""The part of the integral that lies beyond a fitted polygon's ends.

Only the small defensive share reaches it, so the final stage usually sees none of it, and its own
error bar cannot show the loss. The pilot's outermost points tell its size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.numerics import largest
from jnis.core.types import Support

_OUTERMOST = 5


def overhang(points: Array, terms: Array, live: Array, ends: Support, reach: Support) -> Array:
    """For each row of the pilot's `terms` `(k, m)`, the mean term expected beyond the polygon.

    `ends` are the polygon's corners, and `reach` those of the whole proposal.

    Beyond the last `live` point lies about as much mass as one point has. That is taken to thin
    out exponentially, as the outermost points do, so at a jump nothing is left at the polygon's
    end.
    """
    count = min(_OUTERMOST, len(points))
    (low, high), (lowest, highest) = ends, reach

    def beyond(x: Array, end: Array, limit: Array) -> Array:
        # Depths from the outermost point keep their order in float32, whose `top_k` is fast.
        top, bottom = jnp.where(live, x, -np.inf).max(), jnp.where(live, x, np.inf).min()
        depths = jnp.where(live, (top - x) / jnp.where(top > bottom, top - bottom, 1), np.inf)
        order = largest(-depths, count)
        known = live[order]
        inner = jnp.where(known, x[order], np.inf).min()
        scale = jnp.where(known, x[order] - inner, 0).sum() / jnp.maximum(known.sum() - 1, 1)
        left = jnp.exp((x[order[0]] - end) / scale) - jnp.exp((x[order[0]] - limit) / scale)
        return jnp.where(known[0] & (scale > 0) & (end < limit), left, 0) * abs(terms[:, order[0]])

    sides = (jnp.concatenate([a, -b]) for a, b in ((points.T,) * 2, (high, low), (highest, lowest)))
    return jax.vmap(beyond)(*sides).sum(0) / len(points)
