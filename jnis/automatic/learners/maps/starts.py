"""Where a wave's climbs start."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners.maps.waves import Known
from jnis.core.numerics import dot, normal_score, total
from jnis.points.bits import mix, random_words, to_uniform


def at_random(known: Known, seed: Array, number: Array, count: int, proper: Array) -> Array:
    """Points `(d, count)` from the prior, or if that is not `proper` spread as the modes are."""
    means, weights = known.frames.mean, jnp.exp(known.log_weights)
    centre = dot(weights, means)
    spread = jnp.maximum(jnp.sqrt(dot(weights, (means - centre) ** 2)), 1)
    words = random_words(jnp.append(seed, number.astype(seed.dtype)), (len(centre), count))
    u = to_uniform(words, mix(words))
    z = normal_score(u, 1 - u)
    return jnp.where(proper, z, centre[:, None] + spread[:, None] * z)


def promise(known: Known, z: Array, heights: Array, slopes: Array) -> Array:
    """A score for starts `(d, m)` that is higher if they may lead to a new mode.

    Half of the starts compete by their height. A narrow mode is low everywhere but at its top, so
    the others compete by how far their slope points away from every known mode.
    """
    ways, turned = -known.frames.whiten(z), dot(known.frames.root.mT, slopes)
    along, way, steepness = (jnp.stack([ways * turned, ways**2, turned**2])).sum(2)
    cosines = jnp.where(
        known.log_weights[:, None] > -np.inf, along * lax.rsqrt(way * steepness), -1
    )
    by_height = np.arange(len(heights)) % 2 == 1
    scores = jnp.where(by_height, heights, -cosines.max(0))
    return jnp.where(jnp.isfinite(scores + heights + total(slopes, 0)), scores, -np.inf)
