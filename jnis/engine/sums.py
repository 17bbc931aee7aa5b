"""Running sums of weighted values that neither overflow nor underflow.

Every column is held as a mantissa times its own power of two, so rescaling is exact.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import bitcast, held, xp
from jnis.compiling import portable
from jnis.numerics import dot, log_sum_exp, settle

PEAKS = 64  # block maxima kept per replicate, from which the tail index is estimated
SPLITS = 4  # how many of a chunk's halvings are kept in `Sums.halves`
_CHUNK_BITS = 28
_NO_MOMENTS = np.array([[-np.inf], [0], [0]], np.float32)


class Batch(NamedTuple):
    """Evaluated points. With g points to each of m uniforms, they lie in g blocks that add up."""

    points: Array  # (g m, d)
    log_weights: Array  # (g m,)
    values: Array  # (k, g m)
    controls: Array | None = None  # (j, m) or (m,), unweighted, each with mean 0
    blurred: Array | None = None  # (g m,): the share of each term that rounding has put in doubt
    baseline: tuple[Array, Array] | None = None  # (k, m) of mean 0, and the log of its unit
    excused: Array | None = None  # (g m,): faults that have been given no weight


class Faults(NamedTuple):
    """How many points gave NaN or infinity, and one of them."""

    number: Array
    point: Array

    def merge(self, other: "Faults") -> "Faults":
        """The faults of both."""
        return Faults(self.number + other.number, xp.where(self.number, self.point, other.point))

    def pooled(self) -> "Faults":
        """The faults of a stack."""
        return Faults(self.number.sum(dtype=np.int32), self.point[xp.argmax(self.number)])


def find_faults(batch: Batch) -> Faults:
    """Values do not count where the weight is 0: that is outside the target's support."""
    bad = ~(xp.isfinite(batch.values).all(0) & xp.isfinite(batch.log_weights))
    bad &= batch.log_weights != -xp.inf
    bad = bad if batch.excused is None else bad | batch.excused
    return Faults(bad.sum(dtype=np.int32), held(batch.points[xp.argmax(bad)]))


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
    moments: Array | None  # (3, k), if self-normalized: log Σw, the mean and the deviation


def power_of_two(exponent: Array, dtype: np.dtype) -> Array:
    """Exactly `2**exponent`; 0 below the smallest normal number, and capped at the largest."""
    info = np.finfo(dtype)
    biased = xp.clip(exponent + info.maxexp - 1, 0, 2 * info.maxexp - 2)
    return bitcast(biased.astype(f"int{info.bits}") << info.nmant, dtype)


def scale_by(x: Array, exponent: Array) -> Array:
    """`x * 2**exponent`, in two steps so that the factor itself cannot overflow."""
    half = exponent >> 1
    return x * power_of_two(half, x.dtype) * power_of_two(exponent - half, x.dtype)


def _exponent_of(size: Array) -> Array:
    info = np.finfo(size.dtype)
    field = bitcast(size, f"int{info.bits}") >> info.nmant
    usable = (size > 0) & xp.isfinite(size)
    return xp.where(usable, xp.minimum(field - info.maxexp + 1, info.maxexp - 2), 0).astype(
        np.int32
    )


@portable(1, 2, 3, 5)
def summarize(
    batch: Batch, size: int, tracked: int, normalized: bool, turn: Array, span: int
) -> Sums:
    """The sums of `size` uniforms, which are `span` chunks of their replicate from `turn` on."""
    batch = batch._replace(log_weights=settle(batch.log_weights), values=settle(batch.values))
    log_weights, dtype = batch.log_weights, batch.log_weights.dtype
    live = log_weights != -xp.inf
    values = xp.where(live, batch.values, 0)
    known = held(xp.where(xp.isfinite(log_weights), log_weights, -xp.inf))
    top = xp.where((values != 0).any(0), known, -xp.inf).max()
    top = top if batch.baseline is None else xp.maximum(top, batch.baseline[1])
    top = xp.where(top > -xp.inf, top, 0)
    shift = xp.ceil(xp.clip(top / math.log(2), -5e8, 5e8))
    excess = log_weights - shift * math.log(2)
    terms = values * xp.exp(xp.where((excess > 60) & (excess < xp.inf), 60, excess))
    exponent = xp.full(len(terms), shift, np.int32)
    if batch.controls is not None:
        controls = xp.atleast_2d(batch.controls)
        terms = xp.concatenate([terms, xp.pad(controls, ((0, 0), (0, len(live) - size)))])
        exponent = xp.pad(exponent, (0, len(controls)))

    magnitudes = xp.abs(held(terms))
    slots = xp.pad(magnitudes, ((0, 0), (0, -len(live) % PEAKS))).reshape(len(terms), PEAKS, -1)
    peaks = slots.max(-1)
    own = _exponent_of(peaks.max(-1))
    unit = power_of_two(-own, dtype)[:, None]
    magnitudes *= unit
    blurred = False if batch.blurred is None else batch.blurred
    factors = xp.stack(xp.broadcast_arrays(1.0, xp.abs(xp.where(live, known, 0)), blurred), 1)
    linear = dot(magnitudes, factors.astype(dtype)).T

    terms = terms.reshape(len(terms), -1, size).sum(1)
    if batch.baseline is not None:
        baseline = batch.baseline[0] * xp.exp(batch.baseline[1] - shift * math.log(2))
        terms -= xp.pad(baseline, ((0, len(terms) - len(baseline)), (0, 0)))
    terms *= unit
    total = terms.sum(-1)
    centred = held(terms - total[:, None] / size)
    return Sums(
        size=xp.asarray(size, dtype),
        exponent=exponent + own,
        total=total,
        lost=xp.zeros_like(total),
        sizes=xp.stack([linear[0], (magnitudes**2).sum(-1), linear[1], linear[2]]),
        spread=(centred**2).sum(-1),
        cross=dot(centred, centred[len(terms) - tracked :].T),
        peaks=(peaks * unit)[:, (np.arange(PEAKS) + 37 * turn) % PEAKS],
        halves=_halves(held(terms), turn, span),
        faults=find_faults(batch),
        moments=_moments(held(values), known) if normalized else None,
    )


def _moments(values: Array, log_weights: Array) -> Array:
    log_total = log_sum_exp(log_weights)
    weights = xp.exp(log_weights - xp.where(log_total > -np.inf, log_total, 0))
    mean = dot(values, weights)
    gaps = xp.where(weights > 0, values - mean[:, None], 0)
    unit = xp.maximum(abs(gaps).max(1), np.finfo(gaps.dtype).tiny)
    std = unit * xp.sqrt(dot((gaps / unit[:, None]) ** 2, weights))
    return xp.stack([log_total + 0 * unit, mean, std])


def pooled_moments(parts: Array) -> Array:
    """The moments of a stack of them `(R, 3, k)`."""
    log_total = log_sum_exp(parts[:, 0])
    shares = xp.exp(parts[:, 0] - xp.where(log_total > -np.inf, log_total, 0))
    mean = (shares * parts[:, 1]).sum(0)
    gaps = xp.hypot(parts[:, 2], parts[:, 1] - mean) * xp.sqrt(shares)
    unit = xp.maximum(gaps.max(0), np.finfo(gaps.dtype).tiny)
    return xp.stack([log_total, mean, unit * xp.sqrt(((gaps / unit) ** 2).sum(0))])


def _halves(terms: Array, turn: Array, span: int) -> Array:
    """`Sums.halves` for the top bits within a chunk, then for those of its number."""
    parts = 2**SPLITS * span
    if terms.shape[1] % parts:
        return xp.zeros((len(terms), SPLITS + _CHUNK_BITS), terms.dtype)
    bits = np.arange(SPLITS + _CHUNK_BITS, dtype=np.uint32)
    index = turn.astype(np.uint32) * 2**SPLITS + np.arange(parts, dtype=np.uint32)
    signs = 1 - 2 * (((index ^ (index >> 1))[:, None] >> bits) & 1).astype(terms.dtype)
    return dot(terms.reshape(len(terms), parts, -1).sum(-1), signs)


def _rescaled(sums: Sums, exponent: Array) -> Sums:
    """One replicate's sums, or a stack of them, in other units."""
    factor = power_of_two(xp.minimum(sums.exponent - exponent, 60), sums.total.dtype)
    row, column = factor[..., None, :], factor[..., None]
    return sums._replace(
        exponent=xp.broadcast_to(exponent, factor.shape),
        total=sums.total * factor,
        lost=sums.lost * factor,
        sizes=sums.sizes * xp.where(np.arange(4)[:, None] == 1, row**2, row),
        spread=sums.spread * factor**2,
        cross=sums.cross * column * row[..., row.shape[-1] - sums.cross.shape[-1] :],
        peaks=sums.peaks * column,
        halves=sums.halves * column,
    )


def _claim(sums: Sums) -> Array:
    """The exponents, ranked so that a column of zeros yields to any other."""
    return xp.where(sums.sizes[..., 0, :] != 0, sums.exponent, -(2**30))


@portable()
def merge(first: Sums, second: Sums) -> Sums:
    """The sums over the terms of both, by Chan's update and compensated addition."""
    exponent = xp.maximum(_claim(first), _claim(second))
    exponent = xp.where(exponent == -(2**30), second.exponent, exponent)
    a, b = _rescaled(first, exponent), _rescaled(second, exponent)
    size, total = a.size + b.size, a.total + b.total
    x, y, rounded = held((a.total, b.total, total))
    lost = xp.where(abs(x) >= abs(y), (x - rounded) + y, (y - rounded) + x)
    gap = y / xp.maximum(b.size, 1) - x / xp.maximum(a.size, 1)
    gap *= xp.sqrt(a.size * b.size / xp.maximum(size, 1))
    return Sums(
        size=size,
        exponent=exponent,
        total=total,
        lost=a.lost + b.lost + xp.where(xp.isfinite(lost), lost, 0),
        sizes=a.sizes + b.sizes,
        spread=a.spread + b.spread + gap**2,
        cross=a.cross + b.cross + gap[:, None] * gap[len(gap) - a.cross.shape[1] :],
        peaks=xp.maximum(a.peaks, b.peaks),
        halves=a.halves + b.halves,
        faults=a.faults.merge(b.faults),
        moments=None
        if a.moments is None
        else pooled_moments(xp.stack([xp.where(a.size > 0, a.moments, _NO_MOMENTS), b.moments])),
    )


def aligned(replicates: Sums) -> Sums:
    """A stack of replicates, all in the same units."""
    exponent = _claim(replicates).max(0)
    exponent = xp.where(exponent == -(2**30), replicates.exponent[0], exponent)
    return _rescaled(replicates, exponent)
