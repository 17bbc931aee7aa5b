"""Integrals from users' fields, in their own variables, with references that do not use jnis."""

import itertools
import math

import numpy as np
from scipy import integrate, special

from benchmarks.integrals_table import Integral

inf, pi = math.inf, math.pi


def quad(f, edges):
    return sum(
        integrate.quad(f, a, b, epsabs=0, epsrel=1e-12, limit=400)[0]
        for a, b in itertools.pairwise(edges)
    )


def length(xp, v):
    return xp.sqrt((v * v).sum(-1))


def helium(xp, x, charge=27 / 16):
    a, b = x[..., :3], x[..., 3:]
    return (
        (charge**3 / pi) ** 2
        * xp.exp(-2 * charge * (length(xp, a) + length(xp, b)))
        / length(xp, a - b)
    )


# D0 -> K- K+ pi0, in GeV: K*(892)+ and K*(892)- bands, crossed by the narrow phi(1020).
D0, KAON, PION = 1.86484, 0.493677, 0.134977
SQUARES = D0**2 + 2 * KAON**2 + PION**2
EDGES = ((KAON + PION) ** 2, (D0 - KAON) ** 2)


def dalitz_limits(xp, s):
    pion, kaon = (
        (s - KAON**2 + PION**2) / (2 * xp.sqrt(s)),
        (D0**2 - s - KAON**2) / (2 * xp.sqrt(s)),
    )
    p, k = xp.sqrt(xp.maximum(pion**2 - PION**2, 0)), xp.sqrt(xp.maximum(kaon**2 - KAON**2, 0))
    return (pion + kaon) ** 2 - (p + k) ** 2, (pion + kaon) ** 2 - (p - k) ** 2


def intensity(s, t):
    def line(s, mass, width):
        return 1 / (mass**2 - s - 1j * mass * width)

    amplitude = (line(s, 0.89167, 0.0514) + 0.6 * np.exp(-0.65j) * line(t, 0.89167, 0.0514)
                 + 0.2 * np.exp(-0.35j) * line(SQUARES - s - t, 1.019461, 0.004249))  # fmt: skip
    return amplitude.real**2 + amplitude.imag**2


def dalitz(xp, x):
    s, t = x[..., 0], x[..., 1]
    low, high = dalitz_limits(xp, s)
    return xp.where((low < t) & (t < high), intensity(s, t), 0.0)


def dalitz_reference():
    def row(s):
        low, high = dalitz_limits(np, s)
        peaks = sorted(p for p in (0.89167**2, SQUARES - s - 1.019461**2) if low < p < high)
        return quad(lambda t: intensity(s, t), [low, *peaks, high])

    return quad(row, np.linspace(*EDGES, 8))


def lindhard(xp, k, q=(pi, pi / 2, 0.0), mu=-1.0, temperature=0.05):
    """(f(a) - f(b)) / (b - a), written so that a = b is harmless."""
    a, b = ((-2 * xp.cos(p).sum(-1) - mu) / (2 * temperature) for p in (k, k + np.array(q)))
    gap = xp.maximum(abs(a - b), 1e-9)
    return xp.sinh(gap) / gap / (4 * temperature * xp.cosh(a) * xp.cosh(b)) / (2 * pi) ** 3


def lindhard_reference(m):
    t = (np.arange(m) + 0.5) * 2 * pi / m - pi
    plane = np.stack(np.meshgrid(t, t), -1)
    layers = (np.concatenate([plane, np.full((m, m, 1), z)], -1) for z in t[: m // 2])
    return 2 * sum(lindhard(np, k).sum() for k in layers) * (2 * pi / m) ** 3


def view_factor(xp, x):
    """From a 3 m by 4 m floor to a 2.5 m wall on its long edge: (depth, along, height, along)."""
    depth, height = x[..., 0], x[..., 2]
    return depth * height / (pi * (depth**2 + height**2 + (x[..., 1] - x[..., 3]) ** 2) ** 2) / 12


def view_factor_reference(w=3 / 4, h=2.5 / 4):
    r = w * w + h * h
    logs = math.log((1 + w * w) * (1 + h * h) / (1 + r))
    logs += sum(s * s * math.log(s * s * (1 + r) / ((1 + s * s) * r)) for s in (w, h))
    return (
        w * math.atan(1 / w) + h * math.atan(1 / h) - r**0.5 * math.atan(r**-0.5) + logs / 4
    ) / (pi * w)


def barrier(xp, z, spot=100.0, strike=100.0, top=120.0, rate=0.05, vol=0.3, dates=6):
    prices = spot * xp.exp(
        xp.minimum(xp.cumsum((rate - vol**2 / 2) / dates + vol / dates**0.5 * z, -1), 50)
    )
    payoff = xp.where(prices.max(-1) < top, xp.maximum(prices[..., -1] - strike, 0), 0)
    return math.exp(-rate) * payoff * xp.exp(-(z * z).sum(-1) / 2) / (2 * pi) ** (dates / 2)


def barrier_reference(m=400):
    def nodes(low, high):
        t, w = special.roots_legendre(m)
        return low + (t + 1) * (high - low) / 2, w * (high - low) / 2

    def step(y):
        return np.exp(-((y - 0.005 / 6) ** 2) / 0.03) / (0.03 * pi) ** 0.5

    (y, w), (last, v) = nodes(-3, math.log(1.2)), nodes(0, math.log(1.2))
    mass = step(y) * w
    for _ in range(4):
        mass = step(y[:, None] - y) @ mass * w
    return math.exp(-0.05) * (100 * np.expm1(last) * v) @ step(last[:, None] - y) @ mass


def _over(bounds, f, exact):
    return Integral(len(bounds), exact, f, bounds=bounds)


PUBLISHED = {
    # An isobar model with scalar Breit-Wigners, and couplings chosen here: `dalitz_reference`.
    "dalitz-2": _over([EDGES] * 2, dalitz, 157.996049986),
    # The static susceptibility of the cubic tight-binding band at T = 0.05 t: `lindhard_reference`.
    "lindhard-3": _over([(-pi, pi)] * 3, lindhard, 0.167731004652),
    # Perpendicular rectangles with a common edge: C-14 in Howell's catalogue.
    "view-factor-4": _over(
        [(0, 3), (0, 4), (0, 2.5), (0, 4)], view_factor, view_factor_reference()
    ),
    # <1/r12> of two 1s electrons, in hartree: 5 Z / 8.
    "helium-6": _over([(-inf, inf)] * 6, helium, 5 / 8 * 27 / 16),
    # An up-and-out call watched on 6 dates, under Black and Scholes.
    "barrier-6": _over([(-inf, inf)] * 6, barrier, barrier_reference()),
}
