"""A European call under Black and Scholes, for the option examples."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm


class Call(NamedTuple):
    """The contract and its market."""

    spot: float = 100.0
    strike: float = 110.0
    rate: float = 0.05
    volatility: float = 0.2
    maturity: float = 1.0

    def log_price(self, z: Array) -> Array:
        """The log of the final price, for a standard normal `z`."""
        drift = (self.rate - self.volatility**2 / 2) * self.maturity
        return jnp.log(self.spot) + drift + self.volatility * jnp.sqrt(self.maturity) * z

    def pays(self, log_price: Array) -> Array:
        """The discounted payoff."""
        return jnp.exp(-self.rate * self.maturity) * jnp.maximum(
            jnp.exp(log_price) - self.strike, 0
        )


def payoff(z: Array, call: Call) -> Array:
    """The integrand under N(0, 1)."""
    return call.pays(call.log_price(z[0]))


def formula(call: Call) -> Array:
    """The exact price."""
    spread = call.volatility * jnp.sqrt(call.maturity)
    low = (call.log_price(jnp.zeros(())) - jnp.log(call.strike)) / spread
    discounted = call.strike * jnp.exp(-call.rate * call.maturity)
    return call.spot * norm.cdf(low + spread) - discounted * norm.cdf(low)
