"""Integrals with exact values, shared by the tests and the benchmarks.

Each integrand takes an array module and points `(..., d)`, so JAX and the NumPy peers share it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jnis


class Integral(NamedTuple):
    """Over `bounds` or the unit cube, or under N(0, I) if `normal`."""

    dim: int
    exact: float
    function: Callable[[Any, Any], Any]
    normal: bool = False
    bounds: Any = None

    def estimator(self) -> Callable[..., jnis.Estimate]:
        """jnis on this problem, waiting for `key` and options."""
        f = partial(self.function, jnp)
        if self.normal:
            return partial(jnis.expectation, f, jnis.Normal(np.zeros(self.dim)))
        return partial(jnis.integrate, f, self.bounds or [(0, 1)] * self.dim)


def bell(xp: Any, x: Any, centre: Any, std: float) -> Any:
    """The isotropic normal density."""
    return (
        xp.exp(-0.5 * (((x - centre) / std) ** 2).sum(-1))
        / (std * math.sqrt(2 * math.pi)) ** x.shape[-1]
    )


def _radius(xp: Any, x: Any, centre: Any = 0.5) -> Any:
    return xp.sqrt(((x - centre) ** 2).sum(-1))


def _odd(xp: Any, x: Any) -> Any:
    return 2.0 ** x.shape[-1] * (2 * x[..., 0] - 1) * bell(xp, 2 * x - 1, 0, 1)


def _diagonal(std: float) -> Callable[[Any, Any], Any]:
    return lambda xp, x: sum(bell(xp, x, c, std) for c in (0.25, 0.5, 0.75)) / 3


def _shell(xp: Any, x: Any) -> Any:
    return xp.exp(-0.5 * ((_radius(xp, x) - 0.3) / 0.01) ** 2)


def _correlated(dim: int) -> Integral:
    root = np.linalg.cholesky(0.06**2 * 0.9 ** abs(np.arange(dim)[:, None] - np.arange(dim)))
    inverse, volume = np.linalg.inv(root).T, root.diagonal().prod()
    return Integral(dim, 1, lambda xp, x: bell(xp, (x - 0.5) @ inverse, 0, 1) / volume)


def _shoulders(xp: Any, x: Any) -> Any:
    t = (x * (1 - x)).prod(-1)
    return 0.9 * (t / special.beta(20, 20) ** (5 / 19)) ** 19 + 0.1 * t * 6.0**5


def _asian(xp: Any, z: Any) -> Any:
    remaining = np.arange(16, 0, -1) / 16
    average = 100 * xp.exp((0.05 - 0.045) * 17 / 32 + 0.3 / 4 * (z @ remaining))
    return math.exp(-0.05) * xp.maximum(average - 140, 0)


def _call(xp: Any, z: Any) -> Any:
    return math.exp(-0.1) * xp.maximum(100 * xp.exp(0.08 + 0.2 * z[..., 0]) - 130, 0)


def _step(xp: Any, x: Any) -> Any:
    return xp.exp(x @ np.linspace(1, 3, 5)) * ((x[..., 0] <= 0.37) & (x[..., 1] <= 0.61))


def _lorentz(xp: Any, x: Any) -> Any:
    return 1 / (np.linspace(8, 20, 6) ** -2 + (x - 0.35) ** 2).prod(-1)


def _oscillatory(rates: Any) -> Integral:
    exact = np.cos(1 + rates.sum() / 2) * np.sinc(rates / (2 * np.pi)).prod()
    return Integral(len(rates), exact, lambda xp, x: xp.cos(1 + x @ rates))


_D = (math.log(100 / 130) + 0.08) / 0.2
_CALL = 100 * special.ndtr(_D + 0.2) - 130 * math.exp(-0.1) * special.ndtr(_D)

FIRST = {
    **{f"odd-{d}": Integral(d, 0, _odd) for d in (1, 4, 8)},
    "call-1": Integral(1, _CALL, _call, normal=True),
    "peak-4": Integral(4, 1, partial(bell, centre=0.4, std=0.02)),
    "peak-8": Integral(8, 1, partial(bell, centre=0.4, std=0.05)),
    "peak-16": Integral(16, 0.999493364703, partial(bell, centre=0.4, std=0.1)),
    "diagonal-2": Integral(2, 1, _diagonal(0.02)),
    "diagonal-4": Integral(4, 0.999999235596, _diagonal(0.05)),
    "diagonal-6": Integral(6, 0.999290236295, _diagonal(0.07)),
    "shell-2": Integral(2, 0.0472488298372, _shell),
    "shell-3": Integral(3, 0.0283807971222, _shell),
    "correlated-4": _correlated(4),
    "correlated-8": _correlated(8),
    "oscillatory-6": _oscillatory(np.linspace(0.5, 2.5, 6)),
    "corner-5": Integral(5, 1.15617542518e-4, lambda xp, x: (1 + x @ np.linspace(1, 3, 5)) ** -6),
    "lorentz-6": Integral(6, 2742218505.96, _lorentz),
    "step-5": Integral(5, 40.6138820264, _step),
    "ball-5": Integral(5, 0.0539011995025, lambda xp, x: 1.0 * (_radius(xp, x) <= 0.4)),
    "singular-3": Integral(3, 8, lambda xp, x: x.prod(-1) ** -0.5),
    "shoulders-5": Integral(5, 1, _shoulders),
    "asian-16": Integral(16, 0.331724243896, _asian, normal=True),
}


def _quad(f: Callable[[float], float], low: float = 0, high: float = 1) -> float:
    return float(integrate.quad(f, low, high, epsabs=0, epsrel=1e-12, limit=400)[0])


def _inside(centre: Any, std: float) -> Any:
    """A normal's mass in [0, 1]."""
    return stats.norm.cdf((1 - centre) / std) - stats.norm.cdf(-centre / std)


def _ridge(dim: int, curve: Callable[[Any, Any], Any], std: float) -> Integral:
    """Every later axis follows `curve` of the first."""

    def f(xp: Any, x: Any) -> Any:
        return bell(xp, x[..., :1], 0.5, 0.2) * bell(xp, x[..., 1:], curve(xp, x[..., :1]), std)

    exact = _quad(lambda t: stats.norm.pdf(t, 0.5, 0.2) * _inside(curve(np, t), std) ** (dim - 1))
    return Integral(dim, exact, f)


def _peaks(centres: Any, stds: Any) -> Integral:
    pairs = list(zip(np.asarray(centres, float), stds, strict=True))
    exact = sum(_inside(centre, std).prod() for centre, std in pairs)
    return Integral(len(centres[0]), exact, lambda xp, x: sum(bell(xp, x, *pair) for pair in pairs))


def _cusp(dim: int) -> Integral:
    rate, centre = np.linspace(6, 14, dim), np.linspace(0.3, 0.7, dim)
    exact = ((2 - np.exp(-rate * centre) - np.exp(-rate * (1 - centre))) / rate).prod()
    return Integral(dim, exact, lambda xp, x: xp.exp(-abs(x - centre) @ rate))


def _simplex(dim: int, power: int) -> Integral:
    exact = math.factorial(power) / math.factorial(dim + power)
    return Integral(dim, exact, lambda xp, x: (1 - x.sum(-1)) ** power * (x.sum(-1) < 1))


def _corner(dim: int, power: float) -> Integral:
    """`(Σx)^-power`, which is a Laplace transform of a product."""

    def laplace(t: float) -> float:
        return t ** (power - 1) * (-math.expm1(-t) / t) ** dim / math.gamma(power)

    exact = _quad(laplace) + _quad(laplace, 1, np.inf)
    return Integral(dim, exact, lambda xp, x: x.sum(-1) ** -power)


_SCATTER = np.random.default_rng(2026).uniform(0.12, 0.88, (6, 5))

SECOND = {
    "parabola-ridge-2": _ridge(2, lambda xp, t: 0.2 + 2.4 * (t - 0.5) ** 2, 0.015),
    "sine-ridge-4": _ridge(4, lambda xp, t: 0.5 + 0.2 * xp.sin(6 * t), 0.04),
    "scattered-2": _peaks(_SCATTER[:, :2], np.linspace(0.01, 0.03, 6)),
    "scattered-5": _peaks(_SCATTER[:4], np.linspace(0.045, 0.07, 4)),
    "edge-peak-3": _peaks([[0, 0.5, 0.98]], [0.03]),
    "edge-peak-7": _peaks([[0, 1, 0.02, 0.5, 0.3, 0.95, 0.7]], [0.06]),
    "cusp-6": _cusp(6),
    "cone-3": Integral(3, 8 * math.pi / 80**3, lambda xp, x: xp.exp(-80 * _radius(xp, x, 0.45))),
    "simplex-3": _simplex(3, 0),
    "simplex-6": _simplex(6, 2),
    "singular-corner-2": _corner(2, 1.0),
    "singular-corner-4": _corner(4, 2.5),
}

# Where a deterministic rule is at home.
SMALL = {
    "smooth-1": Integral(1, math.pi / 4, lambda xp, x: 1 / (1 + x[..., 0] ** 2)),
    "kink-1": Integral(1, (0.3**2 + 0.7**2) / 2, lambda xp, x: abs(x[..., 0] - 0.3)),
    "resonance-1": Integral(
        1, 2 * math.atan(1e7), lambda xp, x: 1e-5 / (x[..., 0] ** 2 + 1e-10), bounds=[(-100, 100)]
    ),
    "inner-pole-1": Integral(
        1, 2 * (0.3**0.5 + 0.7**0.5), lambda xp, x: abs(x[..., 0] - 0.3) ** -0.5
    ),
    "oscillatory-3": _oscillatory(np.array([10.0, 5, 12])),
}
