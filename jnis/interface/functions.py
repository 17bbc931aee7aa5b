"""The automatic estimators' public functions."""

from collections.abc import Callable, Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.budget import LEAST_NET
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import keys_of
from jnis.core.compiling import is_concrete
from jnis.core.inputs import is_traced
from jnis.core.types import DistributionLike, Key, Numbers, Real, UserFunction
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.distributions.prior import as_prior
from jnis.distributions.region import Region, as_domain
from jnis.engine.entry import entered, estimator
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import Options, SharedOptions, parse_options
from jnis.engine.status import Status
from jnis.functions.host import HostFunction
from jnis.interface.conditional import conditional_mean
from jnis.interface.stages import in_stages, sampling
from jnis.interface.table import method_for
from jnis.points import whole_net
from jnis.points.designs import Sobol

# One pair of limits, or a pair for each axis. A limit may be a function of the earlier axes.
Limits = Numbers | Sequence[Sequence[Real | UserFunction]]


def _first_uniforms(
    f: UserFunction, base: Distribution, options: Options
) -> Callable[[], Array] | None:
    """Those of the plain net's first point, if a host function `f` is sure to be called there.

    Any other call to learn the shape of its output would leave the net a point short of `n`.
    """
    known = isinstance(f, HostFunction) and not options.args and is_concrete((base, options))
    if not known or not isinstance(options.design, Sobol) or options.n < LEAST_NET:
        return None
    if (
        options.mesh
        or options.chunk_size
        or (isinstance(base, Box) and not (type(base) is Box and base.is_finite()))
    ):
        return None

    def uniforms() -> Array:
        net = keys_of(base.dim, options.key, np.int32(0)).plain
        return whole_net.rows(net, jnp.zeros(1, np.int32), 1)[:, 0, 0]

    return jax.jit(uniforms)


def estimate_of(
    method: str,
    f: UserFunction,
    log_likelihood: UserFunction | None,
    base: Distribution,
    proposal: DistributionLike | None,
    resume: Estimate | None,
    options: Options,
) -> Estimate:
    """Trace the user's functions, and solve."""
    fresh = method == "auto" and all(own is None for own in (log_likelihood, proposal))
    first = _first_uniforms(f, base, options) if fresh and resume is None else None
    if isinstance(f, HostFunction) and isinstance(resume, Estimate) and not np.ndim(resume.status):
        f.expect(base.dim, resume.value)
    with entered(base, resume, first):
        objective = Objective.of(f, log_likelihood, base, options.args)
        stage = sampling(method_for(objective, method), objective, proposal)
        return in_stages(stage, objective, resume, options)


@estimator()
def integrate(
    f: UserFunction,
    bounds: Limits,
    *,
    key: Key,
    proposal: DistributionLike | None = None,
    method: str = "auto",
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """Integrate `f` over a box, or over a region whose limits depend on earlier axes.

    Args:
        f: `f(x, *args)` for one point of shape `(d,)`. It may return a scalar, an array or a
            pytree, real, complex or boolean. It is never called on a bound.
        bounds: `d` pairs `(lo, hi)`, or one bare pair. An end may be infinite, or a function
            `limit(x, *args)` of the axes before its own. Reversed limits flip the sign.
        key: a JAX key or an int.
        proposal: an earlier `Estimate.proposal`, to skip the pilot, or any distribution.
        method: `"auto"`, or `"product"` for one polygon an axis and no search: the fastest.
        resume: an earlier result of this problem, whose run goes on. `n` counts its calls too.

    Examples:
        >>> triangle = [(0, 1), (0, lambda x: x[0])]
        >>> round(float(integrate(lambda x: x[0] * x[1], triangle, key=0, n=2**12).value), 4)
        0.125
    """
    settings = parse_options(key, options)
    domain = as_domain(bounds, settings.args)
    estimate = estimate_of(method, f, None, domain, proposal, resume, settings)
    if (
        isinstance(domain, Region)
        and not is_traced(estimate.status)
        and estimate.status & Status.NONFINITE
    ):
        domain.report_nan(estimate.faults.point)
    return announce(estimate)


@estimator()
def expectation(
    f: UserFunction,
    distribution: DistributionLike,
    *,
    key: Key,
    given: UserFunction | None = None,
    proposal: DistributionLike | None = None,
    method: str = "auto",
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """The mean of `f(X)` for X from `distribution`.

    Args:
        f: `f(x, *args)` for one point of shape `(d,)`, giving a scalar, an array or a pytree.
        distribution: one of jnis, SciPy or NumPyro, or a list of independent ones and constants.
        key: a JAX key or an int.
        given: a margin `g(x, *args)`, as `probability` takes one, for the mean given `g <= 0`.
            `f` is then called at the failing points only, and a tolerance ends no run early.
        proposal: an earlier `Estimate.proposal`, to skip the pilot, or any distribution.
        method: `"auto"`, or `"product"` for one polygon an axis and no search: the fastest.
        resume: an earlier result of this problem, whose run goes on. `n` counts its calls too.
    """
    base = as_distribution(distribution, "distribution", atoms=True)
    settings = parse_options(key, options)
    if given is not None:
        if not callable(given) or method != "auto":
            raise ValueError('`given` must be a function of one point, and `method` be "auto".')
        return conditional_mean(f, given, base, proposal, resume, settings)
    return announce(estimate_of(method, f, None, base, proposal, resume, settings))


@estimator()
def posterior_expectation(
    f: UserFunction,
    log_likelihood: UserFunction,
    prior: DistributionLike | Numbers,
    *,
    key: Key,
    proposal: DistributionLike | None = None,
    method: str = "auto",
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """The posterior mean of `f`, and the log evidence.

    Args:
        f: `f(x, *args)` for one point of shape `(d,)`, giving a scalar, an array or a pytree.
        log_likelihood: `log_likelihood(x, *args)`, which may be -inf.
        prior: a distribution, or pairs `(lo, hi)` on which the prior density is 1, or a list that
            has one or the other for each parameter.
        key: a JAX key or an int.
        proposal: an earlier `Estimate.proposal`, to skip the pilot, or any distribution.
        method: `"auto"`, or `"product"` for one polygon an axis and no search: the fastest.
        resume: an earlier result of this problem, whose run goes on. `n` counts its calls too.
    """
    if not callable(log_likelihood):
        raise TypeError("`log_likelihood` must be a function of one point.")
    base, log_likelihood = as_prior(prior, log_likelihood)
    settings = parse_options(key, options)
    return announce(estimate_of(method, f, log_likelihood, base, proposal, resume, settings))
