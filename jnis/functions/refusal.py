"""Refuse a gradient that would otherwise be silently wrong."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jnis.core.types import (
    PyTree,
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(message: str, leaves: list[Array]) -> Array:
    return jnp.zeros(())


def _refuse(message: str, primals: PyTree, tangents: PyTree) -> Any:
    if any(not isinstance(tangent, SymbolicZero) for tangent in tangents[0]):
        raise NotImplementedError(message)
    return jnp.zeros(()), jnp.zeros(())


_guard.defjvp(_refuse, symbolic_zeros=True)


def zero_unless_differentiated(tree: PyTree, message: str) -> Array:
    """0, to be added to a result. Differentiating anything in `tree` raises `message`."""
    return _guard(
        message, [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    )
