"""Ammonia lost by a nitric acid plant on 21 days: the stack-loss data of Brownlee (1965).

The predictors are raw and uncentred, so the coefficients lie on a thin, tilted ridge.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import jnis

AIR = np.array([80, 80, 75, 62, 62, 62, 62, 62, 58, 58, 58, 58, 58, 58, 50, 50, 50, 50, 50, 56, 70])
HEAT = np.array(
    [27, 27, 25, 24, 22, 23, 24, 24, 23, 18, 18, 17, 18, 19, 18, 18, 19, 19, 20, 20, 20]
)
ACID = np.array(
    [89, 88, 90, 87, 87, 87, 93, 93, 87, 80, 89, 88, 82, 93, 89, 86, 72, 79, 80, 82, 91]
)
LOSS = np.array([42, 37, 37, 28, 18, 18, 19, 20, 15, 14, 14, 13, 11, 12, 8, 7, 8, 8, 9, 15, 15.0])


def model(x: np.ndarray, y: np.ndarray) -> None:
    """A linear regression, with flat priors."""
    beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), x.shape[1:]))
    sigma = numpyro.sample("sigma", dist.ImproperUniform(dist.constraints.positive, (), ()))
    numpyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def exact(x: np.ndarray, y: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
    """The posterior means and the log evidence, in closed form."""
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    shape = (len(y) - x.shape[1] - 1) / 2  # of the inverse gamma that σ² has
    sigma = np.sqrt(squares / 2) * np.exp(special.gammaln(shape - 0.5) - special.gammaln(shape))
    log_evidence = special.gammaln(shape) - shape * np.log(squares / 2) - np.log(2)
    log_evidence -= (shape + 0.5) * np.log(2 * np.pi) + np.log(
        abs(np.linalg.qr(x)[1].diagonal())
    ).sum()
    return {"beta": beta, "sigma": sigma}, log_evidence


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    predictors = np.column_stack([np.ones(len(LOSS)), AIR, HEAT, ACID])
    fit = jnis.posterior(model, args=(predictors, LOSS), key=0)
    means, log_evidence = exact(predictors, LOSS)
    print(f"{'':13}{'jnis':>12}{'stderr':>10}{'exact':>12}")
    for site, known in means.items():
        for i, row in enumerate(
            zip(*map(np.ravel, (fit.value[site], fit.stderr[site], known)), strict=True)
        ):
            print(
                "{:13}{:12.5f}{:10.0e}{:12.5f}".format(f"{site}[{i}]" if known.ndim else site, *row)
            )
    print(
        f"log evidence {fit.log_evidence:12.5f}{fit.log_evidence_stderr:10.0e}{log_evidence:12.5f}"
    )
