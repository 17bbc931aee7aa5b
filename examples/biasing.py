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
    # Biasing the inputs adds noise in every direction that the output does not depend on.
    print(
        "inputs, moved and widened ", sample(alarm, noise, jnis.scale(jnis.tilt(noise, 1), 1.1, 1))
    )
    print(
        "output, moved and widened ",
        sample(alarm, mean, jnis.scale(jnis.translate(mean, 1), 1.1, 1)),
    )
    print("inputs, moved             ", sample(alarm, noise, jnis.translate(noise, 1)))
    # Given 12 of the inputs, the chance that the other 12 complete the alarm is known.
    given = sample(lambda x: ndtr((x.sum() - 24) / 12**0.5), half, jnis.translate(half, 1))
    print("12 inputs integrated out  ", given)
    stopped = sample(alarm, noise, jnis.translate(noise, 1), rtol=0.05)
    print("stopped at 5% accuracy    ", stopped, "after", stopped.n_evals)
