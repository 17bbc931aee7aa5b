"""Call NumPy code from JAX, in either precision."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import DTypeLike

from jnis.core.types import (
    PyTree,
    UserFunction,
)

_NAME = "jnis host call"

# A callback's thread does not see `with jax.enable_x64(True)`, and would round what it is handed.
# So numbers of 64 bits travel as 32-bit words, along a new last axis.


def _words(dtype: DTypeLike) -> int:
    """How many words a number travels as, or 0 if as itself."""
    dtype = np.dtype(dtype)
    return dtype.itemsize // 4 if dtype.itemsize > (8 if dtype.kind == "c" else 4) else 0


def _packed(array: Array) -> Array:
    if not _words(array.dtype):
        return array
    if array.dtype.kind == "c":
        return jnp.concatenate([_packed(array.real), _packed(array.imag)], -1)
    return lax.bitcast_convert_type(array, np.uint32)


def _unpacked(words: Array, like: PyTree) -> Array:
    if not _words(like.dtype):
        return words
    if like.dtype.kind == "c":
        parts = (lax.bitcast_convert_type(part, np.float64) for part in jnp.split(words, 2, -1))
        return lax.complex(*parts)
    return lax.bitcast_convert_type(words, like.dtype)


def _no_gradient(*_: object) -> NoReturn:
    raise ValueError("A NumPy or SciPy function has no gradient. Write it with jax.numpy.")


def host_callback(function: UserFunction, output: PyTree, *arrays: Array) -> PyTree:
    """`jax.pure_callback`. Under `vmap`, every array gains a leading axis, perhaps of length 1."""
    dtypes = [array.dtype for array in arrays]

    def on_host(*packed: Array) -> PyTree:
        given = [
            np.ascontiguousarray(array).view(dtype)[..., 0] if _words(dtype) else np.asarray(array)
            for array, dtype in zip(packed, dtypes, strict=True)
        ]
        return jax.tree.map(pack, function(*given), output)

    def pack(array: np.ndarray, like: PyTree) -> np.ndarray:
        array = np.asarray(array, like.dtype)
        return array[..., None].copy().view(np.uint32) if _words(like.dtype) else array

    def packed_shape(like: PyTree) -> jax.ShapeDtypeStruct:
        words = _words(like.dtype)
        return jax.ShapeDtypeStruct((*like.shape, words), np.uint32) if words else like

    @jax.custom_jvp
    def call(*arrays: Array) -> PyTree:
        run = functools.partial(jax.pure_callback, vmap_method="expand_dims")
        result = run(on_host, jax.tree.map(packed_shape, output), *map(_packed, arrays))
        return jax.tree.map(_unpacked, result, output)

    call.defjvp(_no_gradient)
    return checkpoint_name(call(*arrays), _NAME)


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, run again on a gradient's way back to keep memory flat. Host calls are kept."""
    policy = jax.checkpoint_policies.save_only_these_names(_NAME)
    return jax.checkpoint(function, prevent_cse=False, policy=policy)
