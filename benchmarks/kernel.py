"""The polygon's kernels, in nanoseconds per point, beside a normal draw and a kernel estimate."""

import jax
import numpy as np
import scipy.stats

import jnis
from benchmarks import harness

POINTS = 2**20


def measure(d: int, repeats: int) -> list[float]:
    """One row of the table."""
    key = jax.random.key(0)
    pilot = np.random.default_rng(0).normal(size=(10_000, d))
    polygon = jnis.LBFP.fit(pilot, bin_width=np.ptp(pilot, axis=0) / (14 if d == 4 else 30))
    u = jnis.points.iid(key, POINTS, d)
    kde = scipy.stats.gaussian_kde(pilot.T)

    @jax.jit
    def draw_with_density(polygon: jnis.LBFP, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = polygon.sample(key, POINTS)
        return x, polygon.log_prob(x)

    transform, log_prob, normal, both = (
        harness.warm_time(*call, repeats=repeats) / POINTS * 1e9
        for call in [
            (polygon.transform, u),
            (polygon.log_prob, polygon.transform(u)),
            (jax.jit(lambda key: jax.random.normal(key, (POINTS, d))), key),
            (draw_with_density, polygon, key),
        ]
    )
    slow = harness.warm_time(lambda: kde(kde.resample(500, seed=0)), repeats=3) / 500 * 1e9
    return [transform, log_prob, normal, transform / normal, both, slow, slow / both]


if __name__ == "__main__":
    runs = harness.start(__doc__, 9).runs
    harness.header(
        "d", "`transform`", "`log_prob`", "`random.normal`", "ratio",
        "`sample` + `log_prob`", "`gaussian_kde`", "speed-up",
    )  # fmt: skip
    for d in range(1, 5):
        harness.row([d, *measure(d, runs)])
