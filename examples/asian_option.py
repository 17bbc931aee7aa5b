"""A book of Asian calls on 64 dates under `vmap`, with their Greeks.

The path is written step by step. jnis finds the directions that matter by itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import jnis

DATES, RATE = 64, 0.05
SHOCKS = jnis.Normal(np.zeros(DATES))
STRIKES = np.linspace(80, 150, 8)


def payoffs(z: Array, spot: Array, volatility: Array, strike: Array) -> Array:
    """Of calls on the arithmetic and on the geometric mean price over a year, discounted."""
    returns = (RATE - volatility**2 / 2) / DATES + volatility * z / DATES**0.5
    logs = jnp.log(spot) + jnp.cumsum(returns)
    means = jnp.array([jnp.exp(logs).mean(), jnp.exp(logs.mean())])
    return np.exp(-RATE) * jnp.maximum(means - strike, 0)


def geometric_price(spot: Array, volatility: Array, strike: Array) -> Array:
    """The closed form that the second payoff has."""
    times = np.arange(1, DATES + 1) / DATES
    centre = jnp.log(spot) + (RATE - volatility**2 / 2) * times.mean()
    std = volatility * np.mean(times**2) ** 0.5
    depth = (centre - jnp.log(strike)) / std
    return np.exp(-RATE) * (jnp.exp(centre + std**2 / 2) * ndtr(depth + std) - strike * ndtr(depth))


def priced(strike: Array) -> tuple[jnis.Estimate, tuple[Array, Array]]:
    """One contract's prices, and their deltas and vegas."""

    def values(spot: Array, volatility: Array) -> tuple[Array, jnis.Estimate]:
        estimate = jnis.expectation(
            payoffs, SHOCKS, key=0, args=(spot, volatility, strike), n=2**15
        )
        return estimate.value, estimate

    greeks, estimate = jax.jacfwd(values, (0, 1), has_aux=True)(100.0, 0.3)
    return estimate, greeks


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    book, (deltas, vegas) = jax.jit(jax.vmap(priced))(STRIKES)
    exact = jax.vmap(jax.value_and_grad(geometric_price), (None, None, 0))(100.0, 0.3, STRIKES)
    print("strike   arithmetic ± error   delta    vega | geometric    exact   delta   exact")
    for i, strike in enumerate(STRIKES):
        own = f"{book.value[i, 0]:10.5f} ± {book.stderr[i, 0]:.0e}"
        own += f" {deltas[i, 0]:7.4f} {vegas[i, 0]:7.3f}"
        check = f"{book.value[i, 1]:9.4f} {exact[0][i]:8.4f} {deltas[i, 1]:7.4f} {exact[1][i]:7.4f}"
        print(f"{strike:6.0f}   {own} | {check}")
    print(f"{book.ok.sum()} of {len(STRIKES)} unflagged")
