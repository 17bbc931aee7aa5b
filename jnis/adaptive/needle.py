"""Flag an integrand that is 0 but for a region so small that another like it would be missed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.adaptive.explorer import Pool
from jnis.compiling import jit
from jnis.distributions.box import Box
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status
from jnis.numerics import log_standard_normal

_PLAIN_ROUNDS = 3  # about this many rounds' worth of a pilot's points are spread evenly


@jit
def needle_status(pool: Pool, box: Box) -> Array:
    """`NEEDLE` if the pilot's even points would meet the nonzero region less than once."""
    z, _, shares = pool.flat()
    hit = pool.log_weights.ravel() > -np.inf
    volume = jnp.where(hit, shares * jnp.exp(log_standard_normal(z) - pool.log_proposal.ravel()), 0)
    # The lucky first hit would count for far more than the whole region.
    small = (volume.sum() - volume.max()) * _PLAIN_ROUNDS * pool.z.shape[-1] < 1
    # A pool with hardly any zeros has closed in on a peak, and says little of the region's size.
    return flag(box.is_finite() & small & hit.any() & (hit.mean() < 0.9), Status.NEEDLE)
