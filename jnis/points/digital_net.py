"""The Sobol sequence, with a nested scramble.

Direction numbers: S. Joe and F. Y. Kuo, "Constructing Sobol sequences with better two-dimensional
projections", SIAM J. Sci. Comput. 30 (2008). Their licence is in `joe_kuo.LICENSE`.

Words are kept with their bits reversed, where Owen's scramble is a few multiplications (Laine and
Karras, with Vegdahl's constants).
"""

import functools
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.points.bits import to_uniform

MAX_DIM = 4096
BITS = 32
WORDS = 3  # random words per axis: the scramble's offset and factor, and the trailing digits
_TABLE = 1024  # points that are looked up; later ones differ from them by one word an axis


def reversed_bits(words: Array) -> Array:
    """Of 32-bit words."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = words >> shift & mask | (words & mask) << shift
    return words >> 16 | words << 16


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
    return np.asarray(reversed_bits(numbers.astype(np.uint32)))  # type: ignore[arg-type]


def _words(dim: int, start: Array, size: int) -> Array:
    """Of points `start` to `start + size`, `(d, size)`."""
    directions, table = direction_numbers(dim), np.zeros((dim, 1), np.uint32)
    while table.shape[1] < min(size, _TABLE):
        table = np.hstack([table, table ^ directions[:, table.shape[1].bit_length() - 1, None]])
    firsts = start.astype(np.uint32) + np.arange(0, size, _TABLE, dtype=np.uint32)
    chosen = (firsts[:, None] >> np.arange(BITS, dtype=np.uint32) & 1) * directions[:, None]
    words = lax.reduce(chosen, np.uint32(0), lax.bitwise_xor, (2,))
    return (words[..., None] ^ table[:, None]).reshape(dim, size)


def block(seed: Array, start: Array, size: int) -> Array:
    """Points `start` to `start + size` of the scramble `(d, WORDS)`, as `(size, d)`.

    `size` is a power of two. Only the first 2^k points are right, if 2^k divides `start`.
    """
    offset, factor, trailing = seed.T[..., None]
    words = _words(len(seed), start, size)
    words = ((words ^ words * np.uint32(0x3D20ADEA)) + offset) * (factor | 1)
    for constant in (0x05526C56, 0x53A22864):
        words ^= words * np.uint32(constant)
    return to_uniform(reversed_bits(words), trailing).T


def unscrambled(dim: int, size: int) -> Array:
    """The first `size` points, moved just inside the cube."""
    return to_uniform(reversed_bits(_words(dim, jnp.int32(0), size)), jnp.uint32(0)).T
