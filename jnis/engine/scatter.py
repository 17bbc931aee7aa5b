"""The sampling error, from how the parts of a sample differ.

Each rule gives *contrasts* `(m, K)`: deviations whose squares add up to the variance of each
column's mean, and whose products add up to the covariances.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jnis.core.binning import binned_by_row
from jnis.core.compiling import tangent_only
from jnis.core.numerics import dot, total
from jnis.engine.sums import SLOTS

NET_DOF = 7  # of one net's error bar. It has more contrasts, but the few coarsest count most
GROUPS = 8  # into which replicates are gathered, if their terms are kept
_SPLITS = 4  # halvings of a net that its least variance looks at
_LEVELS = SLOTS.bit_length() - 1
# Doubling a net makes its variance 2 times smaller for noise, 4 for a jump and 8 for a smooth
# integrand. A doubling gains more at the end than on average, which is what can be measured.
_MEASURED = 3  # the level of the blocks that measure it: they are long, and there are still eight
_STEEPENING = 2.0
_MOST_GAIN = 2.0  # in bits for each doubling, beyond the one that independent points gain


def _haar() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each block of 2, 4, ... parts: the signs of its halves, its last part, and its level."""
    levels = np.arange(1, _LEVELS + 1)
    signs = [
        scipy.linalg.block_diag(*[np.repeat([1, -1], 2**level // 2)] * (SLOTS >> level))
        for level in levels
    ]
    ends = [np.arange(1, len(own) + 1) * SLOTS // len(own) for own in signs]
    return np.vstack(signs), np.hstack(ends), np.repeat(levels, SLOTS >> levels)


def of_one_net(parts: Array, grain: Array, length: Array, variance: Array) -> Array:
    """From the sums `(K, SLOTS)` over parts of `2**grain` points, and one term's `variance`.

    The halves of a block differ by about the error of a net as long as that block. Each size of
    block gives an estimate for the whole net, at the rate at which blocks have gained on
    independent points.
    """
    dtype, (signs, ends, levels) = parts.dtype, _haar()
    whole = (ends.astype(np.int32) <= length >> grain).astype(dtype)
    differences, bits = (
        dot(parts, signs.T.astype(dtype)),
        grain.astype(dtype) + levels.astype(dtype),
    )
    # Each block's share of its level.
    shares = whole / dot(whole, (levels[:, None] == levels).astype(dtype) + np.asarray(1e-9, dtype))
    still = lax.stop_gradient(differences)
    squares = dot(still**2, shares * 2**-bits * (levels == _MEASURED).astype(dtype))
    gain = jnp.log2(variance / squares) / (bits[0] + (_MEASURED - 2))
    gain = jnp.where(gain > 0, jnp.minimum(_STEEPENING * gain, _MOST_GAIN), 0)[:, None]

    def at_rate(differences: Array, gain: Array) -> Array:
        # A net whose length is no power of two is several nets.
        powers = np.arange(31, dtype=np.int32)
        nets = dot(2 ** ((1 - gain) * powers.astype(dtype)), (length >> powers & 1).astype(dtype))
        scales = jnp.sqrt(shares * 2 ** ((gain - 1) * bits) * nets[:, None] / total(shares))
        return (differences * scales).T / length.astype(dtype)

    # The contrasts' derivatives are the contrasts of the value's derivative, which is rougher.
    gain = lax.stop_gradient(gain)
    return at_rate(still, gain) + tangent_only(lambda: at_rate(differences, gain / 2))


def of_terms(terms: Array, places: Array) -> Array:
    """The contrasts of the sum of `terms` `(K, m)`. Several may share a place: see `loop.Kept`."""
    length, is_net = places.max() + 1, places.min() >= 0
    grain = 32 - lax.clz(jnp.maximum(length, 1) - 1 >> _LEVELS)
    slots = jnp.where(is_net, places >> grain, (-1 - places) % GROUPS)
    parts = binned_by_row(jnp.broadcast_to(slots, terms.shape), terms, SLOTS)
    count = length.astype(terms.dtype)
    unit = jnp.maximum(abs(lax.stop_gradient(terms)).max(1), np.finfo(terms.dtype).tiny)
    own = lax.stop_gradient(terms) / unit[:, None] * count
    variance = total(own**2) / count - (total(own) / count) ** 2
    of_net = (
        of_one_net(parts / unit[:, None] * count, grain, jnp.maximum(length, 1), variance) * unit
    )
    groups = parts[:, :GROUPS] - parts[:, :GROUPS].mean(1, keepdims=True)
    apart = jnp.pad(groups.T * (GROUPS / (GROUPS - 1)) ** 0.5, ((0, SLOTS - 1 - GROUPS), (0, 0)))
    return jnp.where(is_net, of_net, apart)


def least_variance(halves: Array, size: Array) -> Array:
    """A floor for the variance of a replicate's mean, from how the halves of its net differ.

    Replicates can agree by luck: at a jump on one axis each is off by one point or by none, and
    often all are off alike. Their halves still differ. The median keeps the floor out of the way
    of smooth integrands, for which a few scrambles account for nearly all of the variance.
    """
    return jnp.median((_of_halves(halves, size) ** 2).sum(-1), 0)


def _of_halves(halves: Array, size: Array) -> Array:
    bits = np.arange(halves.shape[-1], dtype=halves.dtype)
    depth = jnp.round(jnp.log2((size & -size).astype(bits.dtype))) - 1 - bits
    factors = jnp.where((depth >= 0) & (depth < _SPLITS), 0.3**depth / (5 * _SPLITS), 0)
    return jnp.sqrt(factors) * halves / size


def least_slope(halves: Array, size: Array) -> Array:
    """Zeros, whose derivatives put the same floor under the contrasts of a derivative."""
    return tangent_only(lambda: _of_halves(halves, size).sum(-1) / len(halves))
