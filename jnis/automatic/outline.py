"""The one outline of every automatic function: locate, learn, choose, measure."""

from typing import Any

import jax

from jnis.arrays import fetch, on_host
from jnis.automatic.candidates.plain import Plain
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learn import learn
from jnis.automatic.measure import Learned, measure
from jnis.automatic.method import Method
from jnis.automatic.objective import Facts, Objective, describe
from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.schedule import PARTS, Schedule, final_plan, make_schedule
from jnis.compiling import apart, compiled, detached, in_any_trace, is_concrete
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine.entry import entered
from jnis.engine.estimate import Estimate, on_device
from jnis.engine.options import Options, require_budget
from jnis.estimators.importance import sample_from
from jnis.inputs import is_traced
from jnis.points.bits import key_words
from jnis.pytree import Static

MAX_DIM = 512


def _pilot(
    method: Method, objective: Objective, facts: Facts, schedule: Schedule, options: Options
) -> Learned:
    """The first three steps."""
    start = method.locate(Evaluator(objective, facts), schedule, options)
    evaluator = start.evaluator
    pilot, rounds = learn(
        evaluator, start.pilot, method.aim, schedule, method.reserve(start, schedule), options
    )
    choice, trials = method.choose(start, pilot, schedule, options)
    learned = Learned(evaluator.objective.base, choice, (start.rounds, rounds, *trials))
    return method.conclude(learned, start, pilot, schedule, options)


def solve(method: Method, objective: Objective, proposal: Any, options: Options) -> Estimate:
    """Learn a proposal, unless there is one, and measure with it."""
    dim = objective.base.dim
    if proposal is None and dim > MAX_DIM:
        raise ValueError(
            f"The automatic functions adapt in at most {MAX_DIM} dimensions, got "
            f"{dim}. Pass a distribution as `proposal`, or use importance_sample."
        )
    with entered(objective.base):
        if proposal is not None:
            adapted = isinstance(proposal, AdaptedProposal)
            proposal = as_distribution(proposal, "proposal", dim, atoms=adapted)
            if not adapted:
                as_distribution(objective.base, "distribution")  # refuses one with no density
                return jax.block_until_ready(_from_proposal(objective, proposal, options))
        return _solve(method, objective, describe(objective), proposal, options)


def _solve(
    method: Method,
    objective: Objective,
    facts: Facts,
    proposal: AdaptedProposal | None,
    options: Options,
) -> Estimate:
    """Run the pilot and the final stage, each on the host if it can be."""
    dim, terms = objective.base.dim, method.terms(objective.base.dim, facts)
    terms = terms if options.n >= PARTS * terms.cost else terms._replace(cost=1)
    require_budget(options.n, 2 + facts.probes)
    inputs = (objective, proposal, options, objective.captured() if in_any_trace() else ())
    # Under a bare `jax.grad` only the final stage is traced.
    pilot_on_host = jax.default_backend() == "cpu" and is_concrete(detached(inputs))
    all_on_host = pilot_on_host and not is_traced(inputs) and options.mesh is None
    with on_host(all_on_host):
        schedule = None if proposal else make_schedule(options, dim, facts, terms)
        left = options.n - facts.probes - (proposal.choice.renewal(options.n) if proposal else 0)
        plan = schedule.plan if schedule else final_plan(options, left, dim, facts, terms)

    if schedule is None:
        learned = _given(objective.base, proposal)
        if terms.cost > 1:
            learned = learned._replace(choice=method.given(learned.choice))
    elif pilot_on_host:
        with on_host():
            learned = _pilot(method, detached(objective), facts, schedule, _hosted(options))
    else:
        learned = _traced_pilot(Static(method), objective, facts, Static(schedule), options)

    if not all_on_host:
        sizes = Static(plan), Static(terms.cost)
        return jax.block_until_ready(compiled(measure)(objective, learned, facts, *sizes, options))
    with on_host():
        learned = learned._replace(choice=fetch(learned.choice))
        return on_device(measure(objective, learned, facts, plan, terms.cost, _hosted(options)))


def _hosted(options: Options) -> Options:
    return options.replace(key=key_words(options.key), tolerance=fetch(options.tolerance))


@compiled
def _traced_pilot(
    method: Method, objective: Objective, facts: Facts, schedule: Schedule, options: Options
) -> Learned:
    return apart(lambda: _pilot(method, objective, facts, schedule, options))


def _given(base: Distribution, proposal: AdaptedProposal | None) -> Learned:
    """An earlier proposal's scores on the present domain, or plain points."""
    if proposal is None:
        return Learned(base, Plain(), ())
    if isinstance(base, Box) and isinstance(proposal.base, Box):
        base = base.scored_like(proposal.base)
    return Learned(base, proposal.choice, ())


@compiled
def _from_proposal(objective: Objective, proposal: Distribution, options: Options) -> Estimate:
    """Plain importance sampling, from a distribution in the user's coordinates."""
    return sample_from(objective.as_problem(options), proposal, options, objective.self_normalized)
