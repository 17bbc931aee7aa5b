"""Judge from the weights whether an error bar can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.types import Boolean
from jnis.engine.statistics import Columns
from jnis.engine.status import Status
from jnis.engine.sums import Sums

LEAST_ESS = 25
LARGEST_SHARE = 0.05
_LEAST_TERMS, _EVEN = 16, 0.7
_TAIL_POINTS = 64


class Diagnosis(NamedTuple):
    """The worst over the outputs."""

    status: Array
    ess: Array
    tail_index: Array


def flag(condition: Boolean, status: Status) -> Array:
    """`status` if `condition` holds anywhere, otherwise 0."""
    holds = jnp.any(condition) if np.ndim(condition) else condition
    return lax.select(holds, np.int32(status), np.int32(0))


def hill_index(peaks: Array, n: Array) -> tuple[Array, Array]:
    """Hill's estimate of each row's Pareto index, and whether it shows an infinite variance."""
    largest = lax.top_k(peaks.astype(np.float32), _TAIL_POINTS + 1)[0]
    used = jnp.minimum((peaks > 0).sum(-1) >> 2, jnp.floor(jnp.sqrt(n) / 2)).clip(1, _TAIL_POINTS)
    rank = np.arange(_TAIL_POINTS + 1)
    logs = jnp.log(jnp.maximum(largest, 1e-37))
    weights = jnp.where(rank < used[:, None], 1 / used[:, None], -1.0 * (rank == used[:, None]))
    index = jnp.where(used > 3, (weights * logs).sum(-1), 0)
    span = logs[:, 0] - jnp.where(rank == used[:, None], logs, 0).sum(-1)
    # The variance is infinite from 1/2; the margin is about two standard errors of the index. A
    # bounded step in the weights raises the index too, but does not stretch as far as a tail.
    return index, (index > 0.5 + used**-0.5) & (span > 0.5 * jnp.log(used))


def _peaks(sums: Sums, columns: Columns) -> Array:
    judged = columns.layout.width + columns.self_normalized
    return jnp.moveaxis(sums.peaks[:, :judged], 0, 1).reshape(judged, -1)


def tails(sums: Sums, columns: Columns) -> tuple[Array, Array]:
    """The Pareto index of each output and of any weight, and whether its variance is infinite."""
    return hill_index(_peaks(sums, columns), sums.size.sum())


def diagnose(
    sums: Sums, columns: Columns, value: Array, stderr: Array, tail: Array, heavy: Array
) -> Diagnosis:
    """Flag faults, empty outputs, dominant weights, heavy tails and lost precision."""
    k, judged = columns.layout.width, columns.layout.width + columns.self_normalized
    size, square, _, blurred = sums.sizes.sum(0)[:, :judged]
    peaks, seen = _peaks(sums, columns), size != 0
    ess = jnp.where(seen, size**2 / square, jnp.inf)
    found = seen[:k].reshape(1 + columns.layout.is_complex, -1).any(0)
    # A short run may have fewer terms than that, and be sound if they are nearly equal.
    count = sums.size.sum()
    even = (count >= _LEAST_TERMS) & (ess > _EVEN * count)
    few = ((ess < LEAST_ESS) | (peaks.max(-1) > LARGEST_SHARE * size)) & ~even
    faulty = (sums.faults.number.sum() > 0) & ~jnp.isfinite(sums.total).all()
    lost = jnp.isinf(value) | (seen[:k] & (value == 0) & (stderr == 0))
    status = (
        flag(~found, Status.NOTHING_SEEN)
        | flag(few, Status.FEW_WEIGHTS)
        | flag(heavy, Status.HEAVY_TAIL)
        | flag(jnp.any(lost) | jnp.any(blurred > 1e-3 * size), Status.PRECISION)
    )
    ess = ess[-1] if columns.self_normalized else ess.min()
    return Diagnosis(
        jnp.where(faulty, np.int32(Status.NONFINITE), status),
        jnp.where(jnp.isinf(ess), 0, ess),
        tail.max().astype(ess.dtype),
    )
