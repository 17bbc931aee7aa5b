"""Nonparametric self-normalized importance sampling: Neddermeyer's Algorithm 2."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.engine.entry import run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, parse_options
from jnis.engine.pilot import centre, joint_weights, relative_terms, usable
from jnis.estimators.target import Problem, as_target
from jnis.estimators.two_stage import TwoStage, checked_settings

# |f - I| p vanishes where f = I, and there the evidence would have infinite variance. This much
# of p, beside a mean of 1, prevents that.
_EVIDENCE_SHARE = 0.1


def nsis(
    f: Callable[..., Any],
    target: Any,
    trial: Any,
    *,
    key: Any,
    pilot_fraction: float | None = None,
    bin_width: Any = "tuned",
    **options: Any,
) -> Estimate:
    """Estimate `E[f(X)]` under a `target` known up to a constant, and that constant's log.

    The polygon is fitted to `|f - Î| p`, with `Î` from the pilot. The arguments are those of
    `nis`, and `pilot_fraction` is 0.2 by default.
    """
    trial = as_distribution(trial, "trial")
    settings = checked_settings(pilot_fraction, bin_width, trial.dim)
    target = as_target(target, trial.dim)
    return run(_nsis, trial, f, target, trial, *settings, parse_options(key, options))


def _nsis(
    f: Any,
    target: Any,
    trial: Distribution,
    fraction: float | None,
    bin_width: Any,
    options: Options,
) -> Estimate:
    problem = Problem(f, target, trial.dim, options)
    stages = TwoStage.start(problem, trial, fraction or 0.2, options)
    values, log_weights = usable(stages.pilot)
    mean, weights = centre(values, log_weights)
    best = joint_weights(relative_terms(values - mean[:, None], log_weights)[0])
    best /= jnp.where(best.mean() > 0, best.mean(), 1)
    proposal = stages.learn(best + _EVIDENCE_SHARE * weights, bin_width)
    return stages.finish(functools.partial(problem.draw, proposal), proposal, self_normalized=True)
