"""The five Greeks of a call from one sample, and four of them again by `jax.grad`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import jnis
from examples.black_scholes import Call, formula, payoff


def greeks(price: Callable[[Call], Array], call: Call, gamma: bool = True) -> dict[str, Array]:
    """The derivatives of `price`."""
    slope = jax.grad(price)(call)
    found = {
        "delta": slope.spot,
        "vega": slope.volatility,
        "theta": -slope.maturity,
        "rho": slope.rate,
    }
    if gamma:
        found["gamma"] = jax.hessian(lambda spot: price(call._replace(spot=spot)))(call.spot)
    return found


def likelihood_ratios(z: Array, call: Call) -> dict[str, Array]:
    """Integrands for all five: the final price is held, and its density is differentiated."""
    final = call.log_price(z[0])

    def density(other: Call) -> Array:
        centre = other.log_price(jnp.zeros(()))
        return norm.logpdf(final, centre, other.volatility * jnp.sqrt(other.maturity))

    return greeks(lambda other: other.pays(final) * jnp.exp(density(other) - density(call)), call)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    call, normal = Call(), jnis.Normal()
    shared = jnis.expectation(likelihood_ratios, normal, key=0, args=(call,))
    by_grad = greeks(
        lambda c: jnis.expectation(payoff, normal, key=0, args=(c,)).value, call, False
    )
    for name, exact in greeks(formula, call).items():
        print(
            f"{name:>5}: formula {exact:9.5f}, one sample {shared.value[name]:9.5f} ± "
            f"{shared.stderr[name]:.5f}"
            + (f", jax.grad {by_grad[name]:9.5f}" if name in by_grad else "")
        )
