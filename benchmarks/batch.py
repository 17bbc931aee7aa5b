"""A strike grid under `vmap`, each strike with its own proposal, beside a loop of vegas calls."""

import jax
import numpy as np
import vegas
from scipy import special

import jnis
from benchmarks import harness
from benchmarks.paper import call_payoff, call_price

N = 2**14


def with_vegas(strike: float) -> float:
    """Half the budget to adapt, and half to measure."""
    integrator = vegas.Integrator([(0, 1)])
    f = vegas.lbatchintegrand(
        lambda u: (
            np.exp(-0.1) * np.maximum(100 * np.exp(0.08 + 0.2 * special.ndtri(u[:, 0])) - strike, 0)
        )
    )
    integrator(f, nitn=4, neval=N // 8)
    return integrator(f, nitn=1, neval=N // 2).mean


@jax.jit
@jax.vmap
def with_jnis(strike: float, key: int) -> jax.Array:
    """One strike."""
    return jnis.expectation(call_payoff, jnis.Normal(), key=key, args=(strike,), n=N).value


if __name__ == "__main__":
    strikes = np.linspace(60, 180, harness.start(__doc__, 2000).runs)
    exact, keys = np.array([call_price(strike) for strike in strikes]), np.arange(len(strikes))
    _, first = harness.timed(with_jnis, strikes, keys)
    ours, warm = harness.timed(with_jnis, strikes, keys)
    theirs, seconds = harness.timed(lambda: np.array([with_vegas(strike) for strike in strikes]))
    harness.header("method", "relative RMSE", "first call, s", "warm, s")
    harness.row(["jnis under `vmap`", harness.rmse(ours / exact, 1), first, warm])
    harness.row(["loop of vegas", harness.rmse(theirs / exact, 1), "", seconds])
