"""Importance sampling from a proposal that the user brings."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jnis.core.inputs import as_real, require
from jnis.core.pytree import Static
from jnis.core.types import (
    DistributionLike,
    Key,
    Real,
    Target,
    UserFunction,
)
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, SharedOptions, parse_options, require_budget
from jnis.engine.plan import Plan, make_plan
from jnis.engine.precision import Audit
from jnis.engine.stage import Stage, measure
from jnis.engine.sums import Batch
from jnis.estimators.support import check_support, probe_count
from jnis.estimators.target import Problem, as_target
from jnis.functions.host_calls import spent_on_probes
from jnis.functions.integrand import Integrand


@estimator()
def importance_sample(
    f: UserFunction,
    target: Target,
    proposal: DistributionLike,
    *,
    key: Key,
    self_normalize: bool = False,
    truncate: Real | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """Estimate `E[f(X)]` under `target` as the mean of `f p / q` over draws from `proposal`.

    Args:
        f: a function of one point, of shape `(d,)`.
        target: a distribution, or a log-density function of one point.
        proposal: a distribution that is positive wherever `f p` is not 0.
        key: a JAX key or an int.
        self_normalize: divide by the mean weight, for a target known up to a constant.
        truncate: cap the weights `p / q` at this number, or at `sqrt(n)` if True. When
            self-normalizing, the cap is a multiple of the mean weight. A cap biases the
            estimate, and the error bar does not include that bias.
    """
    proposal = as_distribution(proposal, "proposal")
    settings = parse_options(key, options)
    cap = None
    if truncate is not None and truncate is not False:
        cap = as_real(settings.n**0.5 if truncate is True else truncate, "truncate")
        require(
            lambda c: c.ndim == 0 and c > 0, "`truncate` must be True or a number above 0.", cap
        )
    target = as_target(target, proposal.dim)
    return run(_sample, proposal, f, target, proposal, Static(bool(self_normalize)), cap, settings)


def _sample(
    f: UserFunction,
    target: Target,
    proposal: Distribution,
    normalize: bool,
    cap: Any,
    options: Options,
) -> Estimate:
    return sample_from(Problem(f, target, proposal.dim, options), proposal, options, normalize, cap)


def sample_from(
    problem: Problem,
    proposal: Distribution,
    options: Options,
    normalize: bool = False,
    cap: Array | None = None,
) -> Estimate:
    """The final stage of every estimator that draws from one proposal."""
    probes = probe_count(problem, proposal, options.n)
    require_budget(options.n, 2 + spent_on_probes())
    plan = make_plan(options, options.n - probes - spent_on_probes(), problem.width)
    kernel: Callable[[Array], Batch] = functools.partial(problem.draw, proposal)
    if cap is not None:
        log_cap = jnp.log(cap) + (
            _log_mean_weight(problem, proposal, plan, options) if normalize else 0
        )

        def kernel(u: Array) -> Batch:
            batch = problem.draw(proposal, u)
            return batch._replace(log_weights=jnp.minimum(batch.log_weights, log_cap))

    stage = Stage(kernel, proposal.dim, problem.f.layout, proposal, normalize)
    estimate = measure(stage._replace(audit=Audit.of(problem.f, proposal)), plan, options)
    return check_support(estimate, problem, proposal, options.key, probes)


def _log_mean_weight(problem: Problem, proposal: Distribution, plan: Plan, options: Options) -> Any:
    """A pass over the same points that evaluates the densities but not `f`."""
    one = Integrand(lambda x: 1.0, (), problem.dim)

    def kernel(u: Array) -> Batch:
        x, log_proposal = proposal._held()._draw(u)
        return Batch(x, problem.log_density(x) - log_proposal, one(x))

    plain = options.replace(tolerance=None, control=None, keep_samples=False, progress=False)
    return measure(Stage(kernel, problem.dim, one.layout, None, True), plan, plain).log_evidence
