"""The one test that float32 can hold a problem: evaluate some of the final points in 64 bits.

They are a stratified sample, of the points whose terms count and of those whose terms have
vanished. So the differences estimate the bias. A small one goes into the error bar, and one that
has changed the function raises `PRECISION`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.compiling import apart, compiled, detached, platform
from jnis.core.inputs import real_dtype
from jnis.core.numerics import normal_score
from jnis.distributions.base import Distribution
from jnis.engine.estimate import Estimate, Tolerance
from jnis.engine.options import Options
from jnis.engine.status import Status
from jnis.engine.sums import Faults
from jnis.functions.integrand import Integrand, Layout, Scalar

COARSE = 0.1  # rounding that moves the usual term by this share distorts the problem
LOST = 1e-3  # the share of the result, in terms that are wrong by half, from which it is flagged


class Audit(NamedTuple):
    """What the test needs of a problem."""

    f: Integrand
    log_likelihood: Scalar | None
    continuous: np.ndarray  # (d,): the axes on which a point has been rounded
    origin: Array | None = None  # of an event, whose margins `f` gives: the inputs' medians

    @classmethod
    def of(
        cls, f: Integrand, base: Distribution, log_likelihood: Scalar | None = None
    ) -> "Audit | None":
        """None if there is no wider precision, or no function that could be run in it."""
        programs = [own.program for own in (f, log_likelihood) if own]
        closed = any(own.host.called or own.layout.nested for own in programs)
        if closed or real_dtype() == np.float64 or platform() == "tpu":
            return None
        return cls(f, log_likelihood, base._continuous())


def _in_both_widths(function: Integrand, x: Array, continuous: np.ndarray) -> Array:
    """The columns `(2, k, m)`. In 64 bits a point is moved by as much as it has been rounded."""
    narrow = jnp.atleast_2d(function.quiet_columns(x))
    shifts = (np.arange(x.size).reshape(x.shape) * (5**0.5 - 1) / 2 % 1 - 0.5) * 2.0**-24
    with jax.enable_x64(True):
        wide = function.in_64_bits(
            x.astype(np.float64) * jnp.where(continuous[:, None], 1 + shifts, 1)
        )
        return jnp.stack([narrow.astype(np.float64), wide])


def _of_event(audit: Audit, x: Array, counted: Array, value: Array) -> tuple[Array, Array, None]:
    """A shift of the margin changes the probability by about β² times its share of the margin."""
    assert audit.origin is not None
    both = _in_both_widths(audit.f, jnp.hstack([x, audit.origin]), audit.continuous)
    with jax.enable_x64(True):
        narrow, wide = both.min(1)
        shifts, size = (narrow - wide).astype(np.float32), abs(wide).astype(np.float32)
    usual = jnp.nanmedian(jnp.where(counted, jnp.stack([abs(shifts), size])[:, :-1], np.nan), 1)
    index = normal_score(1 - value, value)
    share = jnp.nan_to_num(usual[0] / jnp.maximum(*usual.at[0].set(size[-1])), nan=0)
    share *= jnp.clip(index**2, 1, 100)
    return (jnp.minimum(share, 1) * value)[None], share > COARSE, None


def _compared(
    audit: Audit, layout: Layout, estimate: Estimate, witnesses: Faults, n: Array
) -> tuple[Array, Array, Array | None]:
    """Each column's bias, whether to flag the result, and the bias of any log evidence."""
    counts, rows = witnesses.number.ravel(), witnesses.point.reshape(witnesses.number.size, -1)
    rows = jnp.where(counts[:, None] > 0, rows, rows[jnp.argmax(counts)])
    x, value = rows[:, :-1].T, layout.flatten(estimate.value)
    if audit.origin is not None:
        return _of_event(audit, x, counts > 0, value[0])
    logs = rows[:, -1] + jnp.log(counts / n)
    values = _in_both_widths(audit.f, x, audit.continuous)
    own: Any = audit.log_likelihood and _in_both_widths(audit.log_likelihood, x, audit.continuous)
    with jax.enable_x64(True):
        logs = logs.astype(np.float64)
        if (log_evidence := estimate.log_evidence) is not None:
            logs = (logs if own is None else logs + own) - log_evidence
            values = jnp.concatenate([values - value[:, None], jnp.ones_like(values[:, :1])], 1)
        terms = jnp.nan_to_num(values * jnp.exp(logs), nan=0, posinf=0, neginf=0)
        gaps, sizes = terms[1] - terms[0], abs(terms).max(0)
        bias, scale = abs(gaps.sum(1)), sizes.sum(1)
        lost = jnp.where(abs(gaps) > sizes / 2, abs(gaps), 0).sum(1)
        coarse = abs(gaps).sum(1) > COARSE * scale
        if log_evidence is None:
            errors = jnp.tile(layout.flatten(estimate.stderr)[: layout.size], 1 + layout.is_complex)
            size = jnp.maximum(abs(value), 10 * errors)
            coarse |= lost > LOST * jnp.minimum(scale, size)
            return bias.astype(np.float32), coarse.any(), None
        bias = (bias / jnp.maximum(scale[-1], 1e-300)).astype(np.float32)
        return bias[:-1], coarse[-1] | (lost[-1] > LOST), bias[-1]


@compiled
def _audited(
    estimate: Estimate, audit: Audit, witnesses: Faults, n: Array, tolerance: Tolerance | None
) -> Estimate:
    layout = Layout.of(estimate.value)
    bias, coarse, log_bias = apart(lambda: _compared(audit, layout, estimate, witnesses, n))
    if log_bias is not None:
        wider = jnp.hypot(estimate.log_evidence_stderr, log_bias)  # type: ignore[arg-type]
        estimate = estimate.replace(log_evidence_stderr=wider)
    sound = estimate.status & Status.NONFINITE == 0
    estimate = estimate.widened("rounding", layout.restore(bias * sound, True), tolerance)
    return estimate.flagged(coarse & sound, Status.PRECISION)


def audited(
    estimate: Estimate, audit: Audit, witnesses: Faults, n: Array, options: Options
) -> Estimate:
    """`estimate`, of `n` uniforms, with what the `witnesses` show of its precision."""
    given = estimate.replace(samples=None, _places=None), audit, witnesses, n, options.tolerance
    found = _audited(*detached(given))
    changed = ("status", "stderr", "error_parts", "log_evidence_stderr")
    return estimate.replace(**{name: getattr(found, name) for name in changed})
