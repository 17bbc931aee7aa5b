"""A final stage, from its kernel to its `Estimate`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.compiling import compiled, step
from jnis.core.inputs import real_dtype
from jnis.core.pytree import Node, Static, freeze, stacked, thaw
from jnis.core.types import (
    PyTree,
    UserFunction,
)
from jnis.distributions.base import Distribution
from jnis.engine.diagnostics import flag
from jnis.engine.errors import PARTS, Allowance
from jnis.engine.estimate import Estimate, History, Samples
from jnis.engine.loop import Kept, Kernel, Span, accumulate
from jnis.engine.options import Options
from jnis.engine.plan import Plan
from jnis.engine.precision import Audit, audited
from jnis.engine.scatter import NET_DOF
from jnis.engine.statistics import Columns, student_quantile
from jnis.engine.status import Status
from jnis.engine.sums import Sums
from jnis.engine.verdict import Stopping, Verdict, judge
from jnis.functions.integrand import Integrand, Layout
from jnis.points.designs import Sobol

MAX_CONTROLS = 256


class Stage(NamedTuple):
    """What a final stage measures."""

    kernel: Kernel
    dim: int
    layout: Layout
    proposal: Distribution | None
    self_normalized: bool = False
    point_dim: int | None = None  # if the points have other axes than the uniforms
    controls: int = 0  # rows of the kernel's `Batch.controls`
    cost: int = 1  # points evaluated for each uniform
    offset: Array | None = None  # added to the result
    stratified: bool = False  # the kernel makes independent uniforms dependent
    span: Span | None = None
    event: bool = False  # this and the next are those of `Columns`
    allowance: Allowance | None = None
    audit: Audit | None = None  # the functions, if their precision is to be tested


def known_means(control: Integrand, mean: PyTree) -> Array:
    """A control function's known mean, as columns."""
    try:
        return control.layout.flatten(thaw(mean))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "The mean in `control` must be shaped like its function's output."
        ) from error


@compiled
def _control_means(control: UserFunction, mean: PyTree, args: PyTree, dim: int) -> Array:
    return known_means(Integrand(control, freeze(args), dim, "control"), mean)


@compiled
def _control_values(
    control: UserFunction, args: PyTree, centres: Array, cost: int, x: Array
) -> Array:
    return (Integrand(control, freeze(args), x.shape[1], "control")(x) - centres[:, None]) / cost


class Sampled(Node, static=("cost", "dof")):
    """A final stage that has run, and is yet to be judged."""

    sums: Sums
    stopping: Stopping
    kept: Kept | None
    columns: Columns
    proposal: Distribution | None
    cost: int
    dof: int
    audit: Audit | None

    def estimate(self, options: Options) -> Estimate:
        """The verdict on its sums, and on their precision."""
        layout, wanted = self.columns.layout, options.tolerance or (np.zeros((), real_dtype()),) * 2
        verdict = judge(self.sums, self.columns, wanted, self.stopping)
        estimate = _conclude(self.cost, layout, verdict, options.tolerance is None)
        if self.kept is not None:
            samples, places = _normalized(layout, self.columns.event, self.kept, verdict)
            estimate = estimate.replace(samples=samples, _places=places)
        estimate = estimate.replace(dof=self.dof)
        if self.audit is not None and self.sums.witnesses is not None:
            estimate = audited(estimate, self.audit, self.sums.witnesses, verdict.uniforms, options)
        return estimate.replace(proposal=self.proposal)


def measure(stage: Stage, plan: Plan, options: Options) -> Estimate:
    """Run a final stage, and judge it."""
    return run_stage(stage, plan, options).estimate(options)


def run_stage(stage: Stage, plan: Plan, options: Options) -> Sampled:
    """Run a final stage, with columns added for self-normalization and the user's controls."""
    dims = stage.dim, stage.dim if stage.point_dim is None else stage.point_dim
    count, control, expected = stage.controls, None, None
    if options.control is not None:
        means = _control_means(*options.control, options.args, Static(dims[1]))
        count, centres = count + len(means), means * stage.self_normalized
        control = functools.partial(
            _control_values, options.control[0], options.args, centres, stage.cost
        )
        expected = None if stage.self_normalized else jnp.pad(means, (0, stage.controls))
    if (most := max(count - stage.controls, stage.controls)) > MAX_CONTROLS:
        raise ValueError(f"At most {MAX_CONTROLS} control variates fit, got {most}.")

    independent, net = plan.independent and not stage.stratified, isinstance(plan.design, Sobol)
    dof = NET_DOF if plan.whole else (plan.total if independent else plan.replicates) - 1
    quantile = np.asarray(student_quantile(dof), real_dtype())
    columns = Columns(
        stage.layout,
        stage.self_normalized,
        count,
        independent,
        net,
        quantile,
        expected,
        stage.offset,
        stage.event,
        stage.allowance,
        stage.audit is not None,
    )
    span = stage.span
    if span is not None and span.earlier is not None:
        extra = columns.count - span.earlier.total.shape[1]
        span = span._replace(earlier=span.earlier.with_controls(extra)) if extra else span
    found = accumulate(stage.kernel, control, dims, columns, plan, options, span)
    return Sampled(*found, columns, stage.proposal, stage.cost, dof, stage.audit)


@step(1, once=True)
def _normalized(layout: Layout, event: bool, kept: Kept, verdict: Verdict) -> tuple[Samples, Array]:
    """The samples along one axis, with weights that make their sum the estimate."""
    log_weights = kept.log_weights.ravel() - jnp.log(verdict.uniforms.astype(real_dtype()))
    if verdict.result.log_evidence is not None:
        log_weights = jax.nn.log_softmax(log_weights)
    if event:
        # Lines give a surer probability than their points do.
        failing = kept.values.ravel() > 0
        ratio = verdict.result.value[0] / jnp.where(failing, jnp.exp(log_weights), 0).sum()
        log_weights += jnp.where(failing & (ratio > 0), jnp.log(jax.lax.stop_gradient(ratio)), 0)
    values = layout.restore(kept.values.reshape(len(log_weights), -1))
    return Samples(
        kept.points.reshape(len(log_weights), -1), log_weights, values
    ), kept.places.ravel()


@step(0, once=True)
def _conclude(cost: int, layout: Layout, verdict: Verdict, any_error: Array) -> Estimate:
    result, (status, ess, tail_index) = verdict.result, verdict.diagnosis
    n_evals, status = (
        verdict.uniforms * cost,
        status | int(Status.NESTED) if layout.nested else status,
    )
    value, stderr = layout.restore(result.value), layout.restore(verdict.stderr, is_error=True)
    parts = {
        name: layout.restore(part, True) for name, part in zip(PARTS, result.parts, strict=True)
    }
    return Estimate(
        value=value,
        stderr=stderr,
        n_evals=n_evals,
        ess=ess,
        tail_index=tail_index,
        status=status | flag(~(verdict.met | any_error), Status.TOLERANCE_NOT_MET),
        proposal=None,
        history=stacked(History(n_evals, value, stderr, ess)),
        log_evidence=result.log_evidence,
        log_evidence_stderr=result.log_evidence_stderr,
        samples=None,
        faults=verdict.faults,
        dof=0,
        std=None if verdict.std is None else layout.restore(verdict.std, is_error=True),
        error_parts=parts,
        _contrasts=layout.restore(result.contrasts),
    )
