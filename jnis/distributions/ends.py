"""The ends of a support, which floats can come only so near to."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jnis.core.types import (
    EitherArray,
    Support,
)
from jnis.distributions.base import Distribution
from jnis.functions.derivatives import DERIVATIVE_ERRORS, raise_unless_underivable

_STEP = 0.6  # of the relative precision: it takes any float to its neighbour
_MARGIN = 100  # the mass beyond the last float may spread over many such steps in log distance


def last_floats(low: EitherArray, high: EitherArray, dtype: DTypeLike) -> tuple[Array, Array]:
    """The outermost floats strictly between `low` and `high`."""
    info = np.finfo(dtype)

    def inwards(end: EitherArray, sign: int) -> Array:
        finite = jnp.clip(jnp.asarray(end, dtype), info.min, info.max)
        return finite + sign * jnp.maximum(_STEP * info.eps * abs(finite), info.tiny)

    first, last = inwards(low, 1), inwards(high, -1)
    return jnp.minimum(first, last), jnp.maximum(first, last)


def interior(x: Array, support: Support) -> Array:
    """`x`, moved off the ends of `support` and kept finite."""
    return jnp.clip(x, *last_floats(*support, x.dtype))


def stuck_shares(
    source: Distribution, x: Array, evaluate: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The share of each point's term that is in doubt because it stands for all mass beyond it.

    Half of Gamma(0.001) lies below the least float. That does no harm to the mean of x, and ruins
    that of log x: what counts is how fast the term still changes. `evaluate` maps points `(m, d)`
    to values `(k, m)` and log weights.
    """
    low, high = lax.stop_gradient(source._support())
    x = lax.stop_gradient(x)
    first, last = last_floats(low, high, x.dtype)
    gaps = jnp.where(x <= first, x - jnp.where(jnp.isinf(low), 2 * (x / 4), low), 0)
    gaps = jnp.where(x >= last, x - jnp.where(jnp.isinf(high), 2 * (x / 4), high), gaps)
    stuck = (gaps != 0).any(1)

    def change() -> Array:
        try:
            (values, _), (moved, log_moved) = jax.jvp(evaluate, (x,), (gaps.astype(x.dtype),))
        except DERIVATIVE_ERRORS as error:
            raise_unless_underivable(error)
            return jnp.ones(len(x), x.dtype)
        relative = abs(jnp.where(values == 0, 0, moved / values)).max(0) + abs(log_moved)
        return lax.stop_gradient(jnp.fmin(_MARGIN * relative, 1)).astype(x.dtype)

    return stuck * lax.cond(stuck.any(), change, lambda: jnp.zeros(len(x), x.dtype))
