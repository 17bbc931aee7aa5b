"""The Sobol sequence, with a linear matrix scramble and a digital shift.

Direction numbers: S. Joe and F. Y. Kuo, "Constructing Sobol sequences with better two-dimensional
projections", SIAM J. Sci. Comput. 30 (2008). Their licence is in `joe_kuo.LICENSE`.
"""

import functools
from importlib import resources

import numpy as np
from jax import Array, lax

from jnis.arrays import hosted, xp
from jnis.points.bits import to_uniform

MAX_DIM = 4096
BITS = 32
WORDS = BITS + 2  # random words per axis: the matrix's columns, the shift and the trailing digits


@functools.lru_cache(maxsize=16)
def direction_numbers(dim: int) -> np.ndarray:
    """Shape `(dim, 32)`. Point i is the XOR of the columns at i's set bits (Gray code order)."""
    if dim > MAX_DIM:
        raise ValueError(
            f"Sobol points have at most {MAX_DIM} dimensions, got {dim}. "
            'Pass points="latin_hypercube" or points="iid".'
        )
    with resources.files(__package__).joinpath("joe_kuo.npz").open("rb") as file:
        table = dict(np.load(file))
    numbers = np.ones((dim, BITS), np.uint64)
    for axis in range(1, dim):
        polynomial = int(table["polynomials"][axis])
        degree = polynomial.bit_length() - 1
        row = table["initial"][axis, :degree].tolist()
        lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        while len(row) < BITS:
            row.append(functools.reduce(int.__xor__, (row[-k] << k for k in lags), row[-degree]))
        numbers[axis] = row
    numbers <<= np.arange(BITS - 1, -1, -1, dtype=np.uint64)
    numbers[:, 1:] ^= numbers[:, :-1].copy()
    return numbers.astype(np.uint32)


def _combine(selectors: Array, columns: Array) -> Array:
    """XOR over the last axis of the `columns` whose selector is odd."""
    chosen = (selectors & 1) * columns
    if hosted():
        return np.bitwise_xor.reduce(chosen, -1)  # type: ignore
    return lax.reduce(chosen, np.uint32(0), lax.bitwise_xor, (chosen.ndim - 1,))


def scramble(words: Array) -> Array:
    """Turn random words `(..., d, WORDS)` into scrambled directions and shifts of that shape."""
    place = np.arange(BITS - 1, -1, -1, dtype=np.uint32)
    diagonal = np.uint32(1) << place
    matrix = (words[..., :BITS] & (diagonal - np.uint32(1))) | diagonal
    digits = direction_numbers(words.shape[-2])[..., None] >> place
    directions = _combine(xp.asarray(digits), matrix[..., None, :])
    return xp.concatenate([directions, words[..., BITS:]], axis=-1)


def block(net: Array, start: Array, size: int) -> Array:
    """Points `start` to `start + size`, for `start` a multiple of the power of two `size`."""
    low = min(size, 64)
    place = np.arange(BITS, dtype=np.uint32)
    rows = np.concatenate([np.arange(low), np.arange(0, size, low)]).astype(np.uint32)
    index = rows + start.astype(np.uint32) * (np.arange(len(rows)) >= low).astype(np.uint32)
    table = _combine(xp.asarray(index)[:, None] >> place, net[:, None, :BITS])
    words = table[:, low:, None] ^ table[:, None, :low] ^ net[:, BITS, None, None]
    return to_uniform(words.reshape(len(net), size), net[:, BITS + 1, None]).T
