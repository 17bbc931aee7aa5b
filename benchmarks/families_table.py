"""Random problems with exact answers, on which the defaults are tuned. No reference uses jnis.

`FAMILIES[name](rng, d)` draws one. Its `f(xp, x, *args)` takes points along the last axis and is
one function for the whole family, so a new draw compiles nothing. The first five follow Genz,
"Testing multidimensional integration routines" (1984).
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special, stats

import jnis


class Problem(NamedTuple):
    """An "integral" is over the unit cube. A "mean" and an "event" (f <= 0) are under N(0, I).

    For an "evidence", f is a log density on R^d, and `exact` is the log of its integral.
    """

    kind: str
    f: Callable
    args: tuple
    exact: float

    def estimate(self, dim, **options):
        """By jnis. The `value` of an evidence's estimate is not used."""
        f, normal = _in_jax(self.f), jnis.Normal(np.zeros(dim))
        if self.kind == "integral":
            return jnis.integrate(f, [(0, 1)] * dim, args=self.args, **options)
        if self.kind == "evidence":
            return jnis.posterior(f, start=np.zeros(dim), args=self.args, **options)
        estimator = jnis.expectation if self.kind == "mean" else jnis.probability
        return estimator(f, normal, args=self.args, **options)


@cache
def _in_jax(f):
    return lambda x, *args: f(jnp, x, *args)


def weights(rng, d, total):
    """Positive, summing to `total`; in some draws a few axes carry most of it."""
    a = rng.uniform(0.2, 1, d) * rng.permutation(np.arange(1, d + 1.0) ** -rng.uniform(0, 1.5))
    return a * total / a.sum()


def rotation(rng, d):
    return stats.ortho_group.rvs(d, random_state=rng)


@cache
def gauss(n):
    x, w = np.polynomial.legendre.leggauss(n)
    return (x + 1) / 2, w / 2


def quad(f, low, high):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-12, limit=500)[0]


def rarity(rng):
    return 10 ** -rng.uniform(2, 7)


def level_for(probability, wanted, low, high):
    """The level at which a falling `probability(level)` is `wanted`."""
    return optimize.brentq(
        lambda level: np.log(max(probability(level), 1e-300) / wanted), low, high
    )


def _oscillatory(xp, x, a, phase):
    return xp.cos(phase + x @ a)


def oscillatory(rng, d):
    a, phase = weights(rng, d, rng.uniform(5, 15) * d**0.5), rng.uniform(0, 2 * np.pi)
    return Problem(
        "integral",
        _oscillatory,
        (a, phase),
        np.cos(phase + a.sum() / 2) * np.sinc(a / 2 / np.pi).prod(),
    )


def _product_peak(xp, x, a, c):
    return (1 / (1 + (a * (x - c)) ** 2)).prod(-1)


def product_peak(rng, d):
    a, c = weights(rng, d, rng.uniform(2, 12) * d), rng.uniform(size=d)
    return Problem(
        "integral", _product_peak, (a, c), ((np.arctan(a * (1 - c)) + np.arctan(a * c)) / a).prod()
    )


def _corner_peak(xp, x, a):
    return (1 + x @ a) ** -(len(a) + 1.0)


def corner_peak(rng, d):
    a = weights(rng, d, rng.uniform(1, 6))
    exact = quad(lambda t: stats.gamma.pdf(t, d + 1) * special.exprel(-a * t).prod(), 0, 3 * d + 60)
    return Problem("integral", _corner_peak, (a,), exact)


def _kinked(xp, x, a, c):
    return xp.exp(-abs(x - c) @ a)


def kinked(rng, d):
    a, c = weights(rng, d, rng.uniform(2, 8) * d), rng.uniform(size=d)
    return Problem(
        "integral", _kinked, (a, c), ((2 - np.exp(-a * c) - np.exp(-a * (1 - c))) / a).prod()
    )


def _cut(xp, x, a, ends):
    return xp.exp(x @ a) * (x <= ends).all(-1)


def cut(rng, d):
    a, ends = weights(rng, d, rng.uniform(1, 2) * d), np.ones(d)
    ends[rng.choice(d, min(d, 3), replace=False)] = rng.uniform(0.2, 0.9, min(d, 3))
    return Problem("integral", _cut, (a, ends), (np.expm1(a * ends) / a).prod())


def _additive(xp, x, a, b, pairs):
    return 1 + xp.sin(b * x) @ a + ((x @ pairs) * x).sum(-1)


def additive(rng, d):
    """Main effects and a few pairs, as in the screening functions of sensitivity analysis."""
    a, b = weights(rng, d, d) * rng.choice([-1, 1], d), rng.uniform(0.5, 5, d)
    pairs = np.triu(rng.normal(size=(d, d)) * (rng.uniform(size=(d, d)) < 2 / d), 1)
    return Problem(
        "integral", _additive, (a, b, pairs), 1 + (1 - np.cos(b)) / b @ a + pairs.sum() / 4
    )


def _chain(xp, x, stiffness, depth):
    return xp.exp(-((x[..., 1:] - x[..., :-1]) ** 2) @ stiffness - xp.cos(4 * np.pi * x) @ depth)


def chain(rng, d):
    """A string of beads in a double well, as in a path integral."""
    stiffness, depth = rng.uniform(0.5, 1, d - 1) * rng.uniform(3, 40), rng.uniform(0, 1.5, d)
    x, w = gauss(200)
    carried = w * np.exp(-depth[0] * np.cos(4 * np.pi * x))
    for k, h in zip(stiffness, depth[1:], strict=True):
        carried = (
            carried
            @ np.exp(-k * np.subtract.outer(x, x) ** 2)
            * w
            * np.exp(-h * np.cos(4 * np.pi * x))
        )
    return Problem("integral", _chain, (stiffness, depth), carried.sum())


def _peaks(xp, x, mass, c, s):
    return xp.exp(-0.5 * (((x[..., None, :] - c) / s) ** 2).sum(-1)) @ (
        mass / (s * (2 * np.pi) ** 0.5).prod(-1)
    )


def peaks(rng, d):
    """Two to five peaks, each wide enough that 2,000 plain points come near it."""
    mass = rng.uniform(0.3, 1, 5) * (np.arange(5) < rng.integers(2, 6))
    c, s = rng.uniform(0.15, 0.85, (5, d)), rng.uniform(0.7, 1.3, (5, d)) * 0.25 * 0.01 ** (1 / d)
    return Problem(
        "integral",
        _peaks,
        (mass, c, s),
        mass @ (special.ndtr((1 - c) / s) - special.ndtr(-c / s)).prod(-1),
    )


def _call(xp, z, a, strike):
    return xp.maximum(xp.exp(z @ a) - strike, 0)


def call(rng, d):
    s, depth = rng.uniform(0.1, 0.8), rng.uniform(-1, 3.5)
    strike = np.exp(s * depth)
    exact = np.exp(s**2 / 2) * special.ndtr(s - depth) - strike * special.ndtr(-depth)
    return Problem("mean", _call, (s * rotation(rng, d)[0], strike), exact)


def _tilted(xp, z, turn, b, c):
    y = z @ turn
    return xp.exp(y @ b - 0.5 * y**2 @ c)


def tilted(rng, d):
    b, c = (
        rng.normal(size=d) * rng.uniform(1, 4) / d**0.5,
        weights(rng, d, rng.uniform(0.5, 5) * d) - 0.2,
    )
    return Problem(
        "mean",
        _tilted,
        (rotation(rng, d), b, c),
        (np.exp(b**2 / (1 + c) / 2) / (1 + c) ** 0.5).prod(),
    )


def _regression(xp, p, design, y):
    beta, s = p[..., 1:], p[..., 0]
    squares = ((y - beta @ design.T) ** 2).sum(-1) + (beta**2).sum(-1) / 100
    return -(2 + sum(design.shape) / 2) * s - (1 + squares / 2) * xp.exp(-s)


def regression(rng, d):
    """Collinear columns of unlike sizes, with an unknown log variance: the conjugate model."""
    rho = rng.uniform(0, 0.99)
    design = (
        rho * rng.normal(size=(60, 1)) + (1 - rho**2) ** 0.5 * rng.normal(size=(60, d - 1))
    ) * 10 ** rng.uniform(-1, 2, d - 1)
    y = design @ rng.normal(size=d - 1) + 10 ** rng.uniform(-1, 1) * rng.normal(size=60)
    precision = design.T @ design + np.eye(d - 1) / 100
    beta = np.linalg.solve(precision, design.T @ y)
    rate = 1 + (((y - design @ beta) ** 2).sum() + beta @ beta / 100) / 2
    exact = (
        (d - 1) / 2 * np.log(2 * np.pi)
        - np.linalg.slogdet(precision)[1] / 2
        + special.gammaln(32)
        - 32 * np.log(rate)
    )
    return Problem("evidence", _regression, (design, y), exact)


def _banana(xp, x, turn, centre, s, bend):
    y = (x - centre) @ turn / s
    return -0.5 * ((y - bend * (y[..., :1] ** 2 - 1)) ** 2).sum(-1)


def banana(rng, d):
    s, bend = 10 ** rng.uniform(-1, 1, d), np.zeros(d)
    bend[1:3] = rng.uniform(0.2, 1.5)
    return Problem(
        "evidence",
        _banana,
        (rotation(rng, d), rng.normal(size=d), s, bend),
        np.log(s * (2 * np.pi) ** 0.5).sum(),
    )


def _paraboloid(xp, z, turn, curvature, level):
    y = z @ turn
    return level - y[..., 0] + y**2 @ curvature


def quadratic_tail(b, c, level):
    """P(b.z + c.z^2 >= level), by inverting the Laplace transform through its saddle point."""

    def cumulant(s):
        terms = (b * s) ** 2 / (2 - 4 * c * s) - np.log(1 - 2 * c * s) / 2
        return terms.sum() - s * level - np.log(s)

    top = min(0.5 / max(c.max(), 1e-9), 200)
    saddle = optimize.minimize_scalar(cumulant, bounds=(1e-6, top * (1 - 1e-9)), method="bounded").x
    return (
        np.exp(cumulant(saddle))
        / np.pi
        * quad(lambda t: np.exp(cumulant(saddle + 1j * t) - cumulant(saddle)).real, 0, 60)
    )


def paraboloid(rng, d):
    """One design point, with curvatures of both signs."""
    curvature, level = (
        np.r_[0, rng.uniform(-0.08, 0.3, d - 1) * rng.uniform(0.2, 1)],
        rng.uniform(2, 4.5),
    )
    return Problem(
        "event",
        _paraboloid,
        (rotation(rng, d), curvature, level),
        quadratic_tail(np.eye(d)[0], -curvature, level),
    )


def _book(xp, z, turn, delta, gamma, level):
    y = z @ turn
    return level - y @ delta - y**2 @ gamma


def book(rng, d):
    """The loss of an option book to second order; short gamma makes the event a shell."""
    delta, gamma = (
        np.r_[1, rng.normal(size=d - 1)],
        np.r_[0, rng.uniform(-0.1, 0.6, d - 1) * rng.uniform(0.2, 1.5)],
    )
    level = level_for(
        lambda level: quadratic_tail(delta, gamma, level), 10 ** -rng.uniform(2, 5), gamma.sum(), 80
    )
    return Problem(
        "event", _book, (rotation(rng, d), delta, gamma, level), quadratic_tail(delta, gamma, level)
    )


def _series(xp, z, normals, levels, units):
    return (units * (levels - z @ normals)).min(-1)


def series(rng, d):
    """Any of up to six members fails. Only the least margin is returned, and their units differ."""
    k = min(d, 6)
    levels = stats.norm.isf(rarity(rng)) + rng.uniform(0, 0.6, k)
    exact = -np.expm1(special.log_ndtr(levels).sum())
    return Problem(
        "event", _series, (rotation(rng, d)[:, :k], levels, rng.uniform(0.5, 2, k)), exact
    )


def _parallel(xp, z, normals, levels, units):
    return (units * (levels - z @ normals)).max(-1)


def parallel(rng, d):
    """All of up to three members fail."""
    k = min(d, 3)
    levels = stats.norm.isf(rarity(rng) ** rng.dirichlet(np.full(k, 5)))
    return Problem(
        "event",
        _parallel,
        (rotation(rng, d)[:, :k], levels, rng.uniform(0.5, 2, k)),
        special.ndtr(-levels).prod(),
    )


FAMILIES = {
    family.__name__: family
    for family in (
        oscillatory, product_peak, corner_peak, kinked, cut, additive, chain, peaks, call, tilted,
        regression, banana, paraboloid, book, series, parallel,
    )
}  # fmt: skip
