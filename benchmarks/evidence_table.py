"""Problems of the nested-sampling literature, with log evidences by quadrature.

Each log likelihood takes an array module and points `(..., d)`. Priors are uniform on `bounds`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jnis


class Evidence(NamedTuple):
    """`exact()` computes the log evidence, without jnis."""

    bounds: list[tuple[float, float]]
    log_likelihood: Callable[[Any, Any], Any]
    exact: Callable[[], float]

    def estimator(self) -> Callable[..., jnis.Estimate]:
        """jnis on this problem, waiting for `key` and options."""
        prior = jnis.Uniform(*np.array(self.bounds, float).T)
        return partial(
            jnis.posterior_expectation, _itself, partial(self.log_likelihood, jnp), prior
        )


def _itself(x: Any) -> Any:
    return x


def _midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _log_mean(logs: np.ndarray) -> float:
    return float(special.logsumexp(logs) - math.log(logs.size))


def _log_normal(xp: Any, x: Any, mean: Any, std: Any) -> Any:
    return -0.5 * ((x - mean) / std) ** 2 - xp.log(std * math.sqrt(2 * math.pi))


def eggbox(side: float = 10 * math.pi) -> Evidence:
    """Feroz and Hobson (2008), who give 235.88."""

    def log_likelihood(xp: Any, x: Any) -> Any:
        return (2 + xp.cos(x / 2).prod(-1)) ** 5

    def exact() -> float:
        t = _midpoints(0, side, 3000)
        return _log_mean(log_likelihood(np, np.stack(np.meshgrid(t, t), -1)))

    return Evidence([(0, side)] * 2, log_likelihood, exact)


def shells(dim: int) -> Evidence:
    """Two thin spheres. Feroz, Hobson and Bridges (2009), who give -5.67 in five dimensions."""
    centre = 3.5 * np.eye(dim)[0]

    def log_likelihood(xp: Any, x: Any) -> Any:
        radii = (xp.sqrt(((x - own) ** 2).sum(-1)) for own in (centre, -centre))
        return xp.logaddexp(*(_log_normal(xp, radius, 2.0, 0.1) for radius in radii))

    def exact() -> float:
        r, area = _midpoints(1, 3, 4000), 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        along = _log_mean(_log_normal(np, r, 2.0, 0.1) + (dim - 1) * np.log(r))
        return along + math.log(4 * area / 12**dim)

    return Evidence([(-6, 6)] * dim, log_likelihood, exact)


def rastrigin(dim: int) -> Evidence:
    """A lattice of modes, as PolyChord uses it (Handley, Hobson and Lasenby 2015)."""

    def factor(xp: Any, t: Any) -> Any:
        return 10 * xp.cos(2 * math.pi * t) - t * t - 10

    return Evidence(
        [(-5.12, 5.12)] * dim,
        lambda xp, x: factor(xp, x).sum(-1),
        lambda: dim * _log_mean(factor(np, _midpoints(-5.12, 5.12, 200_000))),
    )


def rosenbrock(dim: int) -> Evidence:
    """A winding ridge, as in Lange (2023)."""

    def link(a: Any, b: Any) -> Any:
        return -100 * (b - a * a) ** 2 - (1 - a) ** 2

    def exact() -> float:
        t = _midpoints(-5, 5, 4000)
        transfer, mass = np.exp(link(t, t[:, None])) / len(t), np.ones(len(t))
        for _ in range(dim - 1):
            mass = transfer @ mass
        return math.log(mass.mean())

    return Evidence([(-5, 5)] * dim, lambda xp, x: link(x[..., :-1], x[..., 1:]).sum(-1), exact)


def funnel(dim: int, rho: float = 0.95) -> Evidence:
    """With correlated followers, after Karamanis and Beutler (2021)."""
    count = dim - 1
    common = 1 + (count - 1) * rho

    def log_likelihood(xp: Any, x: Any) -> Any:
        v, y = x[..., 0], x[..., 1:]
        form = ((y * y).sum(-1) - rho * y.sum(-1) ** 2 / common) / (1 - rho)
        log_det = count * (v + math.log(2 * math.pi)) + math.log((1 - rho) ** (count - 1) * common)
        return _log_normal(xp, v, 0.0, 1.0) - (form * xp.exp(-v) + log_det) / 2

    def exact() -> float:
        t = _midpoints(-8, 8, 1000)
        weights, edge = special.softmax(-t * t / 2), 10 * np.exp(-t / 2)[:, None]
        low, high = (special.ndtr((e - rho**0.5 * t) / (1 - rho) ** 0.5) for e in (-edge, edge))
        return math.log(weights @ (high - low) ** count @ weights) - dim * math.log(20)

    return Evidence([(-10, 10)] * dim, log_likelihood, exact)


def sinusoid(amplitude: float, seed: int) -> Evidence:
    """A period search on 40 simulated dates. The axes are cosine, sine, offset and frequency."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 100, 40))
    y = 1 + amplitude * np.sin(2 * math.pi * 0.31 * t + 1) + rng.normal(size=40)

    def log_likelihood(xp: Any, x: Any) -> Any:
        angle = 2 * math.pi * x[..., 3:] * t
        curve = x[..., :1] * xp.cos(angle) + x[..., 1:2] * xp.sin(angle) + x[..., 2:3]
        return _log_normal(xp, y, curve, 1.0).sum(-1)

    def exact() -> float:
        angle = 2 * math.pi * _midpoints(0.02, 1, 100_000)[:, None] * t
        design = np.stack([np.cos(angle), np.sin(angle), np.ones_like(angle)], -1)
        gram, moment = design.mT @ design, y @ design
        explained = (moment * np.linalg.solve(gram, moment[..., None])[..., 0]).sum(-1)
        logs = y @ y - explained + np.linalg.slogdet(gram)[1] + 37 * math.log(2 * math.pi)
        return _log_mean(-logs / 2) - 3 * math.log(20)

    return Evidence([(-10, 10)] * 3 + [(0.02, 1)], log_likelihood, exact)


def switching(count: int) -> Evidence:
    """The unordered means of a mixture (Celeux, Hurn and Robert 2000), on simulated data."""
    noise = np.random.default_rng(count).normal(size=(count, 25))
    groups = 8.0 * (np.arange(count)[:, None] - (count - 1) / 2) + noise

    def log_likelihood(xp: Any, x: Any) -> Any:
        logs = _log_normal(xp, groups.reshape(-1, 1), x[..., None, :], 1.0)
        top = logs.max(-1)
        return (top + xp.log(xp.exp(logs - top[..., None]).mean(-1))).sum(-1)

    def exact() -> float:
        means = groups.mean(1)
        x = means + 0.22 * special.ndtri(stats.qmc.Sobol(count, seed=0).random(2**14))
        logs = log_likelihood(np, x) - _log_normal(np, x, means, 0.22).sum(-1)
        return _log_mean(logs) + math.lgamma(count + 1) - count * math.log(60)

    return Evidence([(-30, 30)] * count, log_likelihood, exact)


def log_gamma(dim: int) -> Evidence:
    """Four skewed modes. Beaujean and Caldwell (2013), as in Buchner (2016)."""

    def skewed(xp: Any, x: Any, centre: float) -> Any:
        return 30 * (x - centre) - xp.exp(30 * (x - centre)) + math.log(30)

    def factor(xp: Any, t: Any, axis: int) -> Any:
        part = skewed if axis == 0 or 1 < axis <= dim // 2 else partial(_log_normal, std=1 / 30)
        if axis > 1:
            return part(xp, t, 2 / 3)
        return xp.logaddexp(part(xp, t, 1 / 3), part(xp, t, 2 / 3)) - math.log(2)

    return Evidence(
        [(0, 1)] * dim,
        lambda xp, x: sum(factor(xp, x[..., k], k) for k in range(dim)),
        lambda: sum(_log_mean(factor(np, _midpoints(0, 1, 20_000), k)) for k in range(dim)),
    )


STANDARD = {
    "eggbox-2": eggbox(),
    "sinusoid-weak-4": sinusoid(0.9, 1),
    "switching-4": switching(4),
    "shells-5": shells(5),
    "rastrigin-6": rastrigin(6),
    "rosenbrock-10": rosenbrock(10),
    "funnel-10": funnel(10),
}
VARIANTS = {
    "eggbox-wide-2": eggbox(30 * math.pi),
    "sinusoid-strong-4": sinusoid(2.0, 2),
    "switching-5": switching(5),
    "shells-2": shells(2),
    "shells-10": shells(10),
    "rastrigin-2": rastrigin(2),
    "rastrigin-10": rastrigin(10),
    "rosenbrock-4": rosenbrock(4),
    "funnel-20": funnel(20),
    "log-gamma-10": log_gamma(10),
}
