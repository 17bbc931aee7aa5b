"""The part of the integral that lies beyond a fitted polygon's ends.

Only the small defensive share reaches it, so the final stage usually sees none of it, and its own
error bar cannot show the loss. The pilot's outermost points tell its size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.distributions.base import Distribution
from jnis.distributions.mixture import Mixture

_OUTERMOST = 5


def _ends(proposal: Distribution) -> tuple[Array, Array]:
    """The ends of the polygons that lead `proposal`, or that lead each of its components."""
    assert isinstance(proposal, Mixture)
    first = proposal.components[0]
    if not isinstance(first, Mixture):
        return first._support()
    lows, highs = zip(*map(_ends, proposal.components), strict=True)
    return jnp.stack(lows).min(0), jnp.stack(highs).max(0)


def overhang(points: Array, terms: Array, live: Array, proposal: Distribution) -> Array:
    """For each row of the pilot's `terms` `(k, m)`, the mean term expected beyond the polygon.

    Beyond the last `live` point lies about one more point's worth. That is taken to thin out
    exponentially, as the outermost points do, so at a jump nothing is left at the polygon's end.
    """
    count = min(_OUTERMOST, len(points))
    (low, high), (lowest, highest) = _ends(proposal), proposal._support()

    def beyond(x: Array, end: Array, limit: Array) -> Array:
        order = lax.top_k(jnp.where(live, x - end, -np.inf).astype(np.float32), count)[1]
        known = live[order]
        inner = jnp.where(known, x[order], np.inf).min()
        scale = jnp.where(known, x[order] - inner, 0).sum() / jnp.maximum(known.sum() - 1, 1)
        left = jnp.exp((x[order[0]] - end) / scale) - jnp.exp((x[order[0]] - limit) / scale)
        return jnp.where(known[0] & (scale > 0) & (end < limit), left, 0) * abs(terms[:, order[0]])

    sides = (jnp.concatenate([a, -b]) for a, b in ((points.T,) * 2, (high, low), (highest, lowest)))
    return jax.vmap(beyond)(*sides).sum(0) / len(points)
