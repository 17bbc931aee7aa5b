"""Eight schools by the published NSIS algorithm, with the schools' effects integrated out."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import jnis
from examples.eight_schools import EFFECTS, ERRORS, report


def log_posterior(x: Array) -> Array:
    """Of (μ, τ), up to the evidence."""
    log_prior = jnis.Normal(0, 5).log_prob(x[:1]) + jnis.HalfCauchy(5).log_prob(x[1:])
    return (
        log_prior + norm.logpdf(jnp.array(EFFECTS), x[0], jnp.hypot(x[1], jnp.array(ERRORS))).sum()
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    trial = jnis.Independent([jnis.Normal(0, 8), jnis.Exponential(0.1)])
    estimate = jnis.nsis(lambda x: {"mu": x[0], "tau": x[1]}, log_posterior, trial, key=0)
    report(estimate)
