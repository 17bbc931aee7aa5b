"""Running sums of weighted values that neither overflow nor underflow.

Every column is held as a mantissa times its own power of two, so rescaling is exact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.compiling import jit, jit_with_static
from jnis.numerics import dot, settle

PEAKS = 64  # block maxima kept per replicate, from which the tail index is estimated
SPLITS = 4  # how many of a chunk's halvings are kept in `Sums.halves`
_CHUNK_BITS = 28


class Batch(NamedTuple):
    """Evaluated points. With g points to each of m uniforms, they lie in g blocks that add up."""

    points: Array  # (g m, d)
    log_weights: Array  # (g m,)
    values: Array  # (k, g m)
    controls: Array | None = None  # (j, m) or (m,), unweighted, each with mean 0
    blurred: Array | None = None  # (g m,): points that rounding has moved


class Faults(NamedTuple):
    """How many points gave NaN or infinity, and one of them."""

    number: Array
    point: Array

    def merge(self, other: "Faults") -> "Faults":
        """The faults of both."""
        return Faults(self.number + other.number, jnp.where(self.number, self.point, other.point))

    def pooled(self) -> "Faults":
        """The faults of a stack."""
        return Faults(self.number.sum(dtype=np.int32), self.point[jnp.argmax(self.number)])


def find_faults(batch: Batch) -> Faults:
    """Values do not count where the weight is 0: that is outside the target's support."""
    bad = ~(jnp.isfinite(batch.values).all(0) & jnp.isfinite(batch.log_weights))
    bad &= batch.log_weights != -jnp.inf
    return Faults(bad.sum(dtype=np.int32), lax.stop_gradient(batch.points[jnp.argmax(bad)]))


class Sums(NamedTuple):
    """Sums over one replicate's terms, per column, in units of `2**exponent`."""

    size: Array
    exponent: Array  # (K,), K = k + j
    total: Array  # (K,)
    lost: Array  # (K,): what rounding dropped from `total`
    sizes: Array  # (4, K): Σ|t|, Σt², Σ|t log w|, and Σ|t| over blurred points
    spread: Array  # (K,): Σ (t - mean)²
    cross: Array  # (K, T): the same products with each of the last T columns
    peaks: Array  # (K, PEAKS)
    halves: Array  # (K, bits): Σ ±t, the sign being one bit of the Gray-coded index
    faults: Faults


def power_of_two(exponent: Array, dtype: np.dtype) -> Array:
    """Exactly `2**exponent`; 0 below the smallest normal number, and capped at the largest."""
    info = np.finfo(dtype)
    biased = jnp.clip(exponent + info.maxexp - 1, 0, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, dtype)


def scale_by(x: Array, exponent: Array) -> Array:
    """`x * 2**exponent`, in two steps so that the factor itself cannot overflow."""
    half = exponent >> 1
    return x * power_of_two(half, x.dtype) * power_of_two(exponent - half, x.dtype)


def _exponent_of(size: Array) -> Array:
    info = np.finfo(size.dtype)
    field = lax.bitcast_convert_type(size, f"int{info.bits}") >> info.nmant
    usable = (size > 0) & jnp.isfinite(size)
    return jnp.where(usable, jnp.minimum(field - info.maxexp + 1, info.maxexp - 2), 0).astype(
        np.int32
    )


@jit_with_static(1, 2)
def summarize(batch: Batch, size: int, tracked: int, turn: Array) -> Sums:
    """The sums of `size` uniforms, which are chunk number `turn` of their replicate."""
    batch = batch._replace(log_weights=settle(batch.log_weights), values=settle(batch.values))
    log_weights, dtype = batch.log_weights, batch.log_weights.dtype
    live = log_weights != -jnp.inf
    values = jnp.where(live, batch.values, 0)
    known = lax.stop_gradient(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf))
    top = jnp.where((values != 0).any(0), known, -jnp.inf).max()
    top = jnp.where(top > -jnp.inf, top, 0)
    shift = jnp.ceil(jnp.clip(top / math.log(2), -5e8, 5e8))
    excess = log_weights - shift * math.log(2)
    terms = values * jnp.exp(jnp.where((excess > 60) & (excess < jnp.inf), 60, excess))
    exponent = jnp.full(len(terms), shift, np.int32)
    if batch.controls is not None:
        controls = jnp.atleast_2d(batch.controls)
        terms = jnp.concatenate([terms, jnp.pad(controls, ((0, 0), (0, len(live) - size)))])
        exponent = jnp.pad(exponent, (0, len(controls)))

    magnitudes = jnp.abs(lax.stop_gradient(terms))
    slots = jnp.pad(magnitudes, ((0, 0), (0, -len(live) % PEAKS))).reshape(len(terms), PEAKS, -1)
    peaks = slots.max(-1)
    own = _exponent_of(peaks.max(-1))
    unit = power_of_two(-own, dtype)[:, None]
    magnitudes *= unit
    blurred = False if batch.blurred is None else batch.blurred
    factors = jnp.stack(jnp.broadcast_arrays(1.0, jnp.abs(jnp.where(live, known, 0)), blurred), 1)
    linear = dot(magnitudes, factors.astype(dtype)).T

    terms = (terms * unit).reshape(len(terms), -1, size).sum(1)
    total = terms.sum(-1)
    centred = lax.stop_gradient(terms - total[:, None] / size)
    return Sums(
        size=jnp.asarray(size, dtype),
        exponent=exponent + own,
        total=total,
        lost=jnp.zeros_like(total),
        sizes=jnp.stack([linear[0], (magnitudes**2).sum(-1), linear[1], linear[2]]),
        spread=(centred**2).sum(-1),
        cross=dot(centred, centred[len(terms) - tracked :].T),
        peaks=(peaks * unit)[:, (np.arange(PEAKS) + 37 * turn) % PEAKS],
        halves=_halves(lax.stop_gradient(terms), turn),
        faults=find_faults(batch),
    )


def _halves(terms: Array, turn: Array) -> Array:
    """`Sums.halves` for the top bits within a chunk, then for those of its number."""
    parts = 2**SPLITS
    if terms.shape[1] % parts:
        return jnp.zeros((len(terms), SPLITS + _CHUNK_BITS), terms.dtype)
    bits = np.arange(SPLITS + _CHUNK_BITS, dtype=np.uint32)
    index = turn.astype(np.uint32) * parts + np.arange(parts, dtype=np.uint32)
    signs = 1 - 2 * (((index ^ (index >> 1))[:, None] >> bits) & 1).astype(terms.dtype)
    return dot(terms.reshape(len(terms), parts, -1).sum(-1), signs)


def _rescaled(sums: Sums, exponent: Array) -> Sums:
    factor = power_of_two(jnp.minimum(sums.exponent - exponent, 60), sums.total.dtype)
    return sums._replace(
        exponent=exponent,
        total=sums.total * factor,
        lost=sums.lost * factor,
        sizes=sums.sizes * jnp.where(np.arange(4)[:, None] == 1, factor**2, factor),
        spread=sums.spread * factor**2,
        cross=sums.cross * factor[:, None] * factor[len(factor) - sums.cross.shape[1] :],
        peaks=sums.peaks * factor[:, None],
        halves=sums.halves * factor[:, None],
    )


def _claim(sums: Sums) -> Array:
    """The exponents, ranked so that a column of zeros yields to any other."""
    return jnp.where(sums.sizes[..., 0, :] != 0, sums.exponent, -(2**30))


@jit
def merge(first: Sums, second: Sums) -> Sums:
    """The sums over the terms of both, by Chan's update and compensated addition."""
    exponent = jnp.maximum(_claim(first), _claim(second))
    exponent = jnp.where(exponent == -(2**30), second.exponent, exponent)
    a, b = _rescaled(first, exponent), _rescaled(second, exponent)
    size, total = a.size + b.size, a.total + b.total
    x, y, rounded = lax.stop_gradient((a.total, b.total, total))
    lost = jnp.where(abs(x) >= abs(y), (x - rounded) + y, (y - rounded) + x)
    gap = y / jnp.maximum(b.size, 1) - x / jnp.maximum(a.size, 1)
    gap *= jnp.sqrt(a.size * b.size / jnp.maximum(size, 1))
    return Sums(
        size=size,
        exponent=exponent,
        total=total,
        lost=a.lost + b.lost + jnp.where(jnp.isfinite(lost), lost, 0),
        sizes=a.sizes + b.sizes,
        spread=a.spread + b.spread + gap**2,
        cross=a.cross + b.cross + gap[:, None] * gap[len(gap) - a.cross.shape[1] :],
        peaks=jnp.maximum(a.peaks, b.peaks),
        halves=a.halves + b.halves,
        faults=a.faults.merge(b.faults),
    )


def aligned(replicates: Sums) -> Sums:
    """A stack of replicates, all in the same units."""
    exponent = _claim(replicates).max(0)
    exponent = jnp.where(exponent == -(2**30), replicates.exponent[0], exponent)
    return jax.vmap(_rescaled, (0, None))(replicates, exponent)
