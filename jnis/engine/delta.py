"""The error of a function of an estimate, by the delta method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jnis.core.compiling import compiled
from jnis.core.numerics import dot
from jnis.core.types import PyTree
from jnis.engine.errors import combined
from jnis.functions.integrand import Layout


@compiled
def carried(
    function: Callable[[PyTree], PyTree], value: PyTree, parts: dict[str, PyTree], contrasts: PyTree
) -> tuple[PyTree, dict[str, PyTree], PyTree]:
    """The function's value, the parts of its error bar, and its contrasts.

    The contrasts carry the correlations of the sampling errors. All else is taken as independent.
    """
    result = jax.tree.map(lambda own: 1.0 * jnp.asarray(own), function(value))
    before, after = Layout.of(value), Layout.of(result)

    def flat(columns: Array) -> Array:
        return after.flatten(function(before.restore(columns)))

    slopes = lax.stop_gradient(jax.jacobian(flat)(lax.stop_gradient(before.flatten(value))))
    contrasts = jax.vmap(before.flatten)(contrasts)

    def moved(errors: PyTree) -> Array:
        """By errors that are independent. That of a complex value may lie in either direction."""
        own = jnp.tile(before.flatten(errors)[: before.size], 1 + before.is_complex)
        return combined(abs(slopes * own).T)

    seen = before.restore(combined(abs(lax.stop_gradient(contrasts))), is_error=True)
    # A floor on the sampling error has no contrast.
    beyond = jax.tree.map(
        lambda own, seen: own * jnp.sqrt(jnp.where(seen < 0.999 * own, 1 - (seen / own) ** 2, 0)),
        parts["sampling"],
        seen,
    )
    new, contrasts = {name: moved(own) for name, own in parts.items()}, dot(contrasts, slopes.T)
    new["sampling"] = combined(jnp.vstack([abs(lax.stop_gradient(contrasts)), moved(beyond)]))
    errors = {name: after.restore(own, is_error=True) for name, own in new.items()}
    return result, errors, after.restore(contrasts)
