"""From random 32-bit words to uniforms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import real_dtype


def inside(u: Array) -> Array:
    """`u` moved strictly inside (0, 1), by no more than rounding."""
    info = np.finfo(u.dtype)
    return jnp.clip(u, info.tiny, 1 - info.epsneg)


def to_uniform(words: Array, low_words: Array) -> Array:
    """Uniforms whose leading bits are `words`. `low_words` supplies the rest in float64."""
    dtype = real_dtype()
    if dtype == np.float32:
        return ((words >> 9).astype(dtype) + 0.5) * 2.0**-23
    return (words.astype(dtype) + ((low_words >> 12).astype(dtype) + 0.5) * 2.0**-20) * 2.0**-32


def mix(words: Array) -> Array:
    """A bijection of 32-bit words in which every output bit depends on every input bit."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def key_words(key: Array) -> Array:
    """The words of a typed key. Words stay as they are."""
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return jnp.asarray(jax.random.key_data(key)) if typed else key


def branch(key: Array, number: int | Array) -> Array:
    """The words of a key of its own for each `number`."""
    word = np.uint32(number) if isinstance(number, int) else number.astype(np.uint32)
    return random_words(jnp.append(key_words(key), word), (2,))


def random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """A hash of the key and each index. It compiles far faster than `jax.random.bits`."""
    # The indices start from 1: with the key 0, an index of 0 would hash to 0.
    words = jnp.arange(1, math.prod(shape) + 1, dtype=np.uint32)
    for word in [*key_words(key)] * 2:
        words = _stirred(words, word)
    return words.reshape(shape)


@jax.jit
def _stirred(words: Array, word: Array) -> Array:
    return mix(words * np.uint32(0x9E3779B9) + word)


def key_from(key: Array, u: Array) -> Array:
    """A key of its own for a chunk of uniforms `(m, d)`, for kernels that need more randomness."""
    words = lax.bitcast_convert_type(u[:64], np.uint32).ravel()
    salted = mix(words + mix(jnp.arange(len(words), dtype=np.uint32)))
    return jax.random.fold_in(key, salted.sum(dtype=np.uint32))
