"""An arithmetic Asian call on 16 dates, with three ways to build the path."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jnis

TIMES = np.arange(1, 17) / 16


def payoff(z: Array, build: Callable[[Array], Array]) -> Array:
    """S0 = 100, K = 110, r = 0.05, σ = 0.3, T = 1."""
    prices = 100 * jnp.exp((0.05 - 0.3**2 / 2) * TIMES + 0.3 * build(z))
    return np.exp(-0.05) * jnp.maximum(prices.mean() - 110, 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, build in {
        "increments": lambda z: jnp.cumsum(z) / 4,
        "Brownian bridge": jnis.paths.brownian_bridge,
        "principal components": jnis.paths.principal_components,
    }.items():
        price = jnis.expectation(payoff, jnis.Normal(np.zeros(16)), key=0, args=(build,))
        print(f"{name:>20}: {price}")
