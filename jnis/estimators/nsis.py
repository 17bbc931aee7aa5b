"""Nonparametric self-normalized importance sampling: Neddermeyer's Algorithm 2."""

from typing import Unpack

from jax import Array

from jnis.core.types import DistributionLike, Key, Numbers, Target, UserFunction
from jnis.core.weights import deviation_weights
from jnis.distributions.adapters import as_distribution
from jnis.engine.entry import estimator
from jnis.engine.estimate import Estimate
from jnis.engine.options import SharedOptions, parse_options
from jnis.estimators.target import as_target
from jnis.estimators.two_stage import Algorithm, checked_settings, run_two_stages


@estimator()
def nsis(
    f: UserFunction,
    target: Target,
    trial: DistributionLike,
    *,
    key: Key,
    pilot_fraction: float | None = None,
    bin_width: Numbers = "tuned",
    **options: Unpack[SharedOptions],
) -> Estimate:
    """Estimate `E[f(X)]` under a `target` known up to a constant, and that constant's log.

    The polygon is fitted to `|f - Î| p`, with `Î` from the pilot. The arguments are those of
    `nis`, and `pilot_fraction` is 0.2 by default.
    """
    trial = as_distribution(trial, "trial")
    fraction, bin_width = checked_settings(pilot_fraction, bin_width, trial.dim)
    given = f, as_target(target, trial.dim), trial, fraction or 0.2, bin_width
    return run_two_stages(
        Algorithm(_by_deviation, self_normalized=True), *given, parse_options(key, options)
    )


def _by_deviation(values: Array, log_weights: Array) -> Array:
    return deviation_weights(values, log_weights)[None]
