"""Published structural-reliability problems in physical units. Failure is g <= 0.

Each is written from its formula. `exact` is recomputed by quadrature or a long run, without jnis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jnis


class Event(NamedTuple):
    """Independent `marginals`, and a margin `function(xp, x)` for JAX or NumPy."""

    marginals: list
    function: Callable
    exact: float
    exact_error: float  # relative
    source: str

    def estimator(self):
        """jnis on this problem, waiting for `key` and options."""
        return partial(
            jnis.probability, partial(self.function, jnp), jnis.Independent(self.marginals)
        )


def lognormal(mean, std):
    variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def gumbel(mean, std):
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def columns(x):
    return [x[..., i] for i in range(x.shape[-1])]


def shaft(xp, x):
    strength, diameter, force, span, torque = columns(x)
    return strength - 32 * xp.hypot(force * span / 4, torque) / (math.pi * diameter**3)


def rp57(xp, x):
    a, b = columns(x)
    return xp.minimum(xp.maximum(3 - a * a + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def spring_force(xp, x):
    """The peak force in the secondary spring, under white noise of unit intensity."""
    mp, ms, kp, ks, zp, zs = columns(x)[:6]
    wp, ws = xp.sqrt(kp / mp), xp.sqrt(ks / ms)
    w, z = (wp + ws) / 2, (zp + zs) / 2
    coupling = zp * zs * (4 * z * z + ((wp - ws) / w) ** 2) + ms / mp * z * z
    return (
        3 * ks * xp.sqrt(math.pi * wp * (zp * wp**3 + zs * ws**3) / (16 * ws**3 * w**4 * coupling))
    )


def damped(capacity, exact, error, published):
    moments = [
        (1.5, 0.1),
        (0.01, 0.1),
        (1, 0.2),
        (0.01, 0.2),
        (0.05, 0.4),
        (0.02, 0.5),
        (100, 0.1),
        (capacity, 0.1),
    ]
    return Event(
        [lognormal(mean, mean * cov) for mean, cov in moments],
        lambda xp, x: x[..., 7] - spring_force(xp, x) * xp.sqrt(x[..., 6]),
        exact,
        error,
        f"Der Kiureghian and De Stefano 1990, via UQTestFuns; published {published}",
    )


# Mid-span deflection by the unit-load method: six panels of 4 m, 2 m deep.
CHORDS = np.array([36.0, 100, 140, 140, 100, 36])
DIAGONALS = 8**0.5 * np.array([1.0, 3, 5, 5, 3, 1])


def truss(xp, x):
    loads = x[..., 4:]
    return (
        0.12
        - loads @ CHORDS / (x[..., 0] * x[..., 2])
        - loads @ DIAGONALS / (x[..., 1] * x[..., 3])
    )


N, TNO = stats.norm, "TNO reliability challenge, via otbenchmark; published "
PUBLISHED = {
    "rp28-2": Event(
        [N(78064, 11710), N(0.0104, 0.00156)],
        lambda xp, x: x[..., 0] * x[..., 1] - 146.14,
        1.4532946550025e-07,
        1e-10,
        TNO + "as the CDF of the product",
    ),
    "rp57-2": Event([N(0, 1)] * 2, rp57, 2.8237506584295e-02, 1e-09, TNO + "0.0284"),
    "rp14-shaft-5": Event(
        [stats.uniform(70, 10), N(39, 0.1), gumbel(1500, 350), N(400, 0.1), N(250e3, 35e3)],
        shaft,
        7.7285238844488e-04,
        1e-10,
        TNO + "7.7285e-4; it is the speed reducer shaft of Du and Sudjianto 2004",
    ),
    "rp8-6": Event(
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        lambda xp, x: x @ np.array([1.0, 2, 2, 1, -5, -5]),
        7.8979371001008e-04,
        1e-10,
        TNO + "as the CDF of the sum",
    ),
    "damped15-8": damped(15, 4.7738389086188e-03, 1e-05, "4.63e-3 to 4.80e-3"),
    "truss-10": Event(
        [lognormal(m, m / 10) for m in (2.1e11, 2.1e11, 2e-3, 1e-3)] + [gumbel(5e4, 7.5e3)] * 6,
        truss,
        1.5176602740908e-03,
        4e-06,
        "23-bar truss, Blatman and Sudret 2011, at 12 cm; published 1.52e-3",
    ),
    "rp54-20": Event(
        [stats.expon()] * 20,
        lambda xp, x: x.sum(-1) - 8.951,
        9.9060307251722e-04,
        1e-12,
        TNO + "9.98e-4",
    ),
}


def _rp35(xp, x):
    a, b = columns(x)
    return xp.minimum(2 - b + xp.exp(-0.1 * a * a) + (0.2 * a) ** 4, 4.5 - a * b)


def _rp77(xp, x):
    a, b, c = columns(x)
    return xp.where(c <= 5, a - b - c, c - b)


# With several failure regions, or a jump.
BROKEN = {
    "rp35-2": Event([N(0, 1)] * 2, _rp35, 3.478946321e-03, 1e-8, TNO + "3.48e-3"),
    "rp77-3": Event([N(10, 0.5), N(0, 1), N(4, 1)], _rp77, 2.690843952e-07, 1e-8, TNO + "2.87e-7"),
    "rastrigin-2": Event(
        [N(0, 1)] * 2,
        lambda xp, x: 10 - (x * x - 5 * xp.cos(2 * np.pi * x)).sum(-1),
        7.297932966e-02,
        1e-5,
        "Echard, Gayton and Lemaire 2011; published 7.3e-2",
    ),
}
