"""Children's test scores on their mothers' schooling and IQ: `kidiq`, from posteriordb.

The data are raw and the predictors uncentred, so the coefficients lie on a thin, tilted ridge.
"""

import json
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jnis

RECORD = json.loads((Path(__file__).parents[1] / "benchmarks/posteriordb/kidiq.json").read_text())
DATA = {name: np.asarray(value, float) for name, value in RECORD["data"].items()}
SCHOOL, IQ, SCORE = DATA["mom_hs"], DATA["mom_iq"], DATA["kid_score"]


def model(x: np.ndarray, y: np.ndarray) -> None:
    """A linear regression, with a flat prior on the coefficients."""
    beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), x.shape[1:]))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    predictors = np.column_stack([np.ones_like(IQ), SCHOOL, IQ, SCHOOL * IQ])
    fit = jnis.posterior(model, args=(predictors, SCORE), key=0)
    print(f"{'':13}{'jnis':>12}{'stderr':>10}{'reference':>12}{'stderr':>10}")
    for site, known in RECORD["long_run"].items():
        columns = map(np.ravel, (fit.value[site], fit.stderr[site], known["mean"], known["stderr"]))
        for i, row in enumerate(zip(*columns, strict=True)):
            name = f"{site}[{i}]" if fit.value[site].ndim else site
            print("{:13}{:12.5f}{:10.0e}{:12.5f}{:10.0e}".format(name, *row))
    row = (
        fit.log_evidence,
        fit.log_evidence_stderr,
        RECORD["log_evidence"],
        RECORD["log_evidence_stderr"],
    )
    print("log evidence {:12.5f}{:10.0e}{:12.5f}{:10.0e}".format(*row))
