"""Means and events over 50 to 1,500 standard normal inputs, in the order that a user would write.

Each function takes an array module and points `(..., d)`. No reference is from jnis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jnis
from benchmarks.events_table import Event

RATE = 0.05


class Mean(NamedTuple):
    """A function of normal inputs, and its mean."""

    dim: int
    exact: float
    function: Callable[[Any, Any], Any]

    def estimator(self) -> Callable[..., jnis.Estimate]:
        """jnis on this problem, waiting for `key` and options."""
        inputs = jnis.Normal(np.zeros(self.dim))
        return partial(jnis.expectation, partial(self.function, jnp), inputs)


def _prices(xp: Any, z: Any, volatility: float = 0.3) -> Any:
    """Of a share over one year, from 100."""
    step = 1 / z.shape[-1]
    returns = (RATE - volatility**2 / 2) * step + volatility * step**0.5 * z
    return 100 * xp.exp(xp.cumsum(returns, -1))


def _asian(xp: Any, z: Any) -> Any:
    return math.exp(-RATE) * xp.maximum(_prices(xp, z).mean(-1) - 100, 0)


def _knock_out(xp: Any, z: Any) -> Any:
    path = _prices(xp, z)
    return math.exp(-RATE) * xp.maximum(path[..., -1] - 100, 0) * (path.min(-1) > 90)


def _mortgage(xp: Any, z: Any) -> Any:
    """Caflisch, Morokoff and Owen's (1997) nearly linear case. They give 131.78706."""
    rates = 0.007 * xp.exp(xp.cumsum(0.02 * z - 0.0002, -1))
    prepaid = 0.01 - 0.005 * xp.arctan(10 * rates + 0.5)
    carried = (1 - prepaid) / (1 + rates)
    annuities = np.cumsum(1.007 ** -np.arange(360.0))[::-1]
    payments = 1 + prepaid * (annuities - 1)
    return (xp.cumprod(carried, -1) / carried * payments).sum(-1) / 1.007


def geometric_asian(dim: int, strike: float = 100, digital: bool = False) -> Mean:
    """A call on the path's geometric mean, which is log-normal, or a digital on it."""
    times = np.arange(1, dim + 1) / dim
    centre, std = math.log(100) + (RATE - 0.045) * times.mean(), 0.3 * np.mean(times**2) ** 0.5
    depth = (centre - math.log(strike)) / std
    call = math.exp(centre + std**2 / 2) * special.ndtr(depth + std) - strike * special.ndtr(depth)

    def payoff(xp: Any, z: Any) -> Any:
        gain = xp.exp(xp.log(_prices(xp, z)).mean(-1)) - strike
        return 1.0 * (gain > 0) if digital else xp.maximum(gain, 0)

    return Mean(dim, special.ndtr(depth) if digital else call, payoff)


def keister(dim: int) -> Mean:
    """A function of the radius alone (Keister 1996), so that no direction is preferred."""
    exact = stats.chi(dim).expect(lambda radius: np.cos(radius / 2**0.5))
    return Mean(dim, exact, lambda xp, z: xp.cos(xp.sqrt((z * z).sum(-1) / 2)))


def _defaults_short_of_half(xp: Any, z: Any) -> Any:
    """100 loans under a t copula with 4 degrees of freedom (Bassamboo, Juneja and Zeevi 2008)."""
    strain = 0.25 * z[..., 4:5] + 3 * 0.9375**0.5 * z[..., 5:]
    return 50 - (strain > 5 * xp.sqrt((z[..., :4] ** 2).mean(-1, keepdims=True))).sum(-1)


def normal_copula(loans: int, most: int) -> Event:
    """At least `most` defaults under one normal factor."""
    factor = np.linspace(-9, 9, 3601)
    given = stats.binom.sf(most - 1, loans, special.ndtr((0.4 * factor - 2.3) / 0.84**0.5))

    def margin(xp: Any, z: Any) -> Any:
        return most - (0.4 * z[..., :1] + 0.84**0.5 * z[..., 1:] > 2.3).sum(-1)

    return Event(loans + 1, given @ special.softmax(-(factor**2) / 2), margin)


def responses(dim: int, step: float) -> np.ndarray:
    """Of a 1 Hz oscillator with 2% damping under white noise: at each time, to each input."""
    lags = np.maximum(np.arange(1, dim + 1)[:, None] - np.arange(dim), 0) * step
    frequency = 2 * np.pi * (1 - 0.02**2) ** 0.5
    pulses = np.exp(-0.04 * np.pi * lags) * np.sin(frequency * lags) / frequency
    return (2 * np.pi * step) ** 0.5 * pulses


def passage(dim: int, step: float, limit: float, exact: float) -> Event:
    """The oscillator's first passage, after Au and Beck (2001), whose sampler gave `exact`."""
    matrix = responses(dim, step).T
    return Event(dim, exact, lambda xp, z: limit - abs(z @ matrix).max(-1))


def weakest_link(dim: int) -> Event:
    """Independent members, of which only the least margin is given."""
    return Event(dim, -np.expm1(dim * special.log_ndtr(5)), lambda xp, z: 5 - z.max(-1))


# The references are good to 1e-9 by a transfer matrix, 1e-7 by conditioning, 2e-9 by a long run.
MEANS = {
    "knock-out-50": Mean(50, 10.638445354300359, _knock_out),
    "asian-64": Mean(64, 8.044885962097734, _asian),
    "mortgage-360": Mean(360, 131.7870291792966, _mortgage),
}
OTHER_MEANS = {
    "digital-64": geometric_asian(64, 105, digital=True),
    "far-call-128": geometric_asian(128, 180),
    "keister-100": keister(100),
}
EVENTS = {
    "credit-105": Event(105, 2.0494595761433293e-4, _defaults_short_of_half),
    "passage-200": passage(200, 0.05, 2.6, 2.3905784e-05),
}
OTHER_EVENTS = {
    "copula-201": normal_copula(200, 40),
    "weakest-300": weakest_link(300),
    "passage-1500": passage(1500, 0.01, 2.9, 7.1823e-06),
}
