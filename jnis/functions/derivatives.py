"""Derivatives of a user's function where JAX's own fail."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jnis.functions.footprint import most_points
from jnis.functions.integrand import Integrand

DERIVATIVE_ERRORS = (ValueError, TypeError, NotImplementedError)
_UNDERIVABLE = re.compile(r"differentia|gradient|derivative|jvp|vjp|transpos", re.IGNORECASE)


def raise_unless_underivable(error: Exception) -> None:
    """Pass an error on, unless it says that a function has no derivative. Differences stand in."""
    if not (isinstance(error, NotImplementedError) or _UNDERIVABLE.search(str(error))):
        raise error


@jax.custom_jvp
def past_overflow(f: Integrand, x: Array) -> Array:
    """`f.columns(x)`, with no derivative at points where overflow has taken all of the value.

    Far out, `1 / (exp(x) + 1)` is rightly 0, but its derivative is infinity over infinity.
    """
    return f.columns(x)


def _tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [i for i, own in enumerate(changes) if not isinstance(own, SymbolicZero)]

    def at_point(leaves: list[Array], changes: list[Array]) -> tuple[Array, Array]:
        def call(*values: Array) -> Array:
            given = dict(zip(moving, values, strict=True))
            f, x = jax.tree.unflatten(structure, [given.get(*own) for own in enumerate(leaves)])
            return f.layout.flatten(f.at_point(x))

        values, linear = jax.linearize(call, *(leaves[i] for i in moving))
        probe = linear(*(jnp.ones_like(leaves[i]) for i in moving))
        gone = ~(abs(values) > np.finfo(values.dtype).tiny ** 0.5) | jnp.isinf(values)
        lost = (gone & ~jnp.isfinite(probe)).any()
        return values, jnp.where(lost, 0, linear(*(jnp.where(lost, 0, own) for own in changes)))

    def at_row(row: tuple[Array, Array | None]) -> tuple[Array, Array]:
        own: list[Any] = [*changes[:-1], row[1]]
        return at_point([*leaves[:-1], row[0]], [own[i] for i in moving])

    f, x = primals
    rows = x.T, None if isinstance(changes[-1], SymbolicZero) else changes[-1].T
    most = min(most_points(f.program.footprint, f.chunk_size), len(x.T))
    values, slopes = jax.lax.map(at_row, rows, batch_size=most)
    return values.T, slopes.T


past_overflow.defjvp(_tangent, symbolic_zeros=True)
