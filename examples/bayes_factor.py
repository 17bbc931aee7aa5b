"""Does a mother's schooling change how her IQ predicts her child's score? Compare two models.

A Bayes factor needs proper priors: a flat one leaves each evidence with an arbitrary constant.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jnis
from examples.regression import IQ, SCHOOL, SCORE


def model(interaction: bool) -> None:
    """Scores against schooling and IQ, which is measured from 100."""
    level = numpyro.sample("level", dist.Normal(90, 20))
    school = numpyro.sample("school", dist.Normal(0, 10))
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    if interaction:
        slope = slope + SCHOOL * numpyro.sample("change", dist.Normal(0, 0.5))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(10))
    numpyro.sample("y", dist.Normal(level + school * SCHOOL + slope * (IQ - 100), sigma), obs=SCORE)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plain, full = (jnis.posterior(model, args=(flag,), key=0, n=2**15) for flag in (False, True))
    print(full.summary())
    factor = np.exp(full.log_evidence - plain.log_evidence)
    error = factor * np.hypot(full.log_evidence_stderr, plain.log_evidence_stderr)
    print(f"\nBayes factor for the interaction: {factor:.4f} ± {error:.4f}")
