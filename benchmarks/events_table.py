"""Rare events `g(Z) <= 0` for Z ~ N(0, I), with exact probabilities.

Each `g` takes an array module and points `(..., d)`, so JAX and the NumPy peers share it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jnis

tail = stats.norm.sf


class Event(NamedTuple):
    """A limit-state function, and the probability that it is at most 0."""

    dim: int
    exact: float
    function: Callable[[Any, Any], Any]

    def estimator(self) -> Callable[..., jnis.Estimate]:
        """jnis on this problem, waiting for `key` and options."""
        return partial(
            jnis.probability, partial(self.function, jnp), jnis.Normal(np.zeros(self.dim))
        )


def plane(dim: int, distance: float) -> Event:
    """A half-space, tilted equally to every axis."""
    return Event(dim, tail(distance), lambda xp, z: distance - z.sum(-1) / dim**0.5)


def _four_branch(xp: Any, z: Any) -> Any:
    s, t = (z[..., 0] + z[..., 1]) / 2**0.5, (z[..., 0] - z[..., 1]) / 2**0.5
    return xp.minimum(3 + 0.2 * t**2 - abs(s), 7 / 2**0.5 - 2**0.5 * abs(t))


def _parabola(xp: Any, z: Any) -> Any:
    return 2.5 - z.sum(-1) / 2**0.5 + 0.1 * (z[..., 0] - z[..., 1]) ** 2


FIRST = {
    "four-branch-2": Event(2, 2.22279506619e-3, _four_branch),
    "parabola-2": Event(2, 4.2073055113e-3, _parabola),
    "hyperbola-2": Event(2, 8.03508596496e-7, lambda xp, z: 12.5 - abs(z[..., 0] * z[..., 1])),
    "plane-10": plane(10, 5),
    "detector-24": Event(24, tail(24**0.5), lambda xp, z: 1 - z.mean(-1)),
    "sphere-5": Event(5, 9.49810899863e-7, lambda xp, z: 36 - (z**2).sum(-1)),
    "deep-3": plane(3, 8),
}


def _axes(dim: int, count: int) -> Any:
    """Orthonormal directions at no special angle to the coordinates."""
    return np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, count)))[0]


def _half_spaces(dim: int, distances: list[float], union: bool) -> Event:
    axes, chances = _axes(dim, len(distances)), tail(distances)

    def g(xp: Any, z: Any) -> Any:
        margins = np.array(distances) - z @ axes
        return margins.min(-1) if union else margins.max(-1)

    return Event(dim, -np.expm1(np.log1p(-chances).sum()) if union else chances.prod(), g)


def _mean_of(f: Callable[[float], float], distribution: Any) -> float:
    ends = distribution.ppf(1e-16), distribution.isf(1e-16)
    return float(
        integrate.quad(lambda t: f(t) * distribution.pdf(t), *ends, epsabs=0, limit=400)[0]
    )


def _band(dim: int, curve: Callable[[Any, Any], Any], width: float) -> Event:
    """Within `width` of a curve in one plane."""
    axes = _axes(dim, 2)
    exact = _mean_of(lambda t: tail(curve(np, t) - width) - tail(curve(np, t) + width), stats.norm)
    return Event(dim, exact, lambda xp, z: abs(z @ axes[:, 0] - curve(xp, z @ axes[:, 1])) - width)


def _wedge(dim: int, first: float, second: float, cosine: float) -> Event:
    """The intersection of two half-spaces whose normals are at an angle."""
    sine, axes = (1 - cosine**2) ** 0.5, _axes(dim, 2)
    normals = axes @ [[1, cosine], [0, sine]]
    beyond = stats.truncnorm(first, first + 8)
    exact = tail(first) * _mean_of(lambda t: tail((second - cosine * t) / sine), beyond)
    return Event(dim, exact, lambda xp, z: (np.array([first, second]) - z @ normals).max(-1))


def _ring(centre: list[float], radius: float, width: float) -> Event:
    """Within `width` of a sphere that does not surround the origin evenly."""
    squares = stats.ncx2(len(centre), np.dot(centre, centre))
    exact = squares.cdf((radius + width) ** 2) - squares.cdf((radius - width) ** 2)

    def g(xp: Any, z: Any) -> Any:
        return abs(xp.sqrt(((z - np.array(centre)) ** 2).sum(-1)) - radius) - width

    return Event(len(centre), exact, g)


def _hyperboloid(dim: int, distance: float, curved: int, slope: float) -> Event:
    axes = _axes(dim, curved + 1)
    exact = _mean_of(lambda s: tail(distance + slope * (1 + s) ** 0.5), stats.chi2(curved))

    def g(xp: Any, z: Any) -> Any:
        return distance - z @ axes[:, 0] + slope * xp.sqrt(1 + ((z @ axes[:, 1:]) ** 2).sum(-1))

    return Event(dim, exact, g)


SECOND = {
    "wedge-5": _wedge(5, 3.2, 3.5, 0.3),
    "intersection-3": _half_spaces(3, [1.8, 2.4, 2.8], union=False),
    "union-3": _half_spaces(3, [4.2, 4.3, 4.5], union=True),
    "union-10": _half_spaces(10, [4.6, 4.7], union=True),
    "ring-2": _ring([5, 4], 2, 0.06),
    "cubic-band-3": _band(3, lambda xp, t: 4.2 + 0.5 * t + 0.05 * t**3, 0.12),
    "hyperboloid-100": _hyperboloid(100, 3.5, 4, 0.5),
}

_MEMBERS = np.linspace(4, 4.2, 10)
_SERIES = -np.expm1(np.log1p(-tail(_MEMBERS)).sum())
SYSTEMS = {
    "series-10, a vector": Event(10, _SERIES, lambda xp, z: _MEMBERS - z),
    "series-10, its minimum": Event(10, _SERIES, lambda xp, z: (_MEMBERS - z).min(-1)),
    "squares-100": Event(100, stats.chi2(100).cdf(52), lambda xp, z: (z * z).sum(-1) - 52),
    "squares-and-line-100": Event(
        100,
        _mean_of(lambda s: tail(0.1 * s - 5), stats.chi2(99)),
        lambda xp, z: 0.1 * (z[..., 1:] ** 2).sum(-1) - 5 - z[..., 0],
    ),
    "plane-100": plane(100, 5),
}
