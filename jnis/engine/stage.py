"""A final stage, from its kernel to its `Estimate`."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import fetch, held, hosted, xp
from jnis.compiling import compiled, portable
from jnis.engine.diagnostics import diagnose, flag
from jnis.engine.estimate import Estimate, History, Samples
from jnis.engine.integrand import Integrand, Layout
from jnis.engine.loop import Kernel, Outcome, accumulate, accumulate_on_host
from jnis.engine.options import Options
from jnis.engine.plan import Plan
from jnis.engine.statistics import Columns, evaluate, within_tolerance
from jnis.engine.status import Status
from jnis.engine.sums import Batch, pooled_moments
from jnis.points.designs import Sobol
from jnis.pytree import Static, freeze, stacked, thaw

MAX_CONTROLS = 256


class Stage(NamedTuple):
    """What a final stage measures."""

    kernel: Kernel
    dim: int
    layout: Layout
    proposal: Any
    self_normalized: bool = False
    point_dim: int | None = None  # if the points have other axes than the uniforms
    controls: int = 0  # rows of the kernel's `Batch.controls`
    cost: int = 1  # points evaluated for each uniform
    offset: Array | None = None  # added to the result
    stratified: bool = False  # the kernel makes independent uniforms dependent


def known_means(control: Integrand, mean: Any) -> Array:
    """A control function's known mean, as columns."""
    try:
        return control.layout.flatten(thaw(mean))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "The mean in `control` must be shaped like its function's output."
        ) from error


@compiled
def _control_means(control: Any, mean: Any, args: Any, dim: int) -> Array:
    return known_means(Integrand(control, freeze(args), dim, "control"), mean)


@compiled
def _control_values(control: Any, args: Any, x: Array) -> Array:
    return Integrand(control, freeze(args), x.shape[1], "control")(x)


def _fetched(array: Array) -> Array:
    return fetch(array) if hosted() else array


def measure(stage: Stage, plan: Plan, options: Options) -> Estimate:
    """Run a final stage, with columns added for self-normalization and the user's controls."""
    means: Any = np.zeros(0)
    control, expected = None, None
    if options.control is not None:
        control = functools.partial(_control_values, options.control[0], options.args)
        means = _fetched(
            _control_means(*options.control, options.args, Static(stage.point_dim or stage.dim))
        )
        expected = None if stage.self_normalized else xp.pad(means, (0, stage.controls))
    count = len(means) + stage.controls
    if count > MAX_CONTROLS:
        raise ValueError(f"At most {MAX_CONTROLS} control variates fit, got {count}.")

    def kernel(u: Array) -> Batch:
        batch = stage.kernel(u)
        rows: list[Any] = [batch.values]
        if stage.self_normalized:
            rows.append(np.ones(batch.values.shape[1], batch.values.dtype)[None])
        if control is not None:
            rows.append(
                (_fetched(control(batch.points)) - means[:, None] * stage.self_normalized)
                / stage.cost
            )
        return batch._replace(values=xp.concatenate(rows)) if len(rows) > 1 else batch

    independent = plan.independent and not stage.stratified
    dof = (plan.total if independent else plan.replicates) - 1
    net = plan.size if isinstance(plan.design, Sobol) else 0
    columns = Columns(
        stage.layout, stage.self_normalized, count, independent, dof, net, expected, stage.offset
    )
    outcome = (accumulate_on_host if hosted() else accumulate)(
        kernel, stage.dim, columns, plan, options
    )
    return _conclude(outcome, columns, options.tolerance, plan, stage.cost).replace(
        proposal=stage.proposal
    )


@portable(3, 4)
def _conclude(
    outcome: Outcome, columns: Columns, tolerance: Any, plan: Plan, cost: int
) -> Estimate:
    sums, least, kept = outcome
    result = evaluate(sums, columns)
    stderr = result.stderr if least is None else xp.maximum(result.stderr, least)
    known = held(result._replace(stderr=stderr))
    status, ess, tail_index = diagnose(sums, columns, known)
    if tolerance:
        status |= flag(~within_tolerance(known, columns, tolerance), Status.TOLERANCE_NOT_MET)
    chunks = xp.round(held(sums.size[0]) / plan.size).astype(np.int32)
    n_evals = chunks * np.int32(plan.size * plan.replicates * cost)
    if kept is not None:
        log_weights = kept.log_weights.ravel() - xp.log(n_evals / cost)
        log_weights -= 0 if result.log_evidence is None else result.log_evidence
        values = columns.layout.restore(kept.values.reshape(len(log_weights), -1))
        kept = Samples(kept.points.reshape(len(log_weights), -1), log_weights, values)
    value = columns.layout.restore(result.value)
    stderr = columns.layout.restore(known.stderr, is_error=True)
    std = None
    if sums.moments is not None:
        std = columns.layout.restore(pooled_moments(sums.moments)[2, : columns.layout.width], True)
    return Estimate(
        value=value,
        stderr=stderr,
        n_evals=n_evals,
        ess=ess,
        tail_index=tail_index,
        status=status,
        proposal=None,
        history=stacked(History(n_evals, value, stderr, ess)),
        log_evidence=result.log_evidence,
        log_evidence_stderr=known.log_evidence_stderr,
        samples=kept,
        faults=sums.faults.pooled(),
        dof=columns.dof,
        std=std,
    )
