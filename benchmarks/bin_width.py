"""The second stage's variance with each bin-width rule, as a multiple of the best fixed width's."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jnis
from benchmarks import harness


def _bump(x: Array, centre: Any, std: Any) -> Array:
    return jnp.exp(-0.5 * jnp.sum(((x - jnp.asarray(centre)) / jnp.asarray(std)) ** 2))


TARGETS: dict[str, tuple[int, Callable[[Array], Array]]] = {
    "one peak, d = 1": (1, lambda x: _bump(x, 0.4, 0.07)),
    "many peaks, d = 1": (1, lambda x: sum(_bump(x, c, 0.015) for c in (0.1, 0.3, 0.55, 0.9))),
    "one peak, d = 2": (2, lambda x: _bump(x, 0.4, 0.08)),
    "many peaks, d = 2": (2, lambda x: sum(_bump(x, c, 0.04) for c in (0.2, 0.5, 0.8))),
    "ring, d = 2": (2, lambda x: _bump(jnp.linalg.norm(x - 0.5), 0.3, 0.03)),
    "anisotropic, d = 2": (2, lambda x: _bump(x, 0.5, [0.02, 0.2])),
}


def compare(dim: int, f: Callable[[Array], Array], runs: int) -> list[float]:
    """The variances are by quadrature on each learned proposal, averaged over the pilots."""
    cube = jnis.Uniform(np.zeros(dim), 1)
    nodes = jnis.points.sobol(0, 2**15, dim)
    values = jax.vmap(f)(nodes)

    @jax.jit
    def variance(proposal: Any) -> Array:
        density = jnp.exp(proposal.log_prob(nodes))
        return jnp.mean((values - values.mean() * density) ** 2 / density)

    def mean_variance(width: Any) -> float:
        options: Any = {"n": 10_000, "points": "iid", "bin_width": width}
        found = [variance(jnis.nis(f, cube, cube, key=s, **options).proposal) for s in range(runs)]
        return float(np.mean(found))

    ladder = np.geomspace(0.004, 0.25, 25 if dim == 1 else 11)
    best = min(mean_variance(np.array(h)) for h in itertools.product(ladder, repeat=dim))
    return [mean_variance(rule) / best for rule in ("tuned", "plugin", "reference")]


if __name__ == "__main__":
    runs = harness.start(__doc__, 16).runs
    harness.header("target", "tuned", "plug-in", "reference")
    for name, (dim, f) in TARGETS.items():
        harness.row([name, *compare(dim, f, runs)])
