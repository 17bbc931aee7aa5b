"""The frozen final stage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.design import in_user_units
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learner import Candidate, Findings
from jnis.automatic.learners.cells.allocation import prepared
from jnis.automatic.learners.maps.draws import checked
from jnis.automatic.ledger import Ledger
from jnis.automatic.objective import Objective
from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.proposals.base import Proposal
from jnis.automatic.replay import Replay, replaying
from jnis.automatic.settings import HISTORY, ROWS, WEIGHTY
from jnis.core.compiling import detached, step
from jnis.core.inputs import is_traced, real_dtype
from jnis.core.pytree import Static
from jnis.core.types import Boolean, Count, EitherArray, PyTree
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine import stage
from jnis.engine.diagnostics import flag
from jnis.engine.errors import BOUNDED_TAIL, Allowance
from jnis.engine.estimate import Estimate, History
from jnis.engine.loop import Span
from jnis.engine.options import Options
from jnis.engine.plan import Plan
from jnis.engine.precision import Audit
from jnis.engine.status import Status
from jnis.engine.sums import Batch, Sums
from jnis.functions.integrand import Layout

# NaN voids a probability if its mass is over these shares of the value and of the error bar.
UNKNOWN = (1e-3, 0.1)
# With this share of the final points effective, no tail holds enough of the mass to be flagged.
# It is less for a posterior, whose weights are uneven in the bulk if it is large.
AMPLE = (1 / 8, 1 / 32)


class Learned(NamedTuple):
    """What the pilot hands to the final stage."""

    base: Distribution  # with the units that it found
    best: Candidate
    name: EitherArray  # of its learner
    key: Array  # of its points, unless they are one net
    net: Array  # the scramble of that
    ledger: Ledger
    plain: Boolean = np.False_  # whether those are the plain net's
    replay: Replay | None = None
    span: Span | None = None
    renewal: Count | None = None  # the steps in which cells that were kept get their polynomials
    memory: PyTree = None  # the states of the learners that remember
    in_units: Static = Static(False)  # whether `base` has coordinates that a pilot has found


def audit_of(evaluator: Evaluator) -> Audit | None:
    """What the test of precision needs."""
    objective = evaluator.objective
    audit = Audit.of(objective.f, objective.base, objective.log_likelihood)
    if audit is None or objective.continuous:
        return audit
    return audit._replace(origin=evaluator.place(np.zeros((objective.dim, 1), real_dtype())).x)  # type: ignore[arg-type]


@step(once=True)
def _allowance(sampler: Proposal, missing: Array, unknown: Array) -> Allowance:
    missing = 2 * jnp.minimum(missing, WEIGHTY)
    parts = sampler.edges(), missing, sampler.unresolved(), unknown
    return Allowance._make(jnp.asarray(own, unknown.dtype) for own in parts)


def measure(
    objective: Objective, learned: Learned, plan: Plan, cost: int, options: Options
) -> tuple[Estimate, Sums, Proposal]:
    """The estimate, with the pilot's cost and flags; its sums; and the sampler as prepared."""
    base, learned = objective.base, detached(learned)
    if isinstance(base, Box):
        objective = objective.on(base := base.scored_like(learned.base))
    evaluator, (chosen, _, findings) = Evaluator(objective), learned.best
    sampler = prepared(chosen, evaluator, learned.renewal)
    plain = learned.plain if is_traced(learned.plain) else bool(learned.plain)

    def kernel(u: Array, size: Count, firsts: Array) -> Batch:
        own = replaying(evaluator, learned.replay, plain, firsts)
        if objective.on_host and plan.whole and learned.span is not None:
            own = own.only_if(firsts[0] < ROWS * learned.span.end)
        return sampler.sample(own, u, size, len(firsts), plan.first)

    final = stage.Stage(
        kernel,
        base.dim,
        objective.layout,
        None,
        objective.self_normalized,
        controls=sampler.controls(objective),
        cost=cost,
        span=learned.span,
        event=not objective.continuous,
        allowance=_allowance(detached(sampler), findings.missing, learned.ledger.unknown),
        audit=audit_of(evaluator),
    )
    sampled = stage.run_stage(final, plan, options.replace(key=learned.key))
    estimate = sampled.estimate(options)
    box = (base.start, base.end) if isinstance(base, Box) else None
    earlier = learned.span and learned.span.earlier
    replay = learned.replay and learned.replay._replace(values=None)
    paid = _paid_for(sampled.sums.size, earlier and earlier.size, replay, learned.plain)
    found = _finished(
        objective.layout, final.event, cost, estimate.replace(samples=None, _places=None, dof=0),
        findings._replace(design=None), chosen if findings.draws else None, learned.ledger, paid,
        box,
    )  # fmt: skip
    if findings.design is not None:
        point, factors = detached(in_user_units(evaluator, *findings.design))
        found = found.replace(design_point=point, importance_factors=factors)
    if earlier is not None and is_traced(found.value):
        found = _with_whole_slope(found, sampled.sums.size[0], earlier.size[0])
    found = found.replace(
        samples=estimate.samples, _places=estimate._places, dof=estimate.dof, _method=learned.name
    )
    found = found.replace(proposal=AdaptedProposal(base, chosen.kept()))
    return found, *detached((sampled.sums, sampler))


@step(once=True)
def _paid_for(sizes: Array, earlier: Array | None, replay: Replay | None, plain: Array) -> Array:
    """The uniforms in the sums that an `earlier` stage or the first look has paid for."""
    paid = jnp.int32(0) if earlier is None else earlier.sum(dtype=np.int32)
    return paid if replay is None else paid + plain * replay.held(sizes.sum(dtype=np.int32))


def _with_whole_slope(estimate: Estimate, length: Array, earlier: Array) -> Estimate:
    """The `earlier` points bring no derivative, so those after them stand for all."""
    excess = (earlier / (length - earlier)).astype(real_dtype())

    @jax.custom_jvp
    def steepened(value: Array, excess: Array) -> Array:
        return value

    steepened.defjvps(lambda tangent, _, value, excess: (1 + excess) * tangent, None)
    value, log_evidence = jax.tree.map(
        lambda own: steepened(own, excess), (estimate.value, estimate.log_evidence)
    )
    return estimate.replace(value=value, log_evidence=log_evidence)


@step(0, 1, 2, once=True)
def _finished(
    layout: Layout,
    event: bool,
    cost: int,
    estimate: Estimate,
    findings: Findings,
    sampler: Proposal,
    ledger: Ledger,
    paid: Array,
    box: tuple[Array, Array] | None,
) -> Estimate:
    """`estimate` with what only the pilot can tell."""
    # Where the pilot kept meeting heavy weights and most points still count, the error bar holds
    # what their tail could add.
    ample = AMPLE[estimate.log_evidence is not None] * estimate.n_evals
    excused = findings.uneven & (estimate.ess > ample)
    status = estimate.status & ~flag(excused, Status.HEAVY_TAIL) | findings.status
    if ledger.cut_off is not None:
        status |= flag(ledger.cut_off, Status.PRECISION)
    status |= flag(findings.missing > WEIGHTY, Status.MORE_MODES)
    status |= flag(findings.neck & ~excused & (estimate.tail_index > BOUNDED_TAIL), Status.FUNNEL)
    if findings.draws is not None:
        estimate = checked(estimate.replace(status=status), findings.draws, sampler, layout)
        status = estimate.status
    if box is not None:
        needle = findings.needle & jnp.isfinite(jnp.stack(box)).all()
        needle &= status & Status.NOTHING_SEEN == 0
        # Over an empty domain, 0 is the exact answer.
        status = jnp.where((box[0] == box[1]).any(), 0, status | flag(needle, Status.NEEDLE))
    new = estimate.n_evals - cost * paid
    estimate = estimate.replace(
        status=status,
        n_evals=new,
        history=estimate.history._replace(n_evals=new[None]),
        _axis_misfits=findings.axis_misfits,
    )
    return with_account(estimate, ledger, layout, event)


def with_account(estimate: Estimate, ledger: Ledger, layout: Layout, event: bool) -> Estimate:
    """`estimate` with the pilot's cost, history and faults."""
    rounds = np.arange(HISTORY) < ledger.rounds
    # What was spent outside the rounds counts with the next one, or else with the last.
    last = np.arange(HISTORY) >= jnp.minimum(ledger.rounds, HISTORY) - 1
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
    if event:
        low, unknown = lax.stop_gradient(estimate.value), estimate.error_parts["faults"]
        rest = jnp.sqrt(jnp.maximum(estimate.stderr**2 - unknown**2, 0))
        void |= (unknown > UNKNOWN[0] * low) & (unknown > UNKNOWN[1] * rest)
        estimate = estimate.replace(_bounds=jnp.stack([low, low + unknown]))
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
