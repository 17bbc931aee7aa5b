"""`probability(..., method="surrogate")`: learn the model, and integrate it by sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.design import in_user_units
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.ledger import Goal
from jnis.automatic.measure import audit_of, with_account, without_unused_rounds
from jnis.automatic.objective import Domain
from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.run import Run
from jnis.automatic.settings import ROWS
from jnis.core.compiling import apart, compiled, detached, is_concrete, step, tangent_only
from jnis.core.inputs import is_traced
from jnis.core.numerics import dot, total
from jnis.core.pytree import Static, stacked
from jnis.engine.diagnostics import flag
from jnis.engine.errors import combined
from jnis.engine.estimate import Estimate, History, spelled
from jnis.engine.options import Options, require_budget
from jnis.engine.precision import audited
from jnis.engine.statistics import student_quantile
from jnis.engine.status import Status
from jnis.engine.sums import Faults
from jnis.functions.host_calls import spent_on_probes
from jnis.functions.integrand import SCALAR
from jnis.functions.refusal import zero_unless_differentiated
from jnis.points.designs import Sobol
from jnis.rare.event import Event, boundary_shift
from jnis.rare.surrogate import pool as pools
from jnis.rare.surrogate.learning import Learning, learn, members_of
from jnis.rare.surrogate.settings import LEAST_MODEL_CALLS, MODEL_CALLS, MODELLED_AXES, POOL

# The points of each replicate that integrates the final model.
MODEL_POINTS = 2**14
# With this relative error a result is flagged.
USELESS_MODEL = 0.5
# A process is too sure of itself at a corner or a kink, so its error counts this many times.
MODEL_SAFETY = 2.0
_NAME = spelled("surrogate")
_DOF = 5  # of the error bar, which rests on few residuals
_NO_GRADIENT = "A NumPy or SciPy function has no gradient. Write it with jax.numpy."


def suits(event: Event, first: Estimate | None, options: Options) -> bool:
    """Whether `method="auto"` takes the surrogate, after any `first` stage."""
    if first is not None and first._run.model is None:
        return False
    few = LEAST_MODEL_CALLS <= options.n <= MODEL_CALLS[-1]
    plain = not (options.keep_samples or options.control or event.base._has("jumps"))
    return few and plain and event.dim <= MODELLED_AXES


def _learned(
    event: Event, spare: int, key: Array, goal: Goal, earlier: Learning | None
) -> Learning:
    evaluator = Evaluator(event.replace(domain=event.domain.replace(scored=False)))
    return learn(evaluator, spare, key, goal, earlier)


@compiled
def _traced_learned(*given: Any) -> Learning:
    return apart(lambda: _learned(*given), given[0].on_host)


def _changes(event: Event, state: Learning) -> Array:
    """Zeros, with the derivative of the modelled values at the calls."""
    process, calls = state.process, state.calls

    def by_margins() -> Array:
        margins = members_of(event.call(event.domain.place(calls.z).x)[0])
        modelled = jnp.where(calls.sound, process.warped(jnp.where(calls.sound, margins, 0)), 0)
        return modelled * jnp.where(calls.step()[1].any(), np.nan, 1)

    def by_model() -> Array:
        """A host function is not called again, so the model tells what a moving support does."""
        moved = detached(event.base)._to_normal(event.domain.place(calls.z).x.T).T
        return process.means(moved) + zero_unless_differentiated(event.f, _NO_GRADIENT)

    return tangent_only(by_model if event.on_host else by_margins)


@step()
def _integrated(state: Learning, changes: Array | None, domain: Domain | None, key: Array) -> Array:
    """For each replicate: the model's probability, its sum of squared weights, and the mass that
    counts as failing only if NaN does.

    The `changes` and the `domain` bring the derivatives, in the margin and in the distribution.
    """
    process, dim, length = state.process, len(state.points), MODEL_POINTS
    if changes is not None:
        duals = process.duals + dot(dot(changes, process.unmix.T), process.unmix)
        process = process.replace(duals=duals)

    def chunk(seed: Array, start: Array) -> Array:
        z, weights = pools.points(state.planes, Sobol().block(seed, length, dim, start, POOL).T)
        margins = process.means(z).min(0)
        unknown = pools.in_faulty_cells(state.calls, z, margins > 0) & ~state.correcting
        fails = ((margins <= 0) & ~unknown).astype(z.dtype)
        if changes is not None:
            fails += boundary_shift(margins, jnp.log(weights))
        if domain is not None:
            weights *= 1 + tangent_only(lambda: domain.place(z).log_density)
        return total(
            jnp.stack([fails * weights, lax.stop_gradient(fails * weights) ** 2, unknown * weights])
        )

    starts = np.arange(0, length, POOL, dtype=np.int32)
    seeds = Sobol().seeds(key, ROWS, dim)
    return lax.map(
        lambda seed: lax.map(jax.checkpoint(lambda start: chunk(seed, start)), starts).mean(0),
        seeds,
    )


@step(once=True)
def _concluded(
    state: Learning, replicates: Array, goal: Goal
) -> tuple[Estimate, tuple[Array, Array]]:
    """Also returns the design point."""
    (value, square, unknown), count = replicates.mean(0), len(replicates)
    shift, corrected = state.correction.mean_and_error()
    chunks = count * MODEL_POINTS // POOL
    still, own = lax.stop_gradient((value + shift, replicates[:, 0]))
    unknown += state.correction.sums[3] / jnp.maximum(state.correction.number, 1)
    parts = {
        "sampling": own.std(ddof=1) / count**0.5,
        "model": jnp.where(state.correcting, corrected, MODEL_SAFETY * state.error),
        "faults": lax.stop_gradient(unknown),
    }
    stderr = combined(jnp.stack(list(parts.values())))
    ess = jnp.where(square > 0, chunks * lax.stop_gradient(value) ** 2 / square, 0)
    status = flag(~state.failed, Status.LEVEL_NOT_REACHED)
    poor = ~(parts["model"] < USELESS_MODEL * still)
    poor |= state.process.cannot_follow(state.calls)
    status |= flag(state.failed & poor, Status.POOR_MODEL)
    wide = student_quantile(_DOF) * stderr > goal.atol + goal.rtol * still
    status |= flag(wide & (goal.rtol >= 0), Status.TOLERANCE_NOT_MET)
    none, value = jnp.int32(0), value + shift
    bare = Estimate(
        value=value,
        stderr=stderr,
        n_evals=none,
        ess=ess,
        tail_index=0 * ess,
        status=status,
        proposal=None,
        history=stacked(History(none, value, stderr, ess)),
        log_evidence=None,
        log_evidence_stderr=None,
        samples=None,
        faults=state.ledger.faults._replace(number=none),
        dof=_DOF,
        error_parts=parts,
        _contrasts=(own - own.mean()) / (count * (count - 1)) ** 0.5,
        _method=_NAME,
    )
    design = pools.design_point(state.process, state.planes, state.pool)
    return with_account(bare, state.ledger, SCALAR, True), design


@step(once=True)
def _beside(point: Array) -> Faults:
    """Copies of the design point, as the witnesses of the test of precision."""
    return Faults(jnp.ones(ROWS, np.int32), jnp.tile(jnp.append(point, 0), (ROWS, 1)))


def solve(event: Event, first: Estimate | None, options: Options) -> Estimate:
    """The probability, with an error bar that counts the model's error."""
    if options.keep_samples or options.control:
        raise ValueError(
            '`method="surrogate"` has no sample of `g`, so leave out `keep_samples` and `control`.'
        )
    require_budget(options.n, LEAST_MODEL_CALLS, " for a surrogate")
    spare, goal = options.n - spent_on_probes(), Goal.of(detached(options))
    still, key, earlier, stage = *detached((event, options.key)), None, 0
    if first is not None:
        if first._run.model is None:
            raise ValueError("The run that is resumed has no surrogate, so leave out `method`.")
        (earlier, key), stage = detached(first._run.model), first._run.stage + 1
        key = jax.random.wrap_key_data(key)
    if is_concrete((still, key, goal, earlier)):
        state = _learned(still, spare, key, goal, earlier)
    else:
        state = _traced_learned(still, Static(spare), key, goal, earlier)
    changes = _changes(event, state) if is_traced(event) else None
    domain = event.domain if event.domain.scored else None
    estimate, design = _concluded(state, _integrated(state, changes, domain, key), goal)
    point, factors = detached(in_user_units(Evaluator(still), *design))
    if (audit := audit_of(Evaluator(still))) is not None:
        estimate = audited(estimate, audit, _beside(point), np.int32(1), options)  # type: ignore[arg-type]
    proposal = AdaptedProposal(event.base, state.planes)
    estimate = estimate.replace(proposal=proposal, design_point=point, importance_factors=factors)
    run = Run(options.n, stage, model=(state, jax.random.key_data(key)))
    estimate = estimate.replace(_run=run, _key=first and first._key)
    return without_unused_rounds(jax.block_until_ready(estimate))
