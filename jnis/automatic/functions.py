"""The automatic estimators' public functions."""

from collections.abc import Callable
from typing import Any

from jnis.automatic.method import Method, PosteriorMethod
from jnis.automatic.objective import Objective
from jnis.automatic.outline import solve
from jnis.distributions.adapters import as_distribution, is_distribution
from jnis.distributions.box import Flat
from jnis.distributions.region import Region, as_domain
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import parse_options
from jnis.engine.status import Status
from jnis.inputs import as_bounds, is_traced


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
    settings = parse_options(key, options)
    domain = as_domain(bounds, settings.args)
    estimate = solve(Method(), Objective.of(f, None, domain, settings), proposal, settings)
    if (
        isinstance(domain, Region)
        and not is_traced(estimate.status)
        and estimate.status & Status.NONFINITE
    ):
        domain.report_nan(estimate.faults.point)
    return announce(estimate)


def expectation(
    f: Callable[..., Any], distribution: Any, *, key: Any, proposal: Any = None, **options: Any
) -> Estimate:
    """The mean of `f(X)` for X from `distribution`. The other arguments are as in `integrate`."""
    base = as_distribution(distribution, "distribution")
    settings = parse_options(key, options)
    return announce(solve(Method(), Objective.of(f, None, base, settings), proposal, settings))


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
    base = as_distribution(prior, "prior") if is_distribution(prior) else Flat(*as_bounds(prior))
    settings = parse_options(key, options)
    objective = Objective.of(f, log_likelihood, base, settings)
    return announce(solve(PosteriorMethod(), objective, proposal, settings))
