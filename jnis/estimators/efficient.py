"""Efficient importance sampling: iterated weighted least squares in an exponential family."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax

from jnis.core.inputs import as_count
from jnis.core.numerics import dot
from jnis.core.pytree import Static, either
from jnis.core.types import (
    Key,
    PyTree,
    Target,
    UserFunction,
)
from jnis.core.weights import effective_size, joint_log_weights, tempered
from jnis.distributions.base import Distribution
from jnis.distributions.elementary import Exponential
from jnis.distributions.incomplete import Gamma
from jnis.distributions.normal import LogNormal, Normal
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, SharedOptions, parse_options, require_budget
from jnis.engine.pilot import review, usable, with_pilot
from jnis.estimators.importance import sample_from
from jnis.estimators.least_squares import fit_normal, regress
from jnis.estimators.target import Problem, as_target
from jnis.points.sets import generate


def _refit_normal(old: Normal, x: Array, log_target: Array, weights: Array) -> Normal:
    mean, axes, lengths = fit_normal(old._to_normal(x).T, log_target, weights)
    root = old._from_normal((axes * lengths).T) - old.mean
    return Normal(old._from_normal(mean), cov=dot(root.T, root))


def _refit_log_normal(old: LogNormal, x: Array, log_target: Array, weights: Array) -> LogNormal:
    y = old._to_normal(x).T
    slopes = regress(jnp.concatenate([y, y * y]), log_target + jnp.log(x).sum(1), weights)
    precision = jnp.maximum(-2 * slopes[old.dim :], 0.25)
    return LogNormal(old.mean + old.std * slopes[: old.dim] / precision, old.std * precision**-0.5)


def _refit_exponential(
    old: Exponential, x: Array, log_target: Array, weights: Array
) -> Exponential:
    return Exponential(
        old.rate * jnp.maximum(-regress((x * old.rate).T, log_target, weights), 0.25)
    )


def _refit_gamma(old: Gamma, x: Array, log_target: Array, weights: Array) -> Gamma:
    slopes = regress(jnp.concatenate([jnp.log(x.T), (x * old.rate).T]), log_target, weights)
    shape = jnp.maximum(slopes[: old.dim] + 1, old.shape / 4)
    return Gamma(shape, old.rate * jnp.maximum(-slopes[old.dim :], 0.25))


_REFITS: dict[type, Callable[..., Distribution]] = {
    Normal: _refit_normal,
    LogNormal: _refit_log_normal,
    Exponential: _refit_exponential,
    Gamma: _refit_gamma,
}


@estimator()
def efficient_sample(
    f: UserFunction,
    target: Target,
    start: Any,
    *,
    key: Key,
    iterations: int = 6,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """Estimate `E[f(X)]` from the member of `start`'s family whose log best fits `log |f| p`.

    `start` is a `Normal`, `LogNormal`, `Exponential` or `Gamma`. About an eighth of `n` goes to
    `iterations` rounds of least squares. The rest is as in `importance_sample`.
    """
    if type(start) not in _REFITS:
        names = ", ".join(family.__name__ for family in _REFITS)
        raise TypeError(
            f"`start` must be in an exponential family that can be fitted ({names}); got "
            f"{type(start).__name__}. Use nis for a nonparametric fit."
        )
    rounds = Static(as_count(iterations, "iterations"))
    return run(
        _sample, start, f, as_target(target, start.dim), start, rounds, parse_options(key, options)
    )


def _sample(
    f: UserFunction, target: Target, start: Distribution, rounds: int, options: Options
) -> Estimate:
    problem = Problem(f, target, start.dim, options)
    least = 4 * start.dim + 8
    require_budget(options.n, 2 * least * rounds, f" for {rounds} iterations")
    size = min(max(options.n // (9 * rounds), least), 2**13)
    pilot_key, key = jax.random.split(options.key)
    # Common random numbers make the iteration converge to a fixed point.
    u = generate(options.design, pilot_key, size, start.dim)
    first = lax.stop_gradient(start)
    if isinstance(first, Normal):
        first = Normal(first.mean, cov=first.cov)

    def iterate(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
        current, best, best_ess = state
        batch = problem.draw_pilot(current, u)
        log_weights = joint_log_weights(*usable(batch))
        weights, _power = tempered(log_weights, max(least, size / 10))
        log_target = log_weights + current._log_prob(batch.points)
        refitted = _REFITS[type(start)](current, batch.points, log_target, weights)
        usable_fit = (weights > 0).sum() >= least // 2
        usable_fit &= jnp.all(jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(refitted)]))
        # Least squares ignores the points where f is 0, so a step can make things worse.
        ess = jnp.nan_to_num(effective_size(jnp.exp(log_weights - log_weights.max())))
        better = ess >= 0.9 * best_ess
        state = (
            either(usable_fit, refitted, current),
            either(better, current, best),
            jnp.maximum(ess, best_ess),
        )
        return state, review(batch, False)

    (_, proposal, _), history = lax.scan(iterate, (first, first, jnp.zeros(())), length=rounds)
    estimate = sample_from(problem, proposal, options.replace(n=options.n - rounds * size, key=key))
    return with_pilot(estimate, (history,), problem.f.layout)
