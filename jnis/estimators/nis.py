"""Nonparametric importance sampling: Neddermeyer's Algorithm 1, and NIS+/-."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array

from jnis.core.types import DistributionLike, Key, Numbers, Target, UserFunction
from jnis.core.weights import joint_weights, relative_terms
from jnis.distributions.adapters import as_distribution
from jnis.engine.entry import estimator
from jnis.engine.estimate import Estimate
from jnis.engine.options import SharedOptions, parse_options
from jnis.estimators.target import as_target
from jnis.estimators.two_stage import Algorithm, checked_settings, run_two_stages


@estimator()
def nis(
    f: UserFunction,
    target: Target,
    trial: DistributionLike,
    *,
    key: Key,
    pilot_fraction: float | None = None,
    bin_width: Numbers = "tuned",
    split_signs: bool = False,
    **options: Unpack[SharedOptions],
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
    fraction, bin_width = checked_settings(pilot_fraction, bin_width, trial.dim)
    algorithm = Algorithm(_by_sign, parts=2) if split_signs else Algorithm(_by_size)
    given = f, as_target(target, trial.dim), trial, fraction or 4 / (trial.dim + 8), bin_width
    return run_two_stages(algorithm, *given, parse_options(key, options))


def _by_size(values: Array, log_weights: Array) -> Array:
    return joint_weights(relative_terms(values, log_weights)[0])[None]


def _by_sign(values: Array, log_weights: Array) -> Array:
    terms = relative_terms(values, log_weights)[0]
    return jnp.stack([joint_weights(jnp.maximum(sign * terms, 0)) for sign in (1, -1)])
