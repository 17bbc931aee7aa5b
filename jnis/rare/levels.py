"""Approach an event through levels of its margin that fall to 0 round by round."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.settings import ELITE
from jnis.core.numerics import total
from jnis.rare.settings import LEAST_HITS


def lowered(margins: Array, log_weights: Array, level: Array) -> tuple[Array, Array]:
    """The next level, and the log weights of the points below it.

    It is the elite's worst margin, or the next value below that if most of the round ties with it.
    """
    margins = jnp.where(jnp.isfinite(log_weights) & ~jnp.isnan(margins), margins, np.inf)
    count = total((log_weights > -np.inf).astype(level.dtype))
    elite = lax.sort(margins, is_stable=False)[(ELITE * count).astype(np.int32)]
    below = jnp.where(margins < elite, margins, -np.inf).max()
    as_good, failing = total(1.0 * jnp.stack([margins <= elite, margins <= 0]))
    tied = as_good > 0.6 * count
    chosen = jnp.clip(jnp.where(tied & (below > -np.inf), below, elite), 0, level)
    chosen = jnp.where(tied & (below == -np.inf) & (elite > 0), level, chosen)
    # A thin event never holds a whole elite, and counts as reached once the level stalls.
    chosen = jnp.where((chosen > 0.7 * level) & (failing >= LEAST_HITS), 0, chosen)
    return chosen, jnp.where((margins <= chosen) & (chosen < np.inf), log_weights, -np.inf)
