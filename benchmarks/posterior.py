"""Eight schools in 10 dimensions, beside NumPyro's NUTS at equal wall time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc

import jnis
from benchmarks import harness
from examples.eight_schools import EXACT, EXACT_LOG_EVIDENCE, log_likelihood, prior, quantities

WARM_UP = 300


def constrained(y: Array) -> Array:
    """NUTS moves in log τ."""
    return y.at[1].set(jnp.exp(y[1]))


@jax.jit
def nuts(seed: int, draws: int) -> dict[str, Array]:
    """The non-centred model's means. The whole chain is compiled, with no Python between draws."""

    def potential(y: Array) -> Array:
        return -(prior().log_prob(constrained(y)) + y[1] + log_likelihood(constrained(y)))

    start, step = hmc(potential, algo="NUTS")

    def advance(i: Array, carry: tuple) -> tuple:
        state = step(carry[0])
        found = quantities(constrained(state.z))
        return state, jax.tree.map(lambda s, x: s + (i >= WARM_UP) * x / draws, carry[1], found)

    state = start(jnp.zeros(10), WARM_UP, rng_key=jax.random.key(seed))
    return jax.lax.fori_loop(0, WARM_UP + draws, advance, (state, dict.fromkeys(EXACT, 0.0)))[1]


if __name__ == "__main__":
    runs = harness.start(__doc__, 16).runs
    ours, first, warm = harness.repeat(
        lambda seed: jnis.posterior_expectation(quantities, log_likelihood, prior(), key=seed), runs
    )
    _, nuts_first = harness.timed(nuts, 0, 1)
    each = harness.warm_time(nuts, 0, 5000, repeats=3) / (5000 + WARM_UP)
    draws = max(100, int(warm / each) - WARM_UP)
    theirs, _, nuts_warm = harness.repeat(lambda seed: nuts(seed, draws), runs)
    evidence = np.sqrt(np.mean([(e.log_evidence - EXACT_LOG_EVIDENCE) ** 2 for e in ours]))
    harness.header("method", *EXACT, "log evidence", "first call, s", "warm, ms")
    for name, means, *rest in [
        ("jnis", [e.value for e in ours], evidence, first, warm * 1e3),
        (f"NUTS, {draws:,} draws", theirs, "", nuts_first, nuts_warm * 1e3),
    ]:
        harness.row([name, *(harness.rmse((m[k] for m in means), EXACT[k]) for k in EXACT), *rest])
