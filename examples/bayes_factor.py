"""Does the acid's concentration help to predict a plant's stack loss? Compare two models.

A Bayes factor needs proper priors: a flat one leaves each evidence with an arbitrary constant.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import integrate, stats

import jnis
from examples.regression import ACID, AIR, HEAT, LOSS

PREDICTORS = np.column_stack([np.full(len(LOSS), 20), AIR - 60, HEAT - 21, ACID - 86])


def model(x: np.ndarray) -> None:
    """A regression on centred predictors."""
    beta = numpyro.sample("beta", dist.Normal(np.zeros(x.shape[1]), 1))
    numpyro.sample(
        "y", dist.Normal(x @ beta, numpyro.sample("sigma", dist.HalfCauchy(5))), obs=LOSS
    )


def exact_evidence(x: np.ndarray) -> float:
    """Given σ the data are normal, which leaves one integral."""

    def density(sigma: float) -> float:
        data = stats.multivariate_normal(cov=x @ x.T + sigma**2 * np.eye(len(x)))
        return data.pdf(LOSS) * stats.halfcauchy.pdf(sigma, scale=5)

    return integrate.quad(density, 0.5, 30, epsabs=0)[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    designs = PREDICTORS[:, :-1], PREDICTORS
    plain, full = (jnis.posterior(model, args=(x,), key=0, n=2**15) for x in designs)
    print(full.summary())
    factor = np.exp(full.log_evidence - plain.log_evidence)
    error = factor * np.hypot(full.log_evidence_stderr, plain.log_evidence_stderr)
    exact = exact_evidence(designs[1]) / exact_evidence(designs[0])
    print(f"\nBayes factor for the acid: {factor:.5f} ± {error:.5f}; exactly {exact:.5f}")
