"""Share points out among the parts of a mixture."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.numerics import dot, total, with_first_row
from jnis.core.tables import lookup


def choose(weights: Array, u: Array) -> tuple[Array, Array]:
    """Pick a part with the first uniform of each point, and stretch what is left of that to (0, 1).

    Spending no other coordinate on the choice keeps Sobol points even. `weights` sum to 1.
    """
    starts = dot(weights, np.triu(np.ones((len(weights),) * 2, u.dtype), 1))
    # Rounding must not leave a sliver to an unused part at the end.
    later = dot(weights, np.tri(len(weights), dtype=u.dtype)) > 0
    starts = jnp.where(later, starts, np.inf)
    index = total(1.0 * (u[0] >= starts[1:, None]), 0).astype(np.int32)
    rest, least = (u[0] - lookup(starts, index)) / lookup(weights, index), np.finfo(u.dtype).epsneg
    return index, with_first_row(jnp.clip(rest, least, 1 - least), u)
