"""Running sums of weighted values that neither overflow nor underflow.

Every column is held as a mantissa times its own power of two, so rescaling is exact.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jnis.core.compiling import jit_with_static
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, hypot, log_sum_exp, settle
from jnis.core.types import (
    EitherArray,
)

PEAKS = 64  # block maxima kept per replicate, for the tail index. It must be a power of two
SLOTS = 64  # the most consecutive parts of one net whose sums are kept
WITNESSES = 5  # of each replicate
_INDEX_BITS = 32
_EIGHTHS = np.arange(8, dtype=np.int32)
_NO_MOMENTS = np.array([[-np.inf], [0], [0]], np.float32)


class Batch(NamedTuple):
    """Evaluated points. With g points to each of m uniforms, they lie in g blocks that add up."""

    points: Array  # (g m, d)
    log_weights: Array  # (g m,)
    values: Array  # (k, g m)
    controls: Array | None = None  # (j, m) or (m,), unweighted, each with mean 0
    blurred: Array | None = None  # (g m,): the share of each term that rounding has put in doubt
    baseline: tuple[Array, Array] | None = None  # (k, m) of mean 0, and the log of its unit
    excused: EitherArray | None = None  # (g m,): faults that have been given no weight
    unknown: Array | None = None  # (g m,), of an event: the weights at which its margin is NaN
    log_ratios: Array | None = None  # (g m,), of a posterior: the weights without the likelihood
    samples: Array | None = None  # (2, g m), of an event: log weights and values for `Samples`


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


@jax.jit
def _faulty(values: Array, log_weights: Array) -> Array:
    return ~(jnp.isfinite(values).all(0) & jnp.isfinite(log_weights)) & (log_weights != -jnp.inf)


def faulty(batch: Batch) -> Array:
    """Values do not count where the weight is 0: that is outside the target's support."""
    return _faulty(batch.values, batch.log_weights)


def find_faults(batch: Batch) -> Faults:
    """Those that are excused count too."""
    bad = faulty(batch) if batch.excused is None else faulty(batch) | batch.excused
    return Faults(bad.sum(dtype=np.int32), lax.stop_gradient(batch.points[jnp.argmax(bad)]))


def _witnesses(batch: Batch, used: EitherArray) -> Faults:
    """Of the points whose terms have vanished, and of the others: how many there are in each half
    of the batch, and the first of them with its log weight. Last comes the heaviest point that has
    vanished, for itself alone. `precision.py` examines them."""
    log_ratios = batch.log_weights if batch.log_ratios is None else batch.log_ratios
    live = (batch.values != 0).all(0) & (batch.log_weights > -np.inf)
    counted = jnp.tile(used, len(live) // len(used)) & (log_ratios > -np.inf)
    kinds = 2 * ~live + np.arange(len(live)) % 2
    members = counted & (kinds == np.arange(WITNESSES)[:, None])
    vanished = jnp.where(counted & ~live, lax.stop_gradient(log_ratios), -np.inf)
    members = members.at[-1].set(counted & (np.arange(len(live)) == jnp.argmax(vanished)) & ~live)
    first = jnp.argmax(members, 1)
    points = jnp.hstack([batch.points[first], log_ratios[first, None]])
    return Faults(members.sum(1, dtype=np.int32), lax.stop_gradient(points))


def _merged_witnesses(first: Faults, later: Faults) -> Faults:
    both = jax.vmap(Faults.merge)(first, later)
    heavier = (later.number[-1] > 0) & (later.point[-1, -1] > both.point[-1, -1])
    return Faults(
        both.number.at[-1].min(1),
        both.point.at[-1].set(jnp.where(heavier, later.point[-1], both.point[-1])),
    )


class Sums(NamedTuple):
    """Sums over one replicate's terms, per column, in units of `2**exponent`."""

    size: Array  # a whole number
    exponent: Array  # (K,), K = k + j
    total: Array  # (K,)
    lost: Array  # (K,): what rounding dropped from `total`
    sizes: Array  # (4, K): Σ|t|, Σt², Σ|t log w|, and Σ|t| over blurred points
    spread: Array  # (K,): Σ (t - mean)²
    cross: Array  # (K, T): the same products with each of the last T columns
    peaks: Array  # (K, PEAKS)
    # Of a replicate, (K, bits): Σ ±t, the sign being one bit of the Gray-coded index.
    # Of a row of one net, (K, SLOTS): Σ t over each consecutive part of that net.
    blocks: Array
    faults: Faults
    moments: Array | None  # (3, k), if self-normalized: log Σw, the mean and the deviation
    unknown: Array | None = None  # the sum of `Batch.unknown`
    grain: Array | None = None  # of one net: a part has `2**grain` points
    witnesses: Faults | None = None  # (WITNESSES,) and (WITNESSES, d + 1)

    @classmethod
    def empty(
        cls, count: int, columns: int, tracked: int, dim: int, normalized: bool, one_net: bool
    ) -> "Sums":
        """A stack of `count` replicates, or rows of `one_net`, with no terms."""

        def zeros(*shape: int, dtype: DTypeLike | None = None) -> Any:
            return np.zeros((count, *shape), dtype or real_dtype())

        row, whole = zeros(columns), zeros(dtype=np.int32)
        moments = zeros(3, columns - tracked + 1) + _NO_MOMENTS if normalized else None
        return cls(
            whole, zeros(columns, dtype=np.int32), row, row, zeros(4, columns), row,
            zeros(columns, tracked), zeros(columns, PEAKS),
            zeros(columns, SLOTS if one_net else _INDEX_BITS), Faults(whole, zeros(dim)), moments,
            None, whole if one_net else None,
        )  # fmt: skip

    def emptied(self) -> "Sums":
        """A stack like this one, with no terms."""
        (count, columns, tracked), dim = self.cross.shape, self.faults.point.shape[1]
        kinds = self.moments is not None, self.grain is not None
        empty = Sums.empty(count, columns, tracked, dim, *kinds)
        moments: Any = None
        if self.moments is not None:
            moments = np.zeros(self.moments.shape, real_dtype()) + _NO_MOMENTS
        return empty._replace(
            moments=moments,
            unknown=None if self.unknown is None else empty.total[:, 0],
            witnesses=jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), self.witnesses),
        )

    def with_controls(self, extra: int) -> "Sums":
        """A stack with `extra` more controls, which have been 0."""

        def padded(array: Array, *axes: int) -> Array:
            return jnp.pad(array, [(0, extra * (axis in axes)) for axis in range(array.ndim)])

        by_column = ("exponent", "total", "lost", "spread", "peaks", "blocks")
        wider: dict[str, Any] = {name: padded(getattr(self, name), 1) for name in by_column}
        return self._replace(sizes=padded(self.sizes, 2), cross=padded(self.cross, 1, 2), **wider)


@jit_with_static(1)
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


def summarize(
    batch: Batch,
    used: EitherArray,
    tracked: int,
    normalized: bool,
    witnessed: bool,
    start: Array,
    net_length: Array | None,
) -> Sums:
    """The sums of a chunk that begins at `start`. Uniforms not `used` must have no weight.

    If the chunk is a row of one net, that has reached `net_length` points.
    """
    size, count = len(used), jnp.sum(used, dtype=np.int32)
    batch = batch._replace(log_weights=settle(batch.log_weights), values=settle(batch.values))
    log_weights, dtype = batch.log_weights, batch.log_weights.dtype
    live = log_weights != -jnp.inf
    values = jnp.where(live, batch.values, 0)
    known = lax.stop_gradient(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf))
    top = jnp.where((values != 0).any(0), known, -jnp.inf).max()
    top = top if batch.baseline is None else jnp.maximum(top, batch.baseline[1])
    top = jnp.where(top > -jnp.inf, top, 0)
    shift = jnp.ceil(jnp.clip(top / math.log(2), -5e8, 5e8))
    excess = log_weights - shift * math.log(2)
    terms = values * jnp.exp(jnp.where((excess > 60) & (excess < jnp.inf), 60, excess))
    exponent = jnp.full(len(terms), shift, np.int32)
    if batch.controls is not None:
        controls = jnp.where(used, jnp.atleast_2d(batch.controls), 0)
        terms = jnp.concatenate([terms, jnp.pad(controls, ((0, 0), (0, len(live) - size)))])
        exponent = jnp.pad(exponent, (0, len(controls)))

    magnitudes = evaluated = jnp.abs(lax.stop_gradient(terms))
    if batch.baseline is not None:
        baseline = batch.baseline[0] * jnp.exp(batch.baseline[1] - shift * math.log(2))
        terms -= jnp.pad(baseline, ((0, len(terms) - len(baseline)), (0, 0)))
        # A term stands out only by what the baseline leaves of it.
        usual = magnitudes.sum(-1, keepdims=True) / count
        left = jnp.where(used, jnp.maximum(jnp.abs(lax.stop_gradient(terms)), usual), 0)
        magnitudes = jnp.where((batch.baseline[1] > -np.inf) & (usual > 0), left, magnitudes)
    slots = jnp.pad(magnitudes, ((0, 0), (0, -len(live) % PEAKS))).reshape(len(terms), PEAKS, -1)
    peaks = slots.max(-1)
    own = _exponent_of(peaks.max(-1))
    unit = power_of_two(-own, dtype)[:, None]
    magnitudes *= unit
    blurred = False if batch.blurred is None else batch.blurred
    factors = jnp.stack(jnp.broadcast_arrays(1.0, jnp.abs(jnp.where(live, known, 0)), blurred), 1)
    linear = dot(evaluated * unit, factors.astype(dtype)).T
    summed = linear[0] if batch.baseline is None else magnitudes.sum(-1)

    terms = terms.reshape(len(terms), -1, size).sum(1)
    terms = jnp.where(used, terms * unit, 0)
    total = terms.sum(-1)
    centred = lax.stop_gradient(jnp.where(used, terms - total[:, None] / count, 0))
    grain, turn = None, 37 * lax.div(jnp.int32(start), count)
    if net_length is not None:
        grain = 32 - lax.clz(net_length - 1 >> SLOTS.bit_length() - 1)
    return Sums(
        size=count,
        exponent=exponent + own,
        total=total,
        lost=jnp.zeros_like(total),
        sizes=jnp.stack([summed, (magnitudes**2).sum(-1), linear[1], linear[2]]),
        spread=(centred**2).sum(-1),
        cross=dot(centred, centred[len(terms) - tracked :].T),
        peaks=(peaks * unit)[:, (np.arange(PEAKS) + turn) & PEAKS - 1],
        blocks=_halves(terms, start) if grain is None else _parts(terms, start, count, grain),
        faults=find_faults(batch),
        moments=_moments(lax.stop_gradient(values[: len(terms) - tracked + 1]), known)
        if normalized
        else None,
        unknown=None if batch.unknown is None else batch.unknown.sum(),
        grain=grain,
        witnesses=_witnesses(batch, used) if witnessed else None,
    )


def _shares(logs: Array, log_total: Array) -> Array:
    """Along the first axis. They sum to 1 although a large `log_total` has been rounded."""
    shares = jnp.exp(logs - jnp.where(log_total > -np.inf, log_total, 0))
    return shares / jnp.maximum(shares.sum(0), np.finfo(shares.dtype).tiny)


def _moments(values: Array, log_weights: Array) -> Array:
    log_total = log_sum_exp(log_weights)
    weights = _shares(log_weights, log_total)
    mean = dot(values, weights)
    gaps = jnp.where(weights > 0, values - mean[:, None], 0)
    unit = jnp.maximum(abs(gaps).max(1), np.finfo(gaps.dtype).tiny)
    std = unit * jnp.sqrt(dot((gaps / unit[:, None]) ** 2, weights))
    return jnp.stack([log_total + 0 * unit, mean, std])


def pooled_moments(parts: Array) -> Array:
    """The moments of a stack of them `(R, 3, k)`."""
    log_total = log_sum_exp(parts[:, 0])
    shares = _shares(parts[:, 0], log_total)
    mean = (shares * parts[:, 1]).sum(0)
    gaps = hypot(parts[:, 2], parts[:, 1] - mean) * jnp.sqrt(shares)
    unit = jnp.maximum(gaps.max(0), np.finfo(gaps.dtype).tiny)
    return jnp.stack([log_total, mean, unit * jnp.sqrt(((gaps / unit) ** 2).sum(0))])


def _halves(terms: Array, start: Array) -> Array:
    """`Sums.blocks`, of an aligned chunk, whose indices are `start` XOR 0, 1, 2 and so on."""

    def signs(index: EitherArray, bits: int) -> Array:
        gray = (index ^ index >> 1)[..., None]
        return 1 - 2 * (gray >> np.arange(bits, dtype=np.int32) & 1).astype(terms.dtype)

    size = terms.shape[1]
    own = dot(terms, signs(np.arange(size, dtype=np.int32), size.bit_length()))
    beyond = jnp.broadcast_to(own[:, -1:], (len(own), _INDEX_BITS - own.shape[1]))
    return jnp.concatenate([own, beyond], 1) * signs(start, _INDEX_BITS)


def _gathered(terms: Array, slots: EitherArray, count: int) -> Array:
    """The sums `(K, count)` of terms `(K, m)` by their `slots`."""
    return dot(terms, (slots[:, None] == np.arange(count, dtype=np.int32)).astype(terms.dtype))


def _parts(terms: Array, start: Array, count: Array, grain: Array) -> Array:
    """`Sums.blocks`, of a row of one net. A chunk has eight rows, so a row meets at most eight."""
    eighths = _gathered(terms, lax.div(np.arange(terms.shape[1], dtype=np.int32) * 8, count), 8)
    return _gathered(eighths, (start + (_EIGHTHS * count >> 3)) >> grain, SLOTS)


def _rescaled(sums: Sums, exponent: Array) -> Sums:
    """One replicate's sums, or a stack of them, in other units."""
    factor = power_of_two(jnp.minimum(sums.exponent - exponent, 60), sums.total.dtype)
    row, column = factor[..., None, :], factor[..., None]
    return sums._replace(
        exponent=jnp.broadcast_to(exponent, factor.shape),
        total=sums.total * factor,
        lost=sums.lost * factor,
        sizes=sums.sizes * jnp.where(np.arange(4)[:, None] == 1, row**2, row),
        spread=sums.spread * factor**2,
        cross=sums.cross * column * row[..., row.shape[-1] - sums.cross.shape[-1] :],
        peaks=sums.peaks * column,
        blocks=sums.blocks * column,
    )


def _claim(sums: Sums) -> Array:
    """The exponents, ranked so that a column of zeros yields to any other."""
    return jnp.where(sums.sizes[..., 0, :] != 0, sums.exponent, -(2**30))


def merge(first: Sums, second: Sums) -> Sums:
    """The sums over the `first` terms and the later, by Chan's update and compensated addition."""
    exponent = jnp.maximum(_claim(first), _claim(second))
    exponent = jnp.where(exponent == -(2**30), second.exponent, exponent)
    a, b = _rescaled(first, exponent), _rescaled(second, exponent)
    size, total = a.size + b.size, a.total + b.total
    x, y, rounded = lax.stop_gradient((a.total, b.total, total))
    lost = jnp.where(abs(x) >= abs(y), (x - rounded) + y, (y - rounded) + x)
    gap = y / jnp.maximum(b.size, 1) - x / jnp.maximum(a.size, 1)
    gap *= jnp.sqrt(a.size.astype(gap.dtype) * b.size / jnp.maximum(size, 1))
    blocks = a.blocks
    if a.grain is not None and b.grain is not None:
        blocks = _gathered(blocks, np.arange(SLOTS, dtype=np.int32) >> b.grain - a.grain, SLOTS)
    return Sums(
        size=size,
        exponent=exponent,
        total=total,
        lost=a.lost + b.lost + jnp.where(jnp.isfinite(lost), lost, 0),
        sizes=a.sizes + b.sizes,
        spread=a.spread + b.spread + gap**2,
        cross=a.cross + b.cross + gap[:, None] * gap[len(gap) - a.cross.shape[1] :],
        peaks=jnp.maximum(a.peaks, b.peaks),
        blocks=blocks + b.blocks,
        faults=a.faults.merge(b.faults),
        moments=None
        if a.moments is None or b.moments is None
        else pooled_moments(jnp.stack([a.moments, b.moments])),
        unknown=None if a.unknown is None or b.unknown is None else a.unknown + b.unknown,
        grain=b.grain,
        witnesses=a.witnesses and b.witnesses and _merged_witnesses(a.witnesses, b.witnesses),
    )


def aligned(replicates: Sums) -> Sums:
    """A stack of replicates, all in the same units."""
    exponent = _claim(replicates).max(0)
    exponent = jnp.where(exponent == -(2**30), replicates.exponent[0], exponent)
    return _rescaled(replicates, exponent)
