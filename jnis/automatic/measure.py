"""The frozen final stage."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jnis.arrays import fetch, held, xp
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.design import in_user_units
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.objective import Facts, Objective
from jnis.automatic.proposal import AdaptedProposal
from jnis.compiling import compiled, detached
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine import stage
from jnis.engine.diagnostics import flag
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options
from jnis.engine.pilot import Round, with_pilot
from jnis.engine.plan import Plan
from jnis.engine.status import Status

_SEAM = 2.5  # terms' worth that replicates often all miss, where two maps meet
_COARSE = 0.1  # rounding in a log likelihood that distorts the posterior too
_BOUNDED = 0.3  # a Pareto index that bounded weights stay below


class Learned(NamedTuple):
    """What the pilot hands to the final stage."""

    base: Distribution  # with the units that it found
    choice: Candidate
    rounds: tuple[Round, ...]  # stacks of them
    status: Any = np.int32(0)
    neck: Any = np.False_  # whether the target is a funnel
    unseen: Any = np.float32(
        0
    )  # a relative error, times the evaluations, that replicates cannot show
    design: Any = None  # of an event: the scores of its design point, and the direction to it


def measure(
    objective: Objective, learned: Learned, facts: Facts, plan: Plan, cost: int, options: Options
) -> Estimate:
    """Replicates of `learned.choice`, with the pilot's cost, history and flags."""
    base = objective.base
    if isinstance(base, Box):
        base = base.scored_like(learned.base)
    evaluator = Evaluator(objective.replace(base=base), facts)
    choice = held(learned.choice).prepared(evaluator, options.n)
    final = stage.Stage(
        lambda u: choice.sample(u.T, evaluator),
        base.dim,
        facts.layout,
        None,
        objective.self_normalized,
        controls=1,
        cost=cost,
    )
    estimate = stage.measure(final, plan, options)
    if not learned.rounds:
        spent = np.int32(learned.choice.renewal(options.n))
        history = estimate.history._replace(n_evals=estimate.history.n_evals + spent)
        estimate = estimate.replace(n_evals=estimate.n_evals + spent, history=history)
    else:
        estimate = with_pilot(estimate, learned.rounds, facts.layout)
    if not objective.self_normalized:
        unseen = (learned.unseen + _SEAM * choice.seams()) / estimate.history.n_evals[-1]
        estimate = estimate.replace(
            stderr=jax.tree.map(
                lambda value, error: xp.hypot(error, unseen * abs(value)).astype(error.dtype),
                held(estimate.value),
                estimate.stderr,
            )
        )
    status = estimate.status | learned.status
    status &= ~flag((status & Status.NOTHING_SEEN) != 0, Status.NEEDLE)
    if facts.rounded:
        middle = choice.draw(xp.full((base.dim, 1), 0.45))[:, 0].astype(np.float32)
        lost = fetch(compiled(Objective.rounding)(detached(evaluator.objective), middle))
        error = xp.hypot(estimate.log_evidence_stderr, lost)
        estimate = estimate.replace(log_evidence_stderr=error)
        status |= flag(lost > _COARSE, Status.PRECISION)
    status |= flag(learned.neck & (estimate.tail_index > _BOUNDED), Status.FUNNEL)
    if isinstance(base, Box):
        # Over an empty domain, 0 is the exact answer.
        status = xp.where(fetch(base.is_empty()), 0, status).astype(np.int32)
    if learned.design is not None:
        point, factors = fetch(in_user_units(held(base), *learned.design))
        estimate = estimate.replace(design_point=point, importance_factors=factors)
    return estimate.replace(status=status, proposal=AdaptedProposal(base, choice.kept()))
