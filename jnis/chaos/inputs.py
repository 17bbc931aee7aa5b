"""Which variables suit the inputs of a problem."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.chaos.basis import Variables
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.distributions.copula import is_marginal
from jnis.distributions.elementary import Uniform
from jnis.distributions.independent import Constant, Independent
from jnis.distributions.normal import Normal


def bounded_axes(base: Distribution) -> Array:
    """Those that are smoother in their uniforms than in their scores."""
    if isinstance(base, Box):
        return jnp.ones(base.dim, bool)
    return jnp.isfinite(jnp.stack(base._support())).all(0)


def _is_curved(base: Distribution) -> bool:
    if isinstance(base, Independent):
        return any(map(_is_curved, base.parts))
    return not isinstance(getattr(base, "base", base), Normal | Uniform | Constant | Box)


def has_own_polynomials(base: Distribution) -> bool:
    """Whether those of the inputs themselves are orthogonal, and are not those of their scores."""
    return _is_curved(base) and is_marginal(base) and bool(base._continuous().any())


def of_inputs(base: Distribution, on_grid: Array, x: Array, usual: Variables) -> Variables:
    """The inputs `x` themselves, but for those with atoms, whose means the grid would miss."""
    continuous = np.asarray(base._continuous())[:, None]
    return Variables(
        *(jnp.where(continuous, *own) for own in zip((on_grid, x), usual, strict=True))
    )
