"""A portfolio's value at risk and expected shortfall under a Student copula, by position."""

import jax
import jax.numpy as jnp
import numpy as np

import jnis

NAMES = "equities", "credit", "property", "commodities"
HOLDINGS = np.array([40.0, 30.0, 20.0, 10.0])  # in millions
VOLATILITIES = np.array([0.06, 0.025, 0.04, 0.08])  # scales of the log returns over ten days
CORRELATION = 0.4 + 0.6 * np.eye(4)
LEVELS = np.array([0.9, 0.975, 0.99, 0.999, 0.9999])


def losses(returns: jax.Array) -> jax.Array:
    """Of each position."""
    return -HOLDINGS * jnp.expm1(returns)


def total(returns: jax.Array) -> jax.Array:
    """Of the portfolio."""
    return losses(returns).sum()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    law = jnis.StudentCopula([jnis.Normal(0, VOLATILITIES)], CORRELATION, df=4)
    report = jnis.shortfall(total, law, LEVELS, parts=losses, key=0, n=2**15)
    print(f"{'level':8}{'value at risk':>18}{'shortfall':>18}", *(f"{name:>12}" for name in NAMES))
    for i, level in enumerate(LEVELS):
        both = (
            f"{report.value[n][i]:10.3f} ± {report.stderr[n][i]:.3f}"
            for n in ("quantile", "shortfall")
        )
        print(f"{level:<8}{''.join(both)}", *(f"{part:12.2f}" for part in report.value["parts"][i]))
    figure = jnis.plot.exceedance(report)
