"""A failure probability from at most 200 calls of a NumPy function, with two ways to fail."""

import jax
import numpy as np
from scipy import integrate, stats

import jnis

CALLS: list[np.ndarray] = []


def limits(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The second input is safe between these, given the first."""
    return -3.4 - 0.3 * a + 0.1 * a**2, 3.5 + 0.5 * np.sin(1.5 * a)


def margin(x: np.ndarray) -> np.ndarray:
    """For a batch of points. It stands for a simulator."""
    CALLS.extend(x)
    low, high = limits(x[:, 0])
    return np.minimum(x[:, 1] - low, high - x[:, 1])


def exact() -> float:
    """By quadrature over the first input."""

    def density(a: float) -> float:
        low, high = limits(np.float64(a))
        return stats.norm.pdf(a) * min(stats.norm.cdf(low) + stats.norm.sf(high), 1)

    return integrate.quad(density, -9, 9)[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    g = jnis.from_numpy(margin, shape=())
    estimate = jnis.probability(g, jnis.Normal([0, 0]), key=0, n=200)
    print(f"{estimate} from {len(CALLS)} calls; exact {exact():.6f}")
