"""What the estimators share whose result is a statistic of the final stage's samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.contest import Method
from jnis.automatic.objective import Objective
from jnis.core.compiling import compiled, detached
from jnis.core.inputs import is_traced
from jnis.core.types import DistributionLike, UserFunction
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import Options
from jnis.engine.status import Status
from jnis.functions.host_calls import awaited
from jnis.functions.integrand import Integrand
from jnis.interface.stages import in_stages, sampling


class Source(NamedTuple):
    """The run behind such a result, which `resume` goes on with."""

    run: Estimate  # with its samples
    columns: Array  # (k, m): a further function's values at them
    aims: Any = None  # what was asked of a loss


@compiled
def _at_samples(f: Integrand, x: Array, wanted: Array) -> Array:
    """Elsewhere a host function is not called, and another is given a point that it can take."""
    other = np.nan if f.program.host.called else x[jnp.argmax(wanted)]
    return jnp.where(wanted, f(jnp.where(wanted[:, None], x, other)), 0)


def sampled(
    method: Method,
    objective: Objective,
    further: Integrand | None,
    proposal: DistributionLike | None,
    resume: Estimate | None,
    options: Options,
) -> Source:
    """Run the loop, and evaluate a `further` function at the samples that count."""
    earlier = getattr(resume, "_run", None)
    first = earlier.run if isinstance(earlier, Source) else resume
    settings = options.replace(keep_samples=True, tolerance=None)
    run = in_stages(sampling(method, objective, proposal), objective, first, settings)
    samples: Any = run.samples
    if further is None:
        return Source(run, np.zeros((0, len(samples.points)), samples.points.dtype))  # type: ignore[arg-type]
    wanted = (samples.log_weights > -np.inf) & (
        objective.continuous | (detached(samples.values) > 0)
    )
    known: Any = np.zeros((further.layout.width, 0), samples.points.dtype)
    if isinstance(earlier, Source) and further.program.host.called:
        old = earlier.run.samples.points  # type: ignore[union-attr]
        if is_traced(run) or np.array_equal(samples.points[: len(old)], old):
            known = earlier.columns
    new = [own[known.shape[1] :] for own in (samples.points, wanted)]
    further = further.replace(chunk_size=options.chunk_size)
    return Source(
        run, jnp.hstack([known, awaited(_at_samples(further, *new))]) if len(new[0]) else known
    )


def further_function(
    f: UserFunction | None, objective: Objective, options: Options, name: str
) -> Integrand | None:
    """Traced, if there is one."""
    return f and Integrand(f, options.args, objective.dim, name)  # type: ignore[return-value]


def concluded(
    statistic: Callable[[Estimate], Estimate], source: Source, options: Options
) -> Estimate:
    """The `statistic` of a run, with what the user may need of that."""
    run = source.run
    found = statistic(run.replace(proposal=None, _run=None, _problem=None))
    kept = {"samples": run.samples, "_places": run._places} if options.keep_samples else {}
    found = found.replace(
        proposal=run.proposal, _run=detached(source), _problem=run._problem, **kept
    )
    if is_traced(source.columns) or not np.isfinite(source.columns).all():
        found = found.flagged(~jnp.isfinite(detached(source.columns)), Status.NONFINITE)
    return announce(found if options.tolerance is None else found.held_to(options.tolerance))
