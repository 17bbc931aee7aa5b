"""The one outline of every automatic function: divide the budget, learn, freeze, measure."""

from typing import Any

import jax
from jax import Array

from jnis.automatic.budget import Budget, divide
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.measure import Learned, checks_rounding, measure, without_unused_rounds
from jnis.automatic.methods import Method, ProductMethod
from jnis.automatic.objective import Objective
from jnis.automatic.pilot.ledger import Goal
from jnis.automatic.pilot.rounds import Pilot
from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.proposals.base import Wide
from jnis.automatic.settings import MOST_DENSE, REPLICATES
from jnis.core.compiling import apart, compiled, detached, is_concrete, step
from jnis.core.pytree import Static
from jnis.core.types import DistributionLike
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, require_budget
from jnis.estimators.importance import sample_from
from jnis.functions.host_calls import spent_on_probes
from jnis.points.bits import branch
from jnis.points.designs import Sobol

MAX_DIM = 4096  # that of the Sobol points


def check_dim(objective: Objective, method: Method, proposal: object) -> None:
    """Refuse a problem that is too large to adapt to."""
    dense = objective.self_normalized and not isinstance(method, ProductMethod)
    most, what = (MOST_DENSE, "posteriors") if dense else (MAX_DIM, "means and events")
    if proposal is None and objective.dim > most:
        raise ValueError(
            f"jnis adapts to {what} in at most {most:,} dimensions, got {objective.dim:,}. Pass a "
            'distribution as `proposal`, or use importance_sample, with points="iid" beyond '
            f"{MAX_DIM:,}."
        )


def solve(
    method: Method, objective: Objective, proposal: DistributionLike | None, options: Options
) -> Estimate:
    """Learn a proposal, unless there is one, and measure with it."""
    check_dim(objective, method, proposal)
    if proposal is not None:
        adapted = isinstance(proposal, AdaptedProposal)
        proposal = as_distribution(proposal, "proposal", objective.dim, atoms=adapted)
        if not adapted:
            as_distribution(objective.base, "distribution")  # refuses one with no density
            return jax.block_until_ready(_from_proposal(objective, proposal, options))

    probes = spent_on_probes() + checks_rounding(objective)
    require_budget(options.n, 2 * method.terms.cost + probes)
    budget = divide(objective, options, options.n - probes, method.terms, proposal is None)
    if not budget.pilot:
        learned = _given(method, objective, proposal, budget)
    # Under a bare `jax.grad`, only the final stage is traced.
    elif is_concrete(still := detached((objective, options.key, options.tolerance))):
        learned = _learn(method, budget, still[0], still[1], Goal.of(detached(options)))
    else:
        learned = _traced_learn(
            Static(method), Static(budget.tight()), *still[:2], Goal.of(options)
        )

    if is_concrete((objective, learned, options)) and options.mesh is None:
        estimate = measure(objective, learned, budget.final, method.terms.cost, options)
    else:
        plan, cost = Static(budget.tight().final), Static(method.terms.cost)
        estimate = compiled(measure)(objective, learned, plan, cost, options)
    return objective.with_nesting_flagged(without_unused_rounds(jax.block_until_ready(estimate)))


@step(0, once=True)
def _pilot_seeds(dim: int, key: Array) -> Array:
    return Sobol().seeds(branch(key, 1), REPLICATES, dim)


def _learn(method: Method, budget: Budget, objective: Objective, key: Array, goal: Goal) -> Learned:
    objective = objective.replace(domain=objective.domain.replace(scored=False))
    return method.learn(Pilot(Evaluator(objective), budget, _pilot_seeds(objective.dim, key), goal))


@compiled
def _traced_learn(*given: Any) -> Learned:
    return apart(lambda: _learn(*given))


def _given(method: Method, objective: Objective, proposal: Any, budget: Budget) -> Learned:
    """An earlier proposal's scores on the present domain, or plain points."""
    if proposal is None:
        return method.given(objective, Wide.of(), budget)
    learned = method.given(objective, detached(proposal.choice), budget)
    if isinstance(objective.base, Box) and isinstance(proposal.base, Box):
        return learned._replace(base=objective.base.scored_like(proposal.base))
    return learned


@compiled
def _from_proposal(objective: Objective, proposal: Distribution, options: Options) -> Estimate:
    """Plain importance sampling, from a distribution in the user's coordinates."""
    return sample_from(objective.as_problem(options), proposal, options, objective.self_normalized)
