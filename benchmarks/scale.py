"""`integrate`'s time and memory against n, the dimension and the number of outputs."""

import multiprocessing
import resource

import jax
import jax.numpy as jnp
import numpy as np

import jnis
from benchmarks import harness


def measure(power: int, dim: int, outputs: int) -> list[float]:
    """The first call's seconds, a warm one's, and the process's peak memory in MB."""
    jax.config.update("jax_enable_x64", True)

    def f(x: jax.Array) -> jax.Array:
        return jnp.exp(-np.linspace(10, 20, outputs) * jnp.sum((x[:4] - 0.4) ** 2))

    _, first, warm = harness.repeat(
        lambda key: jnis.integrate(f, [(0, 1)] * dim, key=key, n=2**power), 2
    )
    return [first, warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]


if __name__ == "__main__":
    harness.start(__doc__, 1)
    harness.header("n", "d", "outputs", "first call, s", "warm, s", "peak memory, MB")
    sizes = [(22, 2, 1), (26, 2, 1)]
    cases = [*sizes, *((17, d, 1) for d in (1, 2, 8, 32, 128)), (17, 2, 32), (17, 2, 1024)]
    # Peak memory belongs to a process, so each case gets its own.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in cases:
            harness.row([f"2^{case[0]}", *case[1:], *pool.apply(measure, case)])
