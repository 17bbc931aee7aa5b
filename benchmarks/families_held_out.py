"""More random problems with exact answers. No default is tuned on these: they are the test."""

import numpy as np
from scipy import special, stats

from benchmarks.families_table import Problem, quad, rarity, rotation, weights


def _ridge(xp, x, a, centre):
    return 1 / (1 + (x @ a - centre) ** 2)


def ridge(rng, d):
    """A resonance across a slanted plane. Its integral is that of its Fourier transform."""
    a = weights(rng, d, rng.uniform(2, 10) * d**0.5)
    centre = a.sum() * rng.uniform(0.3, 0.7)

    def transform(t):
        return np.exp(-t) * np.cos(t * (a.sum() / 2 - centre)) * np.sinc(a * t / 2 / np.pi).prod()

    return Problem("integral", _ridge, (a, centre), quad(transform, 0, 40))


def _powers(xp, x, p):
    return (x**p).prod(-1)


def powers(rng, d):
    """Some axes have a pole at 0, with a finite variance, and the others a root or a power."""
    p = weights(rng, d, rng.uniform(0.3, 1) * d)
    p = np.where(rng.uniform(size=d) < 0.3, -np.minimum(p, 0.3), p)
    return Problem("integral", _powers, (p,), 1 / (1 + p).prod())


def _logarithm(xp, x, a):
    return xp.log(1 + x @ a)


def logarithm(rng, d):
    """Smooth and nearly additive, as many engineering models are. Frullani's integral gives it."""
    a = weights(rng, d, rng.uniform(1, 20))
    exact = quad(lambda t: np.exp(-t) * (1 - special.exprel(-a * t).prod()) / t, 0, 50)
    return Problem("integral", _logarithm, (a,), exact)


def _digital(xp, z, normal, level, b):
    return (z @ normal > level) * xp.exp(z @ b)


def digital(rng, d):
    """An option that pays one asset if an index ends above a level."""
    normal, level = rotation(rng, d)[0], rng.uniform(-1, 2.5)
    b = rng.uniform(0.1, 0.6) * rotation(rng, d)[0]
    exact = np.exp(b @ b / 2) * special.ndtr(b @ normal - level)
    return Problem("mean", _digital, (normal, level, b), exact)


def _rainbow(xp, z, s, strike):
    return xp.maximum(xp.exp(s * z).max(-1) - strike, 0)


def rainbow(rng, d):
    """A call on the best of d independent assets."""
    s, strike = rng.uniform(0.1, 0.5, d), rng.uniform(0.9, 2)
    exact = quad(lambda t: -np.expm1(special.log_ndtr(t / s).sum()) * np.exp(t), np.log(strike), 8)
    return Problem("mean", _rainbow, (s, strike), exact)


def _portfolio(xp, z, loadings, shares):
    return (xp.exp(z @ loadings) @ shares) ** 2


def portfolio(rng, d):
    """The second moment of a sum of four correlated log-normals."""
    loadings = rng.normal(size=(d, 4)) * weights(rng, d, rng.uniform(0.02, 0.2))[:, None] ** 0.5
    shares, pairs = rng.dirichlet(np.ones(4)), loadings[:, :, None] + loadings[:, None]
    exact = shares @ np.exp((pairs**2).sum(0) / 2) @ shares
    return Problem("mean", _portfolio, (loadings, shares), exact)


def _student(xp, x, centre, unmix, df):
    return -(df + len(centre)) / 2 * xp.log1p((((x - centre) @ unmix) ** 2).sum(-1) / df)


def student(rng, d):
    """A correlated posterior with heavy tails."""
    s, df = 10 ** rng.uniform(-1, 0.5, d), rng.uniform(8, 30)
    exact = special.gammaln(df / 2) - special.gammaln((df + d) / 2) + d / 2 * np.log(df * np.pi)
    args = rng.normal(size=d), rotation(rng, d) / s, df
    return Problem("evidence", _student, args, exact + np.log(s).sum())


def _rates(xp, x, mixing, counts, exposures):
    y = x @ mixing
    return y @ counts - xp.exp(y) @ exposures


def rates(rng, d):
    """A saturated Poisson regression, whose small counts make it skewed."""
    mixing = np.eye(d) + np.triu(rng.normal(size=(d, d)), 1) / d**0.5
    counts, exposures = 2.0 + rng.poisson(rng.uniform(1, 20), d), rng.uniform(0.5, 5, d)
    exact = (special.gammaln(counts) - counts * np.log(exposures)).sum()
    return Problem("evidence", _rates, (mixing, counts, exposures), exact)


def _tolerance(xp, z, centre, radius):
    return radius - xp.sqrt(((z - centre) ** 2).sum(-1))


def tolerance(rng, d):
    """A part that is off its nominal place by more than a radius."""
    centre = rng.uniform(0.5, 4) * rotation(rng, d)[0]
    radius = stats.ncx2.isf(p := rarity(rng), d, centre @ centre) ** 0.5
    return Problem("event", _tolerance, (centre, radius), p)


def _claims(xp, z, turn, level):
    y = z @ turn
    pairs = y.shape[-1] // 2
    return 1 - (y[..., :pairs] * y[..., pairs : 2 * pairs]).sum(-1) / level


def claims(rng, d):
    """A sum of products of two normals, which fails on both sides of the origin."""
    pairs = min(d // 2, 2)
    level = rng.uniform(3, 10)

    def given_length(r):
        return stats.chi.pdf(r, pairs) * special.ndtr(-level / r)

    args = rotation(rng, d)[:, : 2 * pairs], level
    return Problem("event", _claims, args, quad(given_length, 0, 12))


def _fatigue(xp, z, a, b, capacity):
    return capacity * xp.exp(z @ a) - xp.exp(z @ b) - xp.exp(z @ b / 2)


def fatigue(rng, d):
    """A log-normal capacity against the sum of two loads with one cause."""
    turn, (s, t) = rotation(rng, d), rng.uniform(0.1, 0.5, 2)
    capacity = 2 * np.exp(rng.uniform(2, 4.5) * np.hypot(s, 0.8 * t))

    def given_load(y):
        load = np.exp(t * y) + np.exp(t * y / 2)
        return stats.norm.pdf(y) * special.ndtr(np.log(load / capacity) / s)

    return Problem(
        "event", _fatigue, (s * turn[0], t * turn[1], capacity), quad(given_load, -8, 12)
    )


HELD_OUT = {
    family.__name__: family
    for family in (
        ridge, powers, logarithm, digital, rainbow, portfolio, student, rates, tolerance, claims,
        fatigue,
    )
}  # fmt: skip
