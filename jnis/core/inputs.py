"""Convert and check what users pass in. This is the one place that decides precision."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.types import (
    Boolean,
    Numbers,
    PyTree,
)

Function = TypeVar("Function", bound=Callable[..., Any])


def lenient(function: Function) -> Function:
    """`function` under JAX's usual rules, whatever strict modes its caller has set.

    jnis computes with NaN and infinity on purpose, and flags those that reach a result.
    """

    @functools.wraps(function)
    def call(*args: PyTree, **named: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            return function(*args, **named)

    return cast(Function, call)


def real_dtype() -> np.dtype:
    """The working precision: float64 when JAX has it enabled, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(tree: PyTree) -> bool:
    """Whether any part of `tree` is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def refuse_masked(value: object, name: str) -> None:
    """JAX has no masks, and would compute with the numbers under them."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.isMA(part) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"`{name}` has masked entries, and JAX would read the numbers under the mask. Drop "
            "them with `.compressed()`, or use `.filled(np.nan)` and jax.numpy's `nansum`."
        )


def as_real(value: Any, name: str) -> Any:
    """An array-like in working precision: a NumPy array unless it holds traced values.

    Staying in NumPy keeps constants checkable inside `jit`, and costs no compilation.
    """
    refuse_masked(value, name)
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if value is None or array.dtype.kind in "cUSMm":
            raise TypeError(f"got {'None' if value is None else array.dtype}")
        return array.astype(real_dtype())
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be real numbers in a regular array: {error}") from None


def require(test: Callable[..., Boolean | np.ndarray], message: str, *values: PyTree) -> None:
    """Raise `message` unless `test(*values)` holds everywhere. Traced values cannot be checked."""
    if not is_traced(values) and not np.all(test(*map(np.asarray, values))):
        raise ValueError(message)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A static whole number. A float such as 1e6 counts."""
    if is_traced(value):
        raise TypeError(f"`{name}` sets array sizes and cannot be traced; pass a Python int.")
    try:
        whole = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a whole number, got {value!r}.") from None
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, got {count}.")
    return count


def as_key(key: Any) -> Array:
    """A typed JAX key from a key of either style, or from an int."""
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None:
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
            if shape == ():
                return key
        elif shape == () and jnp.issubdtype(dtype, jnp.integer):
            return jax.random.key(key)
        elif shape in ((2,), (4,)) and dtype == np.uint32:
            return jax.random.wrap_key_data(key, impl="threefry2x32" if len(key) == 2 else "rbg")
    raise TypeError(f"`key` must be one JAX key or an int, got {key!r}. Use vmap for many keys.")


def as_points(x: Numbers, dim: int, name: str) -> Array:
    """Points of shape `(..., dim)`. In one dimension the last axis may be left out."""
    x = jnp.asarray(x, real_dtype()) if isinstance(x, Array) else jnp.asarray(as_real(x, name))
    if x.shape[-1:] == (dim,):
        return x
    if dim == 1:
        return x[..., None]
    raise ValueError(f"`{name}` must have shape (..., {dim}), got {x.shape}.")


def as_bounds(bounds: Numbers, dim: int | None = None, ordered: bool = True) -> tuple[Any, Any]:
    """`d` pairs `(lo, hi)`, or one bare pair, as two arrays of shape `(d,)`."""
    pairs = as_real(bounds, "bounds")
    if pairs.shape == (2,):
        pairs = pairs[None].repeat(dim or 1, axis=0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or dim not in (None, len(pairs)):
        raise ValueError(
            f"`bounds` must be {dim or 'd'} pairs (lo, hi), one per axis; got shape {pairs.shape}."
        )
    require(lambda b: ~np.isnan(b), "`bounds` holds a NaN; use inf for an open end.", pairs)
    if ordered:
        require(lambda b: b[:, 0] < b[:, 1], "`bounds` must have lo < hi on every axis.", pairs)
    return pairs[:, 0], pairs[:, 1]
