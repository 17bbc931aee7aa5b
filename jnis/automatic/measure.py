"""The frozen final stage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.design import in_user_units
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import allocation, refine
from jnis.automatic.pilot.draws import Evidence, checked
from jnis.automatic.pilot.ledger import Goal, Ledger
from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.proposals.base import Either, Proposal
from jnis.automatic.proposals.cells import Cells
from jnis.core.compiling import compiled, detached, is_staging, step, tangent_only
from jnis.core.inputs import is_traced, real_dtype
from jnis.core.numerics import hypot
from jnis.core.types import Boolean, Count, Real
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine import stage
from jnis.engine.diagnostics import flag
from jnis.engine.estimate import Estimate, History
from jnis.engine.options import Options
from jnis.engine.plan import Plan
from jnis.engine.status import Status
from jnis.engine.sums import Batch
from jnis.functions.integrand import Layout


class Learned(NamedTuple):
    """What the pilot hands to the final stage."""

    base: Distribution | None  # with the units that it found
    proposal: Proposal
    ledger: Ledger
    length: Count | None = None  # of a replicate, if it is shorter than planned
    renewal: Count | None = None  # the steps in which cells that were kept get their polynomials
    needle: Boolean = np.False_
    neck: Boolean = np.False_  # whether the target is a funnel
    missing: Real = np.float32(0)  # the share of the mass in modes that may not have been found
    allowance: Real = np.float32(0)  # `Waves.allowance`
    status: Count = np.int32(0)
    unseen: Real = np.float32(0)  # mean terms that the replicates may all have missed
    unresolved: Real = np.float32(0)  # `Proposal.unresolved`, once the final stage is prepared
    variance: Real = np.float32(np.inf)  # between the rows of the last rounds, if of maps
    draws: Evidence | None = None  # if the user gave any
    axis_misfits: Array | None = None  # `Waves.axis_misfits`
    design: tuple[Array, Array] | None = (
        None  # of an event: the scores of its design point, and the direction to it
    )


def checks_rounding(objective: Objective) -> bool:
    """Whether one evaluation goes to see how far rounding moves the log likelihood."""
    return objective.self_normalized and real_dtype() == np.float32 and not objective.on_host


def _prepared(proposal: Proposal, evaluator: Evaluator, renewal: Count | None) -> Proposal:
    """Cells with the polynomials of this objective, and with their gradient.

    Without that, a gradient would have all the variance of the integrand.
    """
    if isinstance(proposal, Either):
        return proposal.replace(first=_prepared(proposal.first, evaluator, renewal))
    if not isinstance(proposal, Cells):
        return proposal
    if renewal is not None:
        cells = proposal.replace(series=refine.renewed(evaluator, proposal, renewal))
        return allocation.with_residual(cells, renewal > 0)
    if proposal.series is None or not is_staging():
        return proposal
    steps = refine.renewal_steps(proposal)[0]
    slope = tangent_only(lambda: refine.renewed(evaluator, proposal, steps))
    return proposal.replace(series=proposal.series + slope)


def measure(
    objective: Objective, learned: Learned, plan: Plan, cost: int, options: Options
) -> Estimate:
    """Replicates of `learned.proposal`, with the pilot's cost, history and flags."""
    base, learned = objective.base, detached(learned)
    if isinstance(base, Box):
        objective = objective.on(base := base.scored_like(learned.base))
    evaluator = Evaluator(objective)
    proposal = _prepared(learned.proposal, evaluator, learned.renewal)

    def kernel(u: Array, size: Count) -> Batch:
        return proposal.sample(evaluator, u, size, u.shape[1] // plan.capacity, plan.first)

    final = stage.Stage(
        kernel,
        base.dim,
        objective.layout,
        None,
        objective.self_normalized,
        controls=proposal.controls(objective),
        cost=cost,
        length=learned.length,
        event=not objective.continuous,
    )
    estimate = stage.measure(final, plan, options)
    rounding = (
        _rounding(detached(objective), learned.proposal) if checks_rounding(objective) else None
    )
    box = (base.start, base.end) if isinstance(base, Box) else None
    hints = learned._replace(base=None, length=None, renewal=None, design=None)
    hints = hints._replace(unresolved=detached(proposal.unresolved()))
    bare = estimate.replace(samples=None, dof=0)
    kind = objective.self_normalized, objective.layout
    found = _finished(*kind, bare, hints, box, rounding, Goal.of(options))
    if learned.design is not None:
        point, factors = detached(in_user_units(evaluator, *learned.design))
        found = found.replace(design_point=point, importance_factors=factors)
    return found.replace(
        proposal=AdaptedProposal(base, learned.proposal.kept()),
        samples=estimate.samples,
        dof=estimate.dof,
    )


@compiled
def _rounding(objective: Objective, proposal: Proposal) -> Array:
    """About how far rounding moves the log likelihood, in the middle of the posterior."""
    assert objective.log_likelihood is not None
    z = proposal.draw(jnp.full((objective.dim, 1), 0.45))
    return objective.log_likelihood.rounding(objective.domain.place(z).x[:, 0])


def _with_allowance(
    estimate: Estimate, allowance: Real, missing: Real, goal: Goal, ample: float
) -> tuple[Estimate, Boolean]:
    """With an allowance for the mass that all replicates may have missed.

    Between and beyond tiles, that is `allowance` times the error of independent draws. If a share
    `ample` of the points is effective, it also covers a few heavy weights, which then raise no
    flag: the second result says so. The modes that may be `missing` count too.
    """
    heavy = (allowance > 0) & (estimate.status & Status.HEAVY_TAIL != 0)
    least = jnp.maximum(allowance, heavy) * jnp.sqrt(
        abs(1 / jnp.maximum(estimate.ess, 1) - 1 / estimate.n_evals)
    )
    least = hypot(least, 2 * jnp.minimum(missing, settings.WEIGHTY))
    value = lax.stop_gradient(estimate.value)
    stderr = jax.tree.map(
        lambda size, error: hypot(error, least * abs(size)).astype(error.dtype),
        value if estimate.std is None else estimate.std,
        estimate.stderr,
    )
    wide = jax.tree.map(
        lambda own, error: (settings.QUANTILE * error > goal.atol + goal.rtol * abs(own)).any(),
        value,
        stderr,
    )
    unmet = jnp.stack(jax.tree.leaves(wide)) & (least > 0) & (goal.rtol >= 0)
    excused = (allowance > 0) & (estimate.ess > ample * estimate.n_evals)
    status = estimate.status & ~flag(excused, Status.HEAVY_TAIL)
    status |= flag(unmet, Status.TOLERANCE_NOT_MET)
    own = estimate.log_evidence_stderr
    own = None if own is None else hypot(own, least)
    return estimate.replace(stderr=stderr, status=status, log_evidence_stderr=own), excused


@step(0, once=True)
def _finished(
    normalized: bool,
    layout: Layout,
    estimate: Estimate,
    learned: Learned,
    box: tuple[Array, Array] | None,
    rounding: Array | None,
    goal: Goal,
) -> Estimate:
    """`estimate` with what only the pilot can tell."""
    estimate, excused = _with_allowance(
        estimate, learned.allowance, learned.missing, goal, settings.AMPLE[normalized]
    )
    status, value, stderr = estimate.status, estimate.value, estimate.stderr
    if not normalized:
        unseen = (learned.unseen + settings.SEAM * learned.proposal.seams()) / estimate.n_evals
        unseen += learned.unresolved
        stderr = jax.tree.map(
            lambda own, error: hypot(error, unseen * abs(own)).astype(error.dtype),
            lax.stop_gradient(value),
            stderr,
        )
    status |= flag(learned.missing > settings.WEIGHTY, Status.MORE_MODES)
    status |= learned.status
    status |= flag(
        learned.neck & ~excused & (estimate.tail_index > settings.BOUNDED_TAIL), Status.FUNNEL
    )
    if learned.draws is not None:
        estimate = checked(estimate, learned.draws, learned.proposal, layout)
        status |= estimate.status
    if rounding is not None and estimate.log_evidence_stderr is not None:
        estimate = estimate.replace(
            log_evidence_stderr=hypot(estimate.log_evidence_stderr, rounding)
        )
        status |= flag(rounding > settings.COARSE, Status.PRECISION)
    if box is not None:
        needle = (
            learned.needle
            & jnp.isfinite(jnp.stack(box)).all()
            & (status & Status.NOTHING_SEEN == 0)
        )
        # Over an empty domain, 0 is the exact answer.
        status = jnp.where((box[0] == box[1]).any(), 0, status | flag(needle, Status.NEEDLE))
    estimate = estimate.replace(stderr=stderr, status=status, _axis_misfits=learned.axis_misfits)
    return with_account(estimate, learned.ledger, layout)


def with_account(estimate: Estimate, ledger: Ledger, layout: Layout) -> Estimate:
    """`estimate` with the pilot's cost, history and faults."""
    rounds = np.arange(settings.HISTORY) < ledger.rounds
    # What was spent outside the rounds counts with the next one, or else with the last.
    last = np.arange(settings.HISTORY) >= jnp.minimum(ledger.rounds, settings.HISTORY) - 1
    spent = jnp.where(last, ledger.spent, ledger.table[:, 0].astype(np.int32)) * (ledger.rounds > 0)
    values, errors = jnp.split(jnp.where(rounds[:, None], ledger.table[:, 2:], np.nan), 2, 1)
    earlier = History(
        jnp.diff(spent, prepend=np.int32(0)),
        layout.restore(values),
        layout.restore(errors, True),
        ledger.table[:, 1],
    )
    final = estimate.history._replace(n_evals=estimate.history.n_evals + ledger.spent - spent[-1])

    void = ledger.spoiled
    if estimate._bounds is not None:
        low, stderr = estimate._bounds[0], estimate.stderr
        unknown = jnp.maximum(estimate._bounds[1] - low, ledger.unknown)
        void |= (unknown > settings.UNKNOWN[0] * low) & (unknown > settings.UNKNOWN[1] * stderr)
        estimate = estimate.replace(
            stderr=stderr + unknown, _bounds=jnp.stack([low, low + unknown])
        )
    # The final stage may avoid a faulty region, and that would turn its NaN into 0.
    poison = jnp.where(void, np.nan, 0)
    return estimate.replace(
        value=jax.tree.map(lambda own: own + poison, estimate.value),
        status=(estimate.status | flag(void, Status.NONFINITE)).astype(np.int32),
        n_evals=estimate.n_evals + ledger.spent,
        history=jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, final),
        faults=ledger.faults.merge(estimate.faults),
    )


def without_unused_rounds(estimate: Estimate) -> Estimate:
    """Under a trace the history has a fixed length. Outside one it has the rounds that ran."""
    if is_traced(estimate.history):
        return estimate
    ran = np.asarray(estimate.history.n_evals) > 0
    return estimate.replace(
        history=jax.device_put(jax.tree.map(lambda a: np.asarray(a)[ran], estimate.history))
    )
