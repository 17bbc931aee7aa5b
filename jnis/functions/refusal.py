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


@jax.custom_jvp
def _voided(tree: PyTree, leaves: list[Array]) -> PyTree:
    return tree


def _void(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    void = sum(jnp.nan * own.sum() for own in tangents[1] if not isinstance(own, SymbolicZero))

    def tangent(value: Array, own: Any) -> Array:
        return (jnp.zeros_like(value) if isinstance(own, SymbolicZero) else own) + void

    return primals[0], jax.tree.map(tangent, primals[0], tangents[0])


_voided.defjvp(_void, symbolic_zeros=True)


def with_no_slope_in(tree: PyTree, leaves: list[Array]) -> PyTree:
    """`tree`, whose derivative in any of the `leaves` is NaN."""
    return _voided(tree, leaves) if leaves else tree
