"""A river's return levels, up to once in 100,000 years, and the chance that it tops a dyke."""

import jax
import jax.numpy as jnp
import numpy as np

import jnis

PERIODS = np.array([10, 100, 1000, 10_000, 100_000])  # in years
CREST = 58.5  # in metres
LENGTH, WIDTH = 5000.0, 300.0


def water_level(x: jax.Array) -> jax.Array:
    """The year's highest, by Manning and Strickler's formula, as in Iooss and Lemaître (2015)."""
    flow, strickler, downstream, upstream = x
    slope = (upstream - downstream) / LENGTH
    return downstream + (jnp.maximum(flow, 0) / (WIDTH * strickler * jnp.sqrt(slope))) ** 0.6


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    inputs = [
        jnis.Gumbel(1013, 558),
        jnis.TruncatedNormal(30, 8, low=15),
        jnis.Triangular(49, 50, 51),
        jnis.Triangular(54, 55, 56),
    ]
    levels = jnis.quantile(water_level, inputs, 1 - 1 / PERIODS, key=0, n=2**14)
    for period, level, error in zip(PERIODS, levels.value, levels.stderr, strict=True):
        print(f"once in {period:>7,} years: {level:.3f} ± {error:.3f} m")
    overtopped = jnis.exceedance(water_level, inputs, CREST, key=0, n=2**14)
    print(f"a crest at {CREST} m is overtopped with a yearly probability of {overtopped}")
    figure = jnis.plot.exceedance(levels)
