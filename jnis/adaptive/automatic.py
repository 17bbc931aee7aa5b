"""The automatic estimators' public functions."""

from collections.abc import Callable
from typing import Any

import jax

from jnis.adaptive import pipeline
from jnis.adaptive.objective import Objective
from jnis.adaptive.proposal import AdaptedProposal
from jnis.compiling import compiled, detached
from jnis.distributions.adapters import as_distribution, is_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine.entry import entered
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import Options, parse_options
from jnis.estimators.importance import sample_from
from jnis.inputs import as_bounds, is_traced
from jnis.pytree import freeze

MAX_DIM = 512


def integrate(
    f: Callable[..., Any], bounds: Any, *, key: Any, proposal: Any = None, **options: Any
) -> Estimate:
    """Integrate `f` over a box.

    Args:
        f: `f(x, *args)` for one point of shape `(d,)`. It may return a scalar, an array or a
            pytree, real, complex or boolean. It is never called on a bound.
        bounds: `d` pairs `(lo, hi)`, or one bare pair. Either end may be infinite.
        key: a JAX key or an int.
        proposal: an earlier `Estimate.proposal`, to skip the pilot.
        **options: see docs/api.md.
    """
    return announce(solve(f, None, Box(*as_bounds(bounds, ordered=False)), proposal, key, options))


def expectation(
    f: Callable[..., Any], distribution: Any, *, key: Any, proposal: Any = None, **options: Any
) -> Estimate:
    """The mean of `f(X)` for X from `distribution`. The other arguments are as in `integrate`."""
    base = as_distribution(distribution, "distribution")
    return announce(solve(f, None, base, proposal, key, options))


def posterior_expectation(
    f: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    prior: Any,
    *,
    key: Any,
    proposal: Any = None,
    **options: Any,
) -> Estimate:
    """The posterior mean of `f`, and the log evidence.

    `prior` is a distribution, or bounds on which the prior density is 1. Both `f` and
    `log_likelihood` are called with `(x, *args)`. The other arguments are as in `integrate`.
    """
    if not callable(log_likelihood):
        raise TypeError("`log_likelihood` must be a function of one point.")
    base = as_distribution(prior, "prior") if is_distribution(prior) else Box(*as_bounds(prior))
    return announce(solve(f, log_likelihood, base, proposal, key, options))


def solve(
    f: Any,
    log_likelihood: Any,
    base: Distribution,
    proposal: Any,
    key: Any,
    given: dict[str, Any],
    kind: type[Objective] = Objective,
    learn: Callable[[Objective, Options], pipeline.Learned] = pipeline.learn,
) -> Estimate:
    """Learn a proposal, unless there is one, and measure with it."""
    options = parse_options(key, given)
    objective = kind(freeze(f), freeze(log_likelihood), base, options.args, is_traced(base))
    with entered(base):
        if proposal is None:
            if base.dim > MAX_DIM:
                raise ValueError(
                    f"The automatic functions adapt in at most {MAX_DIM} dimensions, got "
                    f"{base.dim}. Pass a distribution as `proposal`, or use importance_sample."
                )
            estimate = pipeline.finish(objective, learn(detached(objective), options), options)
        else:
            proposal = as_distribution(proposal, "proposal", base.dim)
            if isinstance(proposal, AdaptedProposal):
                estimate = pipeline.finish(
                    objective, pipeline.Learned(proposal.choice, (), None), options
                )
            else:
                estimate = _from_proposal(objective, proposal, options)
        return jax.block_until_ready(estimate)


@compiled
def _from_proposal(objective: Objective, proposal: Distribution, options: Options) -> Estimate:
    """Plain importance sampling, from a distribution in the user's coordinates."""
    problem = objective.trace().as_problem(options)
    return sample_from(problem, proposal, options, objective.self_normalized)
