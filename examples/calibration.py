"""Find the volatility that matches quoted prices, by optax through the pricing integral."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jnis
from examples.black_scholes import Call, formula, payoff


def loss(volatility: Array, strikes: Array, quotes: Array, proposal: object) -> Array:
    """The squared error of the model's prices."""
    calls = Call(strike=strikes, volatility=volatility)
    prices = jnis.expectation(
        payoff, jnis.Normal(), key=0, args=(calls,), proposal=proposal, n=2**12
    )
    return jnp.sum((prices.value - quotes) ** 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    strikes, volatility = jnp.array([90.0, 105.0, 120.0]), jnp.array(0.2)
    quotes = formula(Call(strike=strikes, volatility=0.31))
    # One learned proposal serves every step, which then needs no pilot.
    start = (Call(strike=strikes),)
    proposal = jnis.expectation(payoff, jnis.Normal(), key=0, args=start, n=2**15).proposal
    optimizer, slope = optax.sgd(1e-4), jax.jit(jax.grad(loss))
    state, path = optimizer.init(volatility), [volatility]
    for _ in range(20):
        update, state = optimizer.update(slope(volatility, strikes, quotes, proposal), state)
        volatility = optax.apply_updates(volatility, update)
        path.append(volatility)
    print(f"volatility {volatility:.4f}; the quotes came from 0.31")
