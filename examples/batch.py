"""Price a book of options on four assets as one compiled program, and again in a Python loop."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jnis
from examples.black_scholes import Call, formula

ASSETS, VOLATILITY = 4, 0.4
STRIKES = np.linspace(80, 140, 64)
# The geometric mean of independent assets is itself log-normal, which gives the exact prices.
MEAN = Call(volatility=VOLATILITY / ASSETS**0.5)
SPOT = MEAN.spot * np.exp((MEAN.volatility**2 - VOLATILITY**2) / 2 * MEAN.maturity)


def payoff(z: Array, strike: Array) -> Array:
    """Of a call on the assets' geometric mean, discounted."""
    drift = (MEAN.rate - VOLATILITY**2 / 2) * MEAN.maturity
    prices = MEAN.spot * jnp.exp(drift + VOLATILITY * MEAN.maturity**0.5 * z)
    return jnp.exp(-MEAN.rate * MEAN.maturity) * jnp.maximum(
        prices.prod() ** (1 / ASSETS) - strike, 0
    )


def price(strike: Array) -> jnis.Estimate:
    """Each strike learns its own proposal."""
    inputs = jnis.Normal(np.zeros(ASSETS))
    return jnis.expectation(payoff, inputs, key=0, args=(strike,), n=2**14, method="product")


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """A warm call's result and seconds."""
    jax.block_until_ready(run())
    start = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - start


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    book = jax.jit(jax.vmap(price))
    batch, together = timed(lambda: book(STRIKES))
    loop, in_turn = timed(lambda: [price(strike).value for strike in STRIKES])
    exact = formula(MEAN._replace(spot=SPOT, strike=STRIKES))
    for i in range(0, len(STRIKES), 21):
        row = STRIKES[i], batch.value[i], batch.stderr[i], exact[i]
        print("strike {:5.1f}: {:8.4f} ± {:.4f}   exact {:8.4f}".format(*row))
    print(f"{len(STRIKES)} prices, {batch.ok.sum()} unflagged")
    print(f"under jit and vmap {together:.2f} s; in a loop {in_turn:.2f} s")
    gap = np.max(abs(batch.value - np.array(loop)) / batch.stderr)
    print(f"the two differ by at most {gap:.0e} error bars")
