"""The chunked loop: uniforms, points and weights, running sums, `Estimate`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.engine.diagnostics import diagnose, flag
from jnis.engine.estimate import Estimate, History, Samples, student_quantile
from jnis.engine.integrand import Integrand
from jnis.engine.options import Options
from jnis.engine.plan import Plan, floor_power
from jnis.engine.progress import progress_bar
from jnis.engine.sharding import map_tasks, zeros_like_output
from jnis.engine.statistics import Columns, Result, evaluate, join_parts
from jnis.engine.status import Status
from jnis.engine.sums import Batch, Sums, merge, summarize
from jnis.numerics import settle
from jnis.pytree import take, thaw

Kernel = Callable[[Array], Batch]
MAX_CONTROLS = 256


class Stage(NamedTuple):
    """What a final stage measures."""

    kernel: Kernel  # from uniforms (m, dim) to evaluated points
    dim: int
    integrand: Integrand
    proposal: Any
    self_normalized: bool = False
    offset: Array | None = None  # added to the result
    stratified: bool = False  # the kernel makes independent uniforms dependent


class _State(NamedTuple):
    sums: Sums  # one entry per replicate
    done: Array
    earlier: Array  # the standard errors at the last check of the tolerance
    least: Array  # a floor for the current ones


def _with_columns(stage: Stage, options: Options, size: int) -> tuple[Kernel, Columns]:
    """Add the columns for self-normalization and for the user's control variates."""
    kernel = jax.jit(stage.kernel)
    example = kernel.eval_shape(jnp.zeros((size, stage.dim)))
    own = 0 if example.controls is None else len(example.controls)
    control, means = None, jnp.zeros(0)
    if options.control is not None:
        control = Integrand(options.control[0], options.args, example.points.shape[1], "control")
        means = known_means(control, options.control[1])
    if len(means) + own > MAX_CONTROLS:
        raise ValueError(f"At most {MAX_CONTROLS} control variates fit, got {len(means) + own}.")

    def extended(u: Array) -> Batch:
        batch = kernel(u)
        rows = [batch.values]
        if stage.self_normalized:
            rows.append(jnp.ones_like(batch.values[:1]))
        if control is not None:
            rows.append(control(batch.points) - (means[:, None] if stage.self_normalized else 0))
        return batch._replace(values=jnp.concatenate(rows))

    f = stage.integrand
    expected = None if stage.self_normalized or control is None else jnp.pad(means, (0, own))
    return extended, Columns(
        f.width,
        stage.self_normalized,
        len(means) + own,
        expected,
        stage.offset,
        f.is_complex,
        f.eps,
    )


def known_means(control: Integrand, mean: Any) -> Array:
    """A control function's known mean, as columns."""
    try:
        return control.flatten(thaw(mean))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "The mean in `control` must be shaped like its function's output."
        ) from error


def _accumulate(
    kernel: Kernel,
    dim: int,
    columns: Columns,
    plan: Plan,
    options: Options,
    met: Callable[..., Array],
) -> tuple[_State, Any]:
    """Run every replicate one chunk further at each step, until the plan ends or `met` holds."""
    design, count, chunks, size = plan
    seeds = design.seeds(options.key, count, dim)
    # With more devices than replicates, a step takes several chunks of each.
    wanted = 1 if options.mesh is None or options.tolerance else floor_power(options.mesh.size)
    group = math.gcd(wanted, chunks)
    steps = chunks // group
    report = progress_bar(options.progress, "final stage", plan.total)

    @jax.jit
    def task(step: Array, index: Array) -> tuple[Sums, Any]:
        chunk = step * group + index // count
        u = design.block(seeds[index % count], chunks * size, dim, chunk * size, size)
        batch = kernel(settle(u))
        kept = Samples(batch.points, batch.log_weights) if options.keep_samples else None
        return summarize(batch, size, columns.tracked, chunk), kept

    def advance(state: _State, step: Array) -> tuple[_State, Any]:
        # Recomputing each chunk on the way back keeps a gradient's memory flat.
        chunk = jax.checkpoint(lambda index: task(step, index), prevent_cse=False)
        new, kept = map_tasks(chunk, group * count, options.mesh)
        sums = state.sums
        for start in range(0, group * count, count):
            part = take(new, slice(start, start + count))
            sums = part if chunks == 1 else jax.vmap(merge)(sums, part)
        state = state._replace(sums=sums)
        if options.tolerance is not None:
            # Sobol points are even only at powers of two; checking seldom also protects coverage.
            due = ((step & (step + 1)) == 0) | (step == steps - 1)
            state = state._replace(**lax.cond(due, check, _verdict, lax.stop_gradient(state)))
        report((step + 1) * (group * count * size), state.done | (step == steps - 1))
        return state, kept

    def check(state: _State) -> dict[str, Array]:
        # An error bar that has fallen faster than it can is small by luck. Stopping on such luck
        # is what makes sequential intervals cover too seldom.
        result = evaluate(state.sums, columns, plan.independent)
        least = jnp.where(jnp.isfinite(state.earlier), state.earlier / 2, 0)
        guarded = result._replace(stderr=jnp.maximum(result.stderr, least))
        sound = diagnose(state.sums, columns, result).status == 0
        done = met(guarded) & sound & jnp.isfinite(state.earlier).all()
        return {"done": done, "earlier": result.stderr, "least": least}

    def skip(state: _State, step: Array) -> tuple[_State, Any]:
        unused = zeros_like_output(
            lambda: lax.map(lambda i: task(step, i)[1], jnp.arange(count, dtype=np.int32))
        )
        return state, unused and unused._replace(log_weights=unused.log_weights - jnp.inf)

    def body(state: _State, step: Array) -> tuple[_State, Any]:
        if options.tolerance is None:
            return advance(state, step)
        return lax.cond(state.done, skip, advance, state, step)

    one = jax.eval_shape(task, np.int32(0), np.int32(0))[0]
    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), one)
    errors = jnp.zeros(columns.outputs)
    start = _State(empty, jnp.array(False), errors + jnp.inf, errors)
    return lax.scan(
        jax.checkpoint(body, prevent_cse=False), start, np.arange(steps, dtype=np.int32)
    )


def _verdict(state: _State) -> dict[str, Array]:
    return {"done": state.done, "earlier": state.earlier, "least": state.least}


def measure(stage: Stage, plan: Plan, options: Options) -> Estimate:
    """Run a final stage."""
    kernel, columns = _with_columns(stage, options, plan.size)
    independent = plan.independent and not stage.stratified
    dof = (plan.total if independent else plan.replicates) - 1
    cost = len(jax.eval_shape(kernel, jnp.zeros((plan.size, stage.dim))).points) // plan.size

    def met(result: Result) -> Array:
        rtol, atol = options.tolerance or (0, jnp.inf)
        value, stderr = (join_parts(part, columns) for part in result[:2])
        return jnp.all(student_quantile(dof) * stderr <= atol + rtol * value)

    state, kept = _accumulate(kernel, stage.dim, columns, plan, options, met)
    result = evaluate(state.sums, columns, independent)
    stderr = jnp.maximum(result.stderr, state.least)
    result = result._replace(stderr=lax.stop_gradient(stderr))
    status, ess, tail_index = diagnose(state.sums, columns, lax.stop_gradient(result))
    if options.tolerance is not None:
        status |= flag(~met(result), Status.TOLERANCE_NOT_MET)

    used = jnp.round(lax.stop_gradient(state.sums.size[0]) / plan.size).astype(np.int32)
    n_evals = used * (plan.size * plan.replicates * cost)
    if kept is not None:
        log_weights = kept.log_weights.ravel() - jnp.log(n_evals / cost)
        log_weights -= result.log_evidence if stage.self_normalized else 0
        kept = Samples(kept.points.reshape(len(log_weights), -1), log_weights)
    value = stage.integrand.restore(result.value)
    stderr = stage.integrand.restore(result.stderr, is_error=True)
    return Estimate(
        value=value,
        stderr=stderr,
        n_evals=n_evals,
        ess=ess,
        tail_index=tail_index,
        status=status,
        proposal=stage.proposal,
        history=jax.tree.map(lambda a: a[None], History(n_evals, value, stderr, ess)),
        log_evidence=result.log_evidence,
        log_evidence_stderr=lax.stop_gradient(result.log_evidence_stderr),
        samples=kept,
        faults=state.sums.faults.pooled(),
        dof=dof,
    )
