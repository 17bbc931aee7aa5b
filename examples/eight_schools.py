"""The eight-schools posterior (Rubin 1981), in all 10 dimensions, from one call."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import jnis

EFFECTS = (28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0)
ERRORS = (15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0)
# By quadrature, with the schools' effects integrated out.
EXACT = {"mu": 4.3968207138, "tau": 3.5977054841, "theta_1": 6.2118842041}
EXACT_LOG_EVIDENCE = -31.3113473523


def log_likelihood(x: Array) -> Array:
    """x is (μ, τ, η1, ..., η8), and school j's effect is θj = μ + τ ηj."""
    return norm.logpdf(jnp.array(EFFECTS), x[0] + x[1] * x[2:], jnp.array(ERRORS)).sum()


def quantities(x: Array) -> dict[str, Array]:
    """What to average over the posterior."""
    return {"mu": x[0], "tau": x[1], "theta_1": x[0] + x[1] * x[2]}


def prior() -> jnis.Independent:
    """Of (μ, τ, η)."""
    return jnis.Independent([jnis.Normal(0, 5), jnis.HalfCauchy(5), jnis.Normal([0] * 8, 1)])


def report(estimate: jnis.Estimate) -> None:
    """Print the posterior means and the log evidence beside the quadrature values."""
    rows = [
        (name, estimate.value[name], estimate.stderr[name], EXACT[name]) for name in estimate.value
    ]
    rows.append(
        ("log evidence", estimate.log_evidence, estimate.log_evidence_stderr, EXACT_LOG_EVIDENCE)
    )
    for name, value, error, exact in rows:
        print(f"{name:>13} {value:10.5f} ± {error:.5f}   quadrature {exact:10.5f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("Eight schools:")
    estimate = jnis.posterior_expectation(quantities, log_likelihood, prior(), key=0)
    report(estimate)
