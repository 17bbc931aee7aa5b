"""From a public function to the stages of its run: a fresh one, a resumed one, or a journal's."""

from collections.abc import Callable

import jax
import numpy as np

from jnis.automatic import outline, run
from jnis.automatic.contest import Method
from jnis.automatic.learners.maps.learner import MapsLearner
from jnis.automatic.objective import Objective
from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.run import Run
from jnis.automatic.settings import MOST_DENSE, ROWS
from jnis.core.compiling import compiled, detached
from jnis.core.inputs import is_traced
from jnis.core.types import DistributionLike
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.engine.entry import with_probes
from jnis.engine.estimate import Estimate, spelled
from jnis.engine.fingerprint import Fingerprint
from jnis.engine.options import Options
from jnis.engine.pooling import pooled
from jnis.engine.status import Status
from jnis.estimators.importance import sample_from
from jnis.functions.host_calls import awaited
from jnis.functions.journal import labelled
from jnis.points.bits import branch, key_words
from jnis.rare.surrogate.settings import MODEL_CALLS

MAX_DIM = 4096  # that of the Sobol points
_LEAST_STAGE = 7 * ROWS  # evaluations, with fewer of which a run has nothing to add

Stage = Callable[[Estimate | None, Options], Estimate]  # from any earlier estimate


def fingerprint(objective: Objective, options: Options, kind: str = "") -> Fingerprint:
    """Of all that a run's sums depend on."""
    objective, control = detached((objective, options.control))
    functions = [own for own in (objective.f, objective.log_likelihood) if own]
    shapes = [(own.layout.shapes, own.layout.eps) for own in functions]
    base = objective.base
    return Fingerprint.of(
        {
            "the estimator": ((kind or objective.kind, objective.self_normalized), None),
            "the dimension": (objective.dim, None),
            "the output's shape or precision": (shapes, None),
            "the function": ([own.program.digest for own in functions], None),
            "`args`, or the arrays that the function reads": (
                "",
                [own.numbers() for own in functions],
            ),
            "the bounds or the distribution": (type(base).__name__, base),
            "`points`": (type(options.design).__name__, None),
            "`control`": (control is not None, control),
        }
    )


def _earlier_budgets(
    objective: Objective, problem: Fingerprint, options: Options
) -> tuple[str, list[int]]:
    """The name of this run in a journal, and the budgets that it has had there, before `n`."""
    journals, key = objective.journals, detached(key_words(options.key))
    if not journals or is_traced(key) or not problem.checksums.all():
        return "", []
    name = problem.name(key, options.tolerance)
    for journal in journals:
        journal.refresh(objective.dim, None)
    return name, journals[0].budgets_before(name, options.n)


def in_stages(
    stage: Stage, objective: Objective, resume: Estimate | None, options: Options
) -> Estimate:
    """Go on from `resume`, or go through the stages that a journal holds, and then take one more.

    A journal's stages make no call, so it serves a larger `n` just as `resume` does.
    """
    problem, name, budgets = fingerprint(objective, options), "", list[int]()
    if resume is not None:
        run.check_resumable(resume, problem, options)
    else:
        name, budgets = _earlier_budgets(objective, problem, options)
    estimate, budgets = resume, [*budgets, options.n]
    for count, n in enumerate(budgets, 1):
        with labelled(objective.journals, name, budgets[:count]):
            estimate = _further(stage, estimate, options.replace(n=n))
    assert estimate is not None
    return objective.with_nesting_flagged(with_probes(estimate).replace(_problem=problem))


def _further(stage: Stage, first: Estimate | None, options: Options) -> Estimate:
    if first is None:
        return stage(None, options).replace(_key=key_words(options.key))
    first = first.replace(status=first.status & ~np.int32(Status.TOLERANCE_NOT_MET))
    held = first if options.tolerance is None else first.held_to(options.tolerance)
    met = options.tolerance is not None and not is_traced(held.status) and bool(held.ok)
    least = _LEAST_STAGE if first._run.model is None or options.n > MODEL_CALLS[-1] else 2
    if met or options.n - run.spent_by(first) < least:
        return held
    found = stage(first, options)
    return found if options.tolerance is None else found.held_to(options.tolerance)


def sampling(method: Method, objective: Objective, proposal: DistributionLike | None) -> Stage:
    """The stage that learns by this `method`, or that draws from a `proposal`."""
    if proposal is None:
        _check_dim(objective, method)
    else:
        adapted = isinstance(proposal, AdaptedProposal)
        proposal = as_distribution(proposal, "proposal", objective.dim, atoms=adapted)

    def stage(first: Estimate | None, options: Options) -> Estimate:
        own = proposal
        if first is not None:
            if own is not None and first._run.learns:
                raise ValueError("The run that is resumed had no `proposal`, so leave it out.")
            own = None if first._run.learned or first._run.learns else first.proposal
        if own is None or isinstance(own, AdaptedProposal):
            return outline.solve(method, objective, own, first, options)
        return _from_distribution(objective, own, first, options)

    return stage


def _check_dim(objective: Objective, method: Method) -> None:
    """Refuse a problem that is too large to adapt to."""
    dense = objective.self_normalized and MapsLearner() in method.learners
    most, what = (MOST_DENSE, "posteriors") if dense else (MAX_DIM, "means and events")
    if objective.dim > most:
        raise ValueError(
            f"jnis adapts to {what} in at most {most:,} dimensions, got {objective.dim:,}. Pass a "
            'distribution as `proposal`, or use importance_sample, with points="iid" beyond '
            f"{MAX_DIM:,}."
        )


def _from_distribution(
    objective: Objective, proposal: Distribution, first: Estimate | None, options: Options
) -> Estimate:
    """Plain importance sampling, from a distribution in the user's coordinates."""
    as_distribution(objective.base, "distribution")  # refuses one with no density
    own, number = options, 0 if first is None else first._run.stage + 1
    if first is not None:
        assert first._key is not None
        key = jax.random.wrap_key_data(branch(first._key, number))
        own = options.replace(key=key, n=options.n - run.spent_by(first))
    estimate = awaited(_sampled(objective, proposal, own))
    if first is not None:
        estimate = pooled([detached(first), estimate], slope_of_last=True).replace(_key=first._key)
    return estimate.replace(_run=Run(options.n, number, learns=False), _method=spelled("proposal"))


@compiled
def _sampled(objective: Objective, proposal: Distribution, options: Options) -> Estimate:
    return sample_from(objective.as_problem(options), proposal, options, objective.self_normalized)
