"""From running sums to a value, its standard error and the weights' diagnostics."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.pytree import Node
from jnis.engine import errors, scatter
from jnis.engine.errors import Allowance
from jnis.engine.sums import Sums, scale_by
from jnis.functions.integrand import Layout


class Columns(
    Node,
    static=("layout", "self_normalized", "controls", "independent", "net", "event", "witnessed"),
):
    """What the columns of the sums are: outputs, the weight if self-normalized, then controls."""

    layout: Layout
    self_normalized: bool
    controls: int
    independent: bool  # whether the terms are, so that their own variance gives the error
    net: bool  # whether each replicate is a digital net of its own
    quantile: Array  # the half-width of a 95% interval, in standard errors
    control_means: Array | None  # (controls,); 0 by default
    offset: Array | None  # added to the outputs
    event: bool = False  # whether the batches have `unknown` weights
    allowance: Allowance | None = None  # of an automatic estimator
    witnessed: bool = False  # whether the sums keep some points, for the test of precision

    @property
    def count(self) -> int:
        """Of the columns."""
        return self.layout.width + self.tracked

    @property
    def tracked(self) -> int:
        """How many of the last columns need their covariance with every other."""
        return self.self_normalized + self.controls


class Result(NamedTuple):
    """The estimate per output column."""

    value: Array
    parts: Array  # (P, k): of its error bar, in the order of `errors.PARTS`
    contrasts: Array  # (m, k): see `scatter`
    log_evidence: Array | None
    log_evidence_stderr: Array | None

    @property
    def stderr(self) -> Array:
        """The whole error bar."""
        return errors.combined(self.parts)


def _regress(sums: Sums, columns: Columns, means: Array) -> tuple[Array, Array, Array, Array]:
    """Remove the controls from the replicates' `means`, the pooled moments and the blocks.

    Each replicate takes its coefficients from the others, which keeps the estimate unbiased. The
    rows of one net share theirs, or the errors of the rows would no longer cancel. The
    pseudo-inverse is there because a mixture's components are collinear by construction.
    """
    j, size = columns.controls, sums.size[0]
    between = lax.stop_gradient(means - means.mean(0))
    cross = (
        sums.cross
        + size * between[:, :, None] * between[:, None, means.shape[1] - columns.tracked :]
    )
    spread = (sums.spread + size * between**2).sum(0)
    if not j:
        return means, spread, cross.sum(0), sums.blocks
    known = 0.0 if columns.control_means is None else columns.control_means
    deviations = means[:, -j:] - scale_by(known + jnp.zeros(j, means.dtype), -sums.exponent[0, -j:])
    others = cross.sum(0, keepdims=True)
    others = (jnp.concatenate([others - cross, others]) if sums.grain is None else others)[..., -j:]
    eps = np.finfo(real_dtype()).eps
    # A control that is constant to rounding explains nothing.
    varies = spread[-j:] > (100 * eps) ** 2 * sums.sizes[:, 1, -j:].sum(0)
    unit = jnp.where(varies, spread[-j:] ** -0.5, 0)
    gram = others[:, -j:] * unit * unit[:, None]
    if j == 1:
        inverse = jnp.where(gram > 1e-9, 1 / gram, 0)
    else:
        inverse = jnp.linalg.pinv(jnp.where(jnp.isfinite(gram), gram, 0), rtol=eps**0.66)
    slopes = ((others[:, :-j] * unit)[..., None] * inverse[:, None]).sum(2) * unit
    cross = cross.sum(0)
    return (
        means[:, :-j] - (slopes[: len(means)] * deviations[:, None]).sum(-1),
        spread[:-j] - (slopes[-1] * cross[:-j, -j:]).sum(-1),
        cross[:-j, :1] - (slopes[-1] * cross[-j:, 0]).sum(-1, keepdims=True),
        sums.blocks[:, :-j] - dot(slopes[-1], sums.blocks[:, -j:]),
    )


def evaluate(sums: Sums, columns: Columns, tail_index: Array) -> Result:
    """The mean over `aligned` replicates, with its error budget. Each column has a `tail_index`."""
    lengths, sums = sums.size, sums._replace(size=sums.size.astype(sums.total.dtype))
    count, k, exponent = len(sums.size), columns.layout.width, sums.exponent[0]
    n = sums.size.sum()
    means, spread, cross, blocks = _regress(
        sums, columns, (sums.total + sums.lost) / sums.size[:, None]
    )
    mean = means.mean(0)
    size, _, log_size, blurred = sums.sizes.sum(0)[:, : len(mean)] / n
    eps = float(np.finfo(real_dtype()).eps)
    rounding = (max(eps, columns.layout.eps) + 3 * eps) * size + blurred
    # A log weight's rounding grows with its size. In a ratio, the common part cancels.
    drift = eps * log_size
    contrasts = (means - mean) / math.sqrt(count * (count - 1))
    if columns.self_normalized:
        ratio = jnp.append(mean[:k] / mean[k], 0)
        contrasts -= ratio * contrasts[:, k:]
        blocks -= ratio[:, None] * blocks[:, k:]
        ratio = lax.stop_gradient(ratio)
        spread = spread - 2 * ratio * cross[:, 0] + ratio**2 * spread[k]
        drift *= jnp.where(np.arange(k + 1) < k, n**-0.5, 1)
    if sums.grain is not None:
        length = lengths.sum(dtype=np.int32)
        contrasts = scatter.of_one_net(blocks.sum(0), sums.grain[0], length, spread / n)
    variance = total(lax.stop_gradient(contrasts) ** 2, 0)
    if columns.net:
        variance = jnp.maximum(
            variance, scatter.least_variance(lax.stop_gradient(blocks), lengths[0]) / count
        )
        contrasts += scatter.least_slope(blocks, lengths[0])
    if columns.independent:
        # Where the pooled variance is lost to cancellation, the replicates' is still good.
        raw = sums.spread.sum(0)[: len(mean)]
        pooled = jnp.where(spread > 1e3 * eps * raw, spread / n / (n - 1), variance)
        contrasts, variance = contrasts * jnp.nan_to_num(jnp.sqrt(pooled / variance)), pooled
    unseen = 0 * size
    if (allowance := columns.allowance) is not None:
        largest = sums.peaks.max((0, 2))[: len(mean)]
        if columns.self_normalized:
            # A mean moves by its deviation for each share of the mass that is missing.
            deviations = jnp.sqrt(jnp.maximum(spread[:k], 0) / sums.sizes[:, 1, k].sum())
            units = jnp.append(deviations, 1)
            size, largest, tail_index = size[k] * units, largest[k] * units, tail_index[k]
        unseen = errors.unseen(allowance, size, largest, tail_index, n)
        rounding += allowance.unresolved * size
    every = jnp.vstack([jnp.sqrt(variance), rounding + drift, unseen, 0 * unseen, contrasts])
    log_evidence = log_evidence_stderr = None
    if columns.self_normalized:
        log_evidence = jnp.log(mean[k]) + exponent[k] * jnp.asarray(math.log(2), mean.dtype)
        every /= lax.stop_gradient(mean[k])
        log_evidence_stderr = jnp.sqrt(total(lax.stop_gradient(every)[: len(errors.PARTS), k] ** 2))
        mean, exponent = mean / mean[k], exponent - exponent[k]
    value, every = scale_by(mean[:k], exponent[:k]), scale_by(every[:, :k], exponent[:k])
    if columns.offset is not None:
        value += columns.offset
        every = every.at[errors.PARTS.index("rounding")].add(eps * abs(columns.offset))
    if sums.unknown is not None and allowance is not None:
        unknown = jnp.maximum(sums.unknown.sum() / n, allowance.unknown)
        every = every.at[errors.PARTS.index("faults")].set(unknown)
    parts, contrasts = jnp.split(every.astype(real_dtype()), [len(errors.PARTS)])
    parts = lax.stop_gradient(parts)
    return Result(value.astype(real_dtype()), parts, contrasts, log_evidence, log_evidence_stderr)


def within_tolerance(
    value: Array, stderr: Array, columns: Columns, tolerance: tuple[Array, Array]
) -> Array:
    """Whether every output's 95% half-width is within `atol + rtol * abs(value)`."""
    value, stderr = (
        jnp.hypot(*jnp.split(part, 2)) if columns.layout.is_complex else jnp.abs(part)
        for part in (value, stderr)
    )
    return jnp.all(columns.quantile * stderr <= tolerance[1] + tolerance[0] * value)


def student_quantile(dof: int, level: float = 0.95) -> float:
    """The half-width of a central interval, in standard errors."""
    return float(scipy.special.stdtrit(dof, 0.5 + level / 2))
