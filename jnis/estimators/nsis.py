"""Nonparametric self-normalized importance sampling: Neddermeyer's Algorithm 2."""

import functools
from collections.abc import Callable
from typing import Any

from jnis.core.weights import deviation_weights
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, parse_options
from jnis.engine.pilot import usable
from jnis.estimators.target import Problem, as_target
from jnis.estimators.two_stage import TwoStage, checked_settings


@estimator()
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
    proposal = stages.learn(deviation_weights(*usable(stages.pilot)), bin_width)
    return stages.finish(functools.partial(problem.draw, proposal), proposal, self_normalized=True)
