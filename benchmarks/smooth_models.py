"""Smooth models of the literature on computer experiments, with references that do not use jnis.

They are those of Ishigami and Homma (1990), Kenett and Zacks (1998), Harper and Gupta (1983), and
Ben-Ari and Steinberg (2007). All inputs are uniform.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jnis


class Model(NamedTuple):
    """`formula(xp, *inputs)`, the inputs' bounds, and the nodes of the reference's rule on each."""

    formula: Callable
    bounds: tuple
    nodes: tuple

    def __call__(self, x):
        return self.formula(jnp, *x)

    @property
    def law(self):
        return jnis.Uniform(*np.transpose(self.bounds))


def _ishigami(xp, a, b, c):
    return 7 * xp.sin(b) ** 2 + xp.sin(a) * (1 + c**4 / 10)


def _borehole(xp, well, reach, upper, upper_head, lower, lower_head, length, conductivity):
    span = xp.log(reach / well)
    resistance = span * (1 + upper / lower) + 2 * length * upper / (well**2 * conductivity)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


def _piston(xp, mass, area, volume, spring, pressure, ambient, filling):
    gas = pressure * volume * ambient / filling
    force = pressure * area + 19.62 * mass - spring * volume / area
    swept = (xp.sqrt(force**2 + 4 * spring * gas) - force) * area / (2 * spring)
    return 2 * np.pi * xp.sqrt(mass / (spring + gas * (area / swept) ** 2))


def _circuit(xp, first, second, feedback, collector, emitter, gain):
    base, load = 12 * second / (first + second) + 0.74, gain * (emitter + 9)
    return (base * load + 11.35 * feedback + 0.74 * feedback * load / collector) / (load + feedback)


MODELS = {
    "ishigami-3": Model(_ishigami, ((-np.pi, np.pi),) * 3, (40,) * 3),
    "piston-7": Model(
        _piston,
        ((30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 1.1e5), (290, 296), (340, 360)),
        (12, 28, 28, 22, 8, 4, 4),
    ),
    "borehole-8": Model(
        _borehole,
        ((0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820),
         (1120, 1680), (9855, 12045)),
        (12, 120, 6, 2, 9, 2, 8, 5),
    ),
}  # fmt: skip
HELD_OUT = {
    "circuit-6": Model(
        _circuit, ((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)), (12,) * 6
    ),
}


@cache
def reference(model):
    """The mean, the variance, and the first-order and total indices, by a tensor Gauss rule."""
    rules = [np.polynomial.legendre.leggauss(count) for count in model.nodes]
    axes = (a + (b - a) * (x + 1) / 2 for (x, _), (a, b) in zip(rules, model.bounds, strict=True))
    values, every = model.formula(np, *np.ix_(*axes)), set(range(len(rules)))

    def mean(array, over=every):
        for i in over:
            array = np.expand_dims(np.moveaxis(array, i, -1) @ rules[i][1] / 2, i)
        return array

    values = values - (centre := mean(values).item())
    variance = mean(values**2).item()
    given = [mean(values, every - {i}).ravel() ** 2 @ rules[i][1] / 2 for i in every]
    left = [mean((values - mean(values, {i})) ** 2).item() for i in every]
    first, total = np.divide([given, left], variance)
    return {"mean": centre, "variance": variance, "first": first, "total": total}


def g_function(xp, x, a):
    """Sobol's, on the unit cube. It has a kink on every axis."""
    return ((abs(4 * x - 2) + a) / (1 + a)).prod(-1)


def of_a_product(variances):
    """The first-order and total indices of independent factors with mean 1 and these variances."""
    whole = np.prod(1 + variances)
    return np.array([variances, variances * whole / (1 + variances)]) / (whole - 1)
