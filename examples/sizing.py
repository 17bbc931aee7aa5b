"""Size a steel bar in tension to a reliability index of 3.8, by optax through `probability`."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jnis

TARGET = 3.8


def margin(x: Array, diameter: Array) -> Array:
    """Capacity less demand, in newtons."""
    strength, dead_load, live_load = x
    return strength * jnp.pi * diameter**2 / 4 - dead_load - live_load


def assess(diameter: Array, **options: object) -> jnis.Estimate:
    """The bar's probability of failure. Its two loads tend to be high together."""
    marginals = [
        jnis.LogNormal.from_moments(400, 28),  # MPa
        jnis.Normal(30_000, 3_000),
        jnis.Gumbel.from_moments(22_000, 6_000),
    ]
    inputs = jnis.NormalCopula(marginals, [[1, 0, 0], [0, 1, 0.3], [0, 0.3, 1]])
    return jnis.probability(margin, inputs, key=0, args=(diameter,), n=2**11, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    diameter = jnp.array(16.0)  # mm
    # Lines find the boundary wherever it has moved to, so one proposal serves every step.
    proposal = assess(diameter).proposal

    def loss(diameter: Array) -> Array:
        return (assess(diameter, proposal=proposal).reliability_index - TARGET) ** 2

    optimizer, slope = optax.sgd(1.0), jax.jit(jax.grad(loss))
    state, path = optimizer.init(diameter), [diameter]
    for _ in range(12):
        update, state = optimizer.update(slope(diameter), state)
        diameter = optax.apply_updates(diameter, update)
        path.append(diameter)
    print(f"diameter {diameter:.2f} mm")
    print(assess(diameter).summary())
