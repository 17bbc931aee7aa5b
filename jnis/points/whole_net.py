"""One Sobol net with a linear scramble (Matoušek, 1998), drawn in consecutive rows.

A linear scramble has the variance of a nested one. On a smooth integrand a few of its draws hold
most of that, so its usual error is far smaller.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.points.bits import mix, random_words, to_uniform
from jnis.points.digital_net import BITS, direction_numbers, reversed_bits


def _combined(index: Array | np.ndarray, words: Array) -> Array:
    """The XOR of each axis's `words` `(..., d, b)` at the set bits of each `index` `(d, m)`."""
    bits = index[..., None] >> np.arange(words.shape[-1], dtype=np.uint32) & 1
    return lax.reduce(bits * words[..., None, :], np.uint32(0), lax.bitwise_xor, (words.ndim,))


def scrambles(key: Array, count: int, dim: int) -> Array:
    """For each of so many random nets, its direction numbers and its shift: `(d, BITS + 1)`."""
    words = random_words(key, (count, dim, BITS + 1))
    # Each digit is added to a random choice of the later ones.
    columns = (words[..., :BITS] | 1) << np.arange(BITS, dtype=np.uint32)
    directions = reversed_bits(_combined(direction_numbers(dim), columns))
    return jnp.concatenate([directions, words[..., BITS:]], -1)


def rows(net: Array, firsts: Array, capacity: int) -> Array:
    """The points from each of the indices `firsts` on, as `(d, rows, capacity)`.

    Only the first 2^k points of a row are right, where 2^k divides its first index.
    """
    starts = _combined(firsts.astype(np.uint32)[None], net[:, :BITS]) ^ net[:, BITS:]
    steps = _combined(np.arange(capacity, dtype=np.uint32)[None], net[:, : capacity.bit_length()])
    words = starts[..., None] ^ steps[:, None]
    return to_uniform(words, mix(words))
