"""What the running sums say so far: the result, its diagnosis, and whether to stop."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import with_first_row
from jnis.engine.diagnostics import Diagnosis, diagnose, tails
from jnis.engine.statistics import Columns, Result, evaluate, within_tolerance
from jnis.engine.sums import Faults, Sums, aligned, pooled_moments


class Stopping(NamedTuple):
    """The state of the stopping rule."""

    done: Array
    earlier: Array  # the sampling errors at the last check that did not stop

    @classmethod
    def at_start(cls, width: int) -> "Stopping":
        """Before any check."""
        return cls._make([np.False_, np.full(width, np.inf, real_dtype())])


class Verdict(NamedTuple):
    """On the points so far."""

    result: Result
    stderr: Array
    diagnosis: Diagnosis
    met: Array  # whether the tolerance is
    stopping: Stopping
    uniforms: Array  # how many have been used
    faults: Faults
    std: Array | None  # of each output under the target, if self-normalized


@step(once=True)
def judge(
    replicates: Sums, columns: Columns, tolerance: tuple[Array, Array], stopping: Stopping
) -> Verdict:
    """The verdict on a stack of replicates.

    An error bar that has fallen faster than it can is small by luck, and stopping on such luck is
    what makes sequential intervals cover too seldom. So it may at most halve between checks.
    """
    sums = aligned(replicates)
    still, checked = lax.stop_gradient(sums), jnp.isfinite(stopping.earlier)
    tail, heavy = tails(still, columns)
    result = evaluate(sums, columns, tail)
    own = result.parts[0]
    sampling = jnp.maximum(own, jnp.where(checked, stopping.earlier / 2, 0))
    result = result._replace(parts=with_first_row(sampling, result.parts))
    known = lax.stop_gradient(result.value), result.stderr
    diagnosis = diagnose(still, columns, *known, tail, heavy)
    met = within_tolerance(*known, lax.stop_gradient(columns), tolerance)
    done = met & (diagnosis.status == 0) & checked.all()
    moments = None if sums.moments is None else pooled_moments(sums.moments)
    return Verdict(
        result,
        known[1],
        diagnosis,
        met,
        Stopping(done, jnp.where(done, stopping.earlier, own)),
        sums.size.sum(dtype=np.int32),
        sums.faults.pooled(),
        None if moments is None else moments[2, : columns.layout.width],
    )
