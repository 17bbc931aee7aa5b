"""Quantiles and shortfalls of random losses, beside the empirical ones of one Sobol net.

An error is in units of the mean excess, `shortfall - quantile`. Each key has a loss of its own.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jnis
from benchmarks import harness
from benchmarks.families_table import gauss, level_for, quadratic_tail, rotation


class Loss(NamedTuple):
    """`f(xp, z, *args)` of N(0, I), with `P(f > t)` and a span that holds its far quantiles."""

    f: Callable
    args: tuple
    survival: Callable
    span: tuple

    def exact(self, level: float) -> np.ndarray:
        """The quantile, and the shortfall by Gauss's rule on the survival function."""
        start, further = (level_for(self.survival, (1 - level) / k, *self.span) for k in (1, np.e))
        (u, weights), unit = gauss(48), 2 * (further - start)
        beyond = [self.survival(start + unit * own / (1 - own)) for own in u]
        return np.array([start, start + unit * (weights / (1 - u) ** 2) @ beyond / (1 - level)])


def _growth(xp, z, a):
    return xp.exp(z @ a)


def lognormal(rng, d):
    s = rng.uniform(0.2, 0.8)
    return Loss(_growth, (s * rotation(rng, d)[0],), stats.lognorm(s).sf, (1, 1e3))


def _delta_gamma(xp, z, turn, delta, gamma):
    return (z @ turn) @ delta + (z @ turn) ** 2 @ gamma


def book(rng, d):
    """An option book to second order."""
    delta = np.append(1, rng.normal(size=d - 1))
    gamma = np.append(0, rng.uniform(-0.1, 0.6, d - 1) * rng.uniform(0.2, 1.5))

    def survival(t):
        return max(quadratic_tail(delta, gamma, t), 0) if t < 150 else 0

    return Loss(_delta_gamma, (rotation(rng, d), delta, gamma), survival, (gamma.sum(), 100))


def _ratio(xp, z, a):
    return z[..., :-4] @ a / xp.sqrt((z[..., -4:] ** 2).mean(-1))


def student(rng, d):
    """A linear portfolio of Student factors with 4 degrees of freedom."""
    a = rng.normal(size=d - 4)
    return Loss(_ratio, (a,), stats.t(4, scale=np.linalg.norm(a)).sf, (0, 1e4))


def _worst(xp, z, turn, scales):
    return ((z @ turn)[..., :3] * scales).max(-1)


def worst(rng, d):
    """The worst of three independent scenarios."""
    scales = rng.uniform(0.9, 1.1, 3)
    return Loss(
        _worst,
        (rotation(rng, d), scales),
        lambda t: -np.expm1(special.log_ndtr(t / scales).sum()),
        (0, 9),
    )


def _claims(xp, z):
    return -(special if xp is np else jax.scipy.special).log_ndtr(z).sum(-1)


def claims(rng, d):
    """A sum of exponential claims."""
    return Loss(_claims, (), stats.gamma(d).sf, (d, 200))


TUNED, HELD_OUT = (lognormal, book, student), (worst, claims)


@cache
def _in_jax(f):
    return lambda z, *args: f(jnp, z, *args)


def by_one_net(loss: Loss, dim: int, level: float, n: int, seed: int) -> np.ndarray:
    """The empirical quantile and shortfall."""
    z = special.ndtri(stats.qmc.Sobol(dim, seed=seed, bits=52).random(n))
    values = loss.f(np, z, *loss.args)
    cut = np.quantile(values, level, method="inverted_cdf")
    return np.array([cut, cut + np.maximum(values - cut, 0).mean() / (1 - level)])


def case(family: Callable, dim: int, level: float, seed: int, runs: int, n: int = 2**15) -> list:
    """The gains of the quantile and the shortfall, their coverage, error bars and flags."""
    rows, flagged, methods = [], 0, []
    for draw in range(runs):
        loss = family(np.random.default_rng([seed, dim, draw]), dim)
        exact, law = loss.exact(level), jnis.Normal(np.zeros(dim))
        found = jnis.shortfall(_in_jax(loss.f), law, level, key=seed + draw, n=n, args=loss.args)
        value, stderr = (
            np.array([own["quantile"], own["shortfall"]]) for own in (found.value, found.stderr)
        )
        own = [value - exact, stderr, by_one_net(loss, dim, level, n, seed + draw) - exact]
        rows.append(np.divide(own, exact[1] - exact[0]))
        flagged, methods = flagged + (not found.ok), [*methods, found.method]
    (errors, bars, _), rms = np.swapaxes(rows, 0, 1), np.sqrt(np.mean(np.square(rows), 0))
    covered = np.mean(abs(errors) < stats.t.isf(0.025, found.dof) * bars)
    gains = np.minimum((rms[2] / rms[0]) ** 2, 1e6)
    return [*gains, covered, np.median(bars / rms[0]), flagged, " ".join(dict.fromkeys(methods))]


if __name__ == "__main__":
    arguments = harness.start(__doc__, 8, seed="7 by default", families="`tuned` or `held-out`")
    families, seed = (
        HELD_OUT if arguments.families == "held-out" else TUNED,
        int(arguments.seed or 7),
    )
    for level in (0.99, 0.9999):
        titles = (
            "gain: quantile",
            "shortfall",
            "covered",
            "error bar over error",
            "flagged",
            "learners",
        )
        harness.header(f"level {level}", *titles)
        rows = []
        for family in families:
            for dim in (5, 20):
                rows.append(case(family, dim, level, seed, arguments.runs))
                harness.row([f"{family.__name__}-{dim}", *rows[-1]])
        first, second, covered, bars, flagged, _ = zip(*rows, strict=True)
        means = map(harness.geometric_mean, (first, second))
        harness.row(
            ["all", *means, np.mean(covered), harness.geometric_mean(bars), sum(flagged), ""]
        )
