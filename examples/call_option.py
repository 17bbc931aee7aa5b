"""Price the call option of Neddermeyer's Example 2 by NIS."""

import jax

import jnis
from examples.black_scholes import Call, formula, payoff

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for strike in (90.0, 130.0):
        call = Call(strike=strike, rate=0.1)
        price = jnis.nis(payoff, jnis.Normal(), jnis.Uniform(-5, 5), key=0, args=(call,))
        print(f"K = {strike:.0f}: {price}, formula {formula(call):.5f}")
