"""The gamma, beta and Student families, through the log of one gamma variable or of a ratio of two.

That log, less its mode, is called t. Its density is log-concave for all shapes, and is written
here so that nothing cancels when they are large.
"""

import functools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jnis.core.numerics import LOG_ROOT_2PI, polynomial
from jnis.core.types import (
    Numbers,
    Support,
)
from jnis.distributions.family import Family, moments, parameters
from jnis.distributions.log_concave import Table, accuracy

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_LARGE = 30.0  # an exponent from which 1 is lost beside its power


def _excess(t: Array) -> Array:
    """`exp(t) - 1 - t`."""
    small = abs(t) < 0.1
    near = jnp.where(small, t, 0)
    series = near * near * polynomial([1 / math.factorial(k) for k in range(2, 11)], near)
    return jnp.where(small, series, jnp.expm1(jnp.minimum(t, 2 * _LARGE)) - t)


def _log_height(t: Array, a: Array, b: Array | None = None) -> Array:
    """The log density of t, less that at 0."""
    if b is None:
        return -a * _excess(t)
    p, q = a / (a + b), b / (a + b)
    near = jnp.log1p(q * _excess(-p * t) + p * _excess(q * t))
    far = jnp.logaddexp(jnp.log(q) - p * t, jnp.log(p) + q * t)
    return -(a + b) * jnp.where(jnp.maximum(-p * t, q * t) > _LARGE, far, near)


def _log_area(a: Array, b: Array | None = None) -> Array:
    """The log of the integral of that height: for one shape, of `Γ(a) (e / a)^a`."""
    if b is not None:
        return _log_area(a) + _log_area(b) - _log_area(a + b)
    limit = 10 if a.dtype == np.float64 else 2
    small, large = jnp.minimum(a, 2 * limit), jnp.maximum(a, limit / 2)
    series = polynomial(_STIRLING, large**-2) / large + LOG_ROOT_2PI - jnp.log(large) / 2
    return jnp.where(a < limit, special.gammaln(small) + small - small * jnp.log(small), series)


def _table(*shapes: Array) -> Table:
    """Knots lie about a quarter of a normal score apart, and one apart where exp(t) bends."""
    a, needs = shapes[0], accuracy(shapes[0].dtype)
    scores = np.arange(0, needs.scores, 0.25).astype(a.dtype)
    down = up = mode = variance = jnp.zeros_like(a)
    for sign, shape in zip((1, -1), shapes, strict=False):
        reach = scores / jnp.sqrt(shape) + scores**2 / (2 * shape)
        own = (reach, jnp.log1p(reach))[::sign]
        down, up = down - own[0], up + own[1]
        mode, variance = mode + sign * jnp.log(shape), variance + 1 / shape
    ends = jnp.concatenate([down, up])
    bends = np.arange(-needs.logs, needs.logs, dtype=a.dtype) - mode
    knots = jnp.sort(jnp.concatenate([ends, jnp.clip(bends, ends.min(), ends.max())]))
    return Table(lambda t: _log_height(t, *shapes) - jnp.log(variance) / 2, knots)


@functools.partial(jax.jit, static_argnums=0)
def _by_axis(method: str, shapes: tuple[Array, ...], *points: Array) -> Array:
    """A method of each axis's table."""
    return jax.vmap(lambda own, x: getattr(_table(*own), method)(*x), -1, -1)(shapes, points)


def _log_ratio(x: Array, factor: Array) -> Array:
    """`log(x * factor)`, accurate near 0, and where the product is out of range."""
    product = x * factor
    usual = (product > 1e-30) & (product < 1e30)
    return jnp.where(usual, jnp.log(jnp.where(usual, product, 1)), jnp.log(x) + jnp.log(factor))


def _at_zero(shape: Array, if_one: Array) -> Array:
    """The log of a density that goes as `x^(shape - 1)`, at 0."""
    return jnp.where(shape == 1, if_one, jnp.where(shape < 1, jnp.inf, -jnp.inf))


class Gamma(Family):
    """Gamma, with mean `shape / rate`."""

    shape: Array
    rate: Array
    lowest: ClassVar[float | None] = 0.0
    piles_up: ClassVar[bool] = True
    positive: ClassVar[tuple[str, ...]] = ("shape", "rate")

    def __init__(self, shape: Numbers, rate: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, shape=shape, rate=rate))

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Self:
        """The one with this positive mean and standard deviation."""
        mean, std = moments(mean, std, positive=True)
        return cls((mean / std) ** 2, mean / std / std)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        root = jnp.exp(_by_axis("quantile", (self.shape,), lower, upper) / 2)
        return root * (self.shape / self.rate) * root

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return _by_axis("tails", (self.shape,), _log_ratio(x, self.rate / self.shape))

    def _log_density(self, x: Array) -> Array:
        inside = jnp.where(x == 0, 1, x)
        height = _log_height(_log_ratio(inside, self.rate / self.shape), self.shape)
        log_density = height - _log_area(self.shape) - jnp.log(inside)
        return jnp.where(x == 0, _at_zero(self.shape, jnp.log(self.rate)), log_density)


class Beta(Family):
    """Beta on (0, 1), with mean `a / (a + b)`."""

    a: Array
    b: Array
    lowest: ClassVar[float | None] = None
    piles_up: ClassVar[bool] = True
    positive: ClassVar[tuple[str, ...]] = ("a", "b")

    def __init__(self, a: Numbers, b: Numbers) -> None:
        super().__init__(**parameters(self.positive, a=a, b=b))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        t = _by_axis("quantile", (self.a, self.b), lower, upper)
        root = jnp.exp(jnp.where(t < 0, t, -t) / 2)
        own = jnp.where(t < 0, root * self.a * root, self.a) / (self.a + self.b)
        other = jnp.where(t < 0, self.b, root * self.b * root) / (self.a + self.b)
        return jnp.where(own < other, own / (own + other), 1 - other / (own + other))

    def _t(self, x: Array) -> Array:
        return _log_ratio(x, self.b / self.a / (1 - x))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return _by_axis("tails", (self.a, self.b), self._t(x))

    def _log_density(self, x: Array) -> Array:
        at_end, a, b = (x == 0) | (x == 1), self.a, self.b
        inside = jnp.where(at_end, 0.5, x)
        log_density = _log_height(self._t(inside), a, b) - _log_area(a, b)
        log_density -= jnp.log(inside) + jnp.log1p(-inside)
        ends = jnp.where(x == 0, _at_zero(a, jnp.log(b)), _at_zero(b, jnp.log(a)))
        return jnp.where(at_end, ends, log_density)

    def _support(self) -> Support:
        return np.zeros(self.dim, np.float32), np.ones(self.dim, np.float32)


class StudentT(Family):
    """`loc + scale * T`, for Student's T with `df` degrees of freedom."""

    df: Array
    loc: Array
    scale: Array
    piles_up: ClassVar[bool] = True
    positive: ClassVar[tuple[str, ...]] = ("df", "scale")

    def __init__(self, df: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, df=df, loc=loc, scale=scale))

    # With both shapes df / 2, `sqrt(df) sinh(t / 2)` is Student's T.

    def _quantile(self, lower: Array, upper: Array) -> Array:
        t = _by_axis("quantile", (self.df / 2, self.df / 2), lower, upper)
        root = jnp.exp(abs(t) / 4) * self.df**0.25
        far = jnp.sign(t) * root * (self.scale / 2) * root
        near = self.scale * jnp.sqrt(self.df) * jnp.sinh(jnp.clip(t / 2, -_LARGE, _LARGE))
        return self.loc + jnp.where(abs(t) < 2 * _LARGE, near, far)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether `y = T / sqrt(df)` is huge, y where it is not, and `log |y|` where it is."""
        unit = self.scale * jnp.sqrt(self.df)
        huge = abs(x - self.loc) * 1e-15 > unit
        log_size = jnp.log(jnp.where(huge, abs(x - self.loc), 1)) - jnp.log(unit)
        return huge, jnp.where(huge, 0, x - self.loc) / unit, log_size

    def _tails(self, x: Array) -> tuple[Array, Array]:
        huge, y, log_size = self._split(x)
        t = 2 * jnp.where(huge, jnp.sign(x - self.loc) * (log_size + math.log(2)), jnp.arcsinh(y))
        return _by_axis("tails", (self.df / 2, self.df / 2), t)

    def _log_density(self, x: Array) -> Array:
        huge, y, log_size = self._split(x)
        unit = self.scale * jnp.sqrt(self.df) / 2
        constant = _log_area(self.df / 2, self.df / 2) + jnp.log(unit)
        return -(self.df + 1) * jnp.where(huge, log_size, jnp.log1p(y * y) / 2) - constant
