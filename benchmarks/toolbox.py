"""The classical methods beside the automatic one, on the sources' examples, at 2^17 evaluations."""

from collections.abc import Callable, Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jnis
from benchmarks import harness

Methods = dict[str, Callable[..., jnis.Estimate]]


def examples() -> Iterator[tuple[str, float, Methods]]:
    """Each example's name, exact value and methods."""
    cube = lambda x: x[0] ** 3, jnis.Exponential(2)
    partition = jnis.Partition.fit(cube[1].log_prob, (0, np.inf), f=cube[0])
    yield "x³ under Exp(2)", 0.75, {
        "crude": partial(jnis.importance_sample, *cube, cube[1]),
        "`Partition`": partial(jnis.importance_sample, *cube, partition),
        "`efficient_sample`": partial(jnis.efficient_sample, *cube, cube[1]),
        "`expectation`": partial(jnis.expectation, *cube),
    }  # fmt: skip
    # Owen and Zhou's two lessons: a peak on a low shelf, and the peak alone.
    normal, near = jnis.Normal(), jnis.Normal(1.6, 0.46)
    peak = stats.norm.pdf(2, 0, 1.25**0.5) * (np.pi / 2) ** 0.5

    def bump(x: jnp.ndarray, shelf: float) -> jnp.ndarray:
        return jnp.exp(-2 * (x[0] - 2) ** 2) + shelf

    for name, shelf in [("peak on a shelf", 0.01), ("peak alone", 0.0)]:
        mixture = partial(
            jnis.multiple_importance_sample, bump, normal, [near, normal], args=(shelf,)
        )
        yield name, peak + shelf, {
            "fitted normal": partial(jnis.importance_sample, bump, normal, near, args=(shelf,)),
            "defensive mixture": partial(mixture, control_variates=False),
            "mixture with control variates": mixture,
            "`expectation`": partial(jnis.expectation, bump, normal, args=(shelf,)),
        }  # fmt: skip


if __name__ == "__main__":
    runs = harness.start(__doc__, 16).runs
    harness.header("example", "method", "MSE, iid", "MSE, Sobol", "warm, ms", "flagged")
    for example, exact, methods in examples():
        for name, method in methods.items():
            results = [
                harness.repeat(lambda seed, m=method, p=points: m(key=seed, points=p), runs)
                for points in ("iid", "sobol")
            ]
            errors = [harness.rmse(estimates, exact) ** 2 for estimates, _, _ in results]
            flagged = sum(not estimate.ok for estimate in results[0][0])
            harness.row([example, name, *errors, results[1][2] * 1e3, flagged])
