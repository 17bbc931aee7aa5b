"""Nonparametric importance sampling: Neddermeyer's Algorithm 1, and NIS+/-."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jnis.core.pytree import Static, take
from jnis.core.weights import joint_weights, relative_terms
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.mixture import Mixture
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, parse_options
from jnis.engine.pilot import usable
from jnis.estimators.positivized import draw_parts
from jnis.estimators.target import Problem, as_target
from jnis.estimators.two_stage import TwoStage, checked_settings


@estimator()
def nis(
    f: Callable[..., Any],
    target: Any,
    trial: Any,
    *,
    key: Any,
    pilot_fraction: float | None = None,
    bin_width: Any = "tuned",
    split_signs: bool = False,
    **options: Any,
) -> Estimate:
    """Estimate `E[f(X)]` under `target`, from a polygon fitted to `|f| p` on a pilot.

    Args:
        f: a function of one point, of shape `(d,)`.
        target: a distribution, or a normalized log-density function of one point.
        trial: the distribution of the pilot.
        key: a JAX key or an int.
        pilot_fraction: the pilot's share of `n`. By default `4 / (d + 8)`, which is best when `f`
            has one sign or is split. Otherwise keep it at 0.25 or less.
        bin_width: `"tuned"`, `"plugin"`, `"reference"`, a number, or one number per axis.
        split_signs: give the positive and negative parts of `f` a polygon each (NIS+/-).
    """
    trial = as_distribution(trial, "trial")
    settings = checked_settings(pilot_fraction, bin_width, trial.dim)
    target, split = as_target(target, trial.dim), Static(bool(split_signs))
    return run(_nis, trial, f, target, trial, *settings, split, parse_options(key, options))


def _nis(
    f: Any,
    target: Any,
    trial: Distribution,
    fraction: float | None,
    bin_width: Any,
    split: bool,
    options: Options,
) -> Estimate:
    problem = Problem(f, target, trial.dim, options)
    stages = TwoStage.start(problem, trial, fraction or 4 / (trial.dim + 8), options, 1 + split)
    terms, _ = relative_terms(*usable(stages.pilot))
    if not split:
        proposal = stages.learn(joint_weights(terms), bin_width)
        return stages.finish(functools.partial(problem.draw, proposal), proposal)

    def learn(sign: Array) -> Mixture:
        return stages.learn(joint_weights(jnp.maximum(sign * terms, 0)), bin_width)

    both = lax.map(learn, jnp.array([1.0, -1.0]))
    parts = [take(both, 0), take(both, 1)]
    return stages.finish(functools.partial(draw_parts, problem, parts), Mixture(parts))
