"""Flag an integrand that is 0 but for a region so small that another like it would be missed."""

import numpy as np
from jax import Array

from jnis.arrays import fetch, xp
from jnis.automatic.pool import Pool
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status
from jnis.numerics import log_standard_normal

_PLAIN_ROUNDS = 3  # about this many rounds' worth of a pilot's points are spread evenly


def needle(pool: Pool, base: Distribution) -> Array:
    """`NEEDLE` if `f` is 0 but for a region that the pilot's even points meet less than once."""
    if not isinstance(base, Box):
        return xp.int32(0)
    z, _, log_scale = pool.points()
    hit = pool.flat(pool.log_weights) > -np.inf
    volume = xp.where(hit, xp.exp(log_standard_normal(z) + log_scale), 0)
    # The lucky first hit would count for far more than the whole region.
    small = (volume.sum() - volume.max(initial=0)) * _PLAIN_ROUNDS * pool.z.shape[-1] < 1
    # A proposal that meets hardly any zeros has closed in on a peak, which may be of any size.
    zeros = (pool.log_weights[0] == -np.inf).mean() > 0.2
    # Rounds that met nothing count too: a node of the cells may yet fall on the region.
    searched = (pool.z != 0).any()
    return flag(fetch(base.is_finite()) & small & searched & zeros, Status.NEEDLE)
