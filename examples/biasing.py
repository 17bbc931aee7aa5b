"""Bucklew's detector, P(mean of 24 standard normals > 1) = 4.8168e-7, biased in several ways."""

from functools import partial

import jax
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import jnis


def alarm(x: Array) -> Array:
    """The detector fires."""
    return x.mean() > 1


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sample = partial(jnis.importance_sample, key=0, points="iid")
    noise, half, mean = (
        jnis.Normal(np.zeros(24)),
        jnis.Normal(np.zeros(12)),
        jnis.Normal(0, 24**-0.5),
    )
    moved = jnis.translate(noise, 1)
    estimates = {
        # Biasing the inputs adds noise in every direction that the output does not depend on.
        "inputs, moved and widened": sample(alarm, noise, jnis.scale(jnis.tilt(noise, 1), 1.1, 1)),
        "output, moved and widened": sample(alarm, mean, jnis.scale(jnis.tilt(mean, 24), 1.1, 1)),
        "inputs, moved": sample(alarm, noise, moved),
        # Given 12 of the inputs, the chance that the other 12 complete the alarm is known.
        "12 inputs integrated out": sample(
            lambda x: ndtr((x.sum() - 24) / 12**0.5), half, jnis.translate(half, 1)
        ),
        "stopped at 5% accuracy": sample(alarm, noise, moved, rtol=0.05),
    }
    for name, estimate in estimates.items():
        print(f"{name:26} {estimate} from {estimate.n_evals:,} points")
