"""The chance that a steel bar in tension yields, with non-normal strength, size and loads."""

import jax
import numpy as np
from jax import Array

import jnis


def margin(x: Array) -> Array:
    """Capacity less demand, in newtons."""
    strength, diameter, dead_load, live_load = x
    return strength * np.pi * diameter**2 / 4 - dead_load - live_load


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    inputs = jnis.Independent([
        jnis.LogNormal(np.log(400), 0.07),  # MPa
        jnis.TruncatedNormal(20, 0.3, 19, 21),  # mm
        jnis.Weibull(12, 30_000),
        jnis.Gumbel(20_000, 4_500),
    ])  # fmt: skip
    estimate = jnis.probability(margin, inputs, key=0, n=500)
    print(estimate.summary())
