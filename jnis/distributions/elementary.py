"""Families whose quantile function is elementary."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy
from scipy.special import zeta

from jnis.core.compiling import jit
from jnis.core.inputs import require
from jnis.core.numerics import normal_tails, polynomial
from jnis.core.types import Numbers, Support
from jnis.distributions.family import Family, minus_log, moments, parameters


def between(low: Array, high: Array, lower: Array, upper: Array) -> Array:
    """The point a share `lower` of the way from `low` to `high`, and never on either."""
    info, width = np.finfo(lower.dtype), high - low
    x = jnp.where(lower < upper, low + width * lower, high - width * upper)
    return jnp.clip(x, low + _gap(low, width, info), high - _gap(high, width, info))


def at_ends(low: Array, high: Array, width: Array, lower: Array, upper: Array) -> Array:
    """Where `between` has to move a point off an end."""
    info = np.finfo(lower.dtype)
    return (lower * width < _gap(low, width, info)) | (upper * width < _gap(high, width, info))


def _gap(end: Array, width: Array, info: np.finfo) -> Array:
    return jnp.minimum(jnp.maximum(jnp.abs(end) * info.eps, info.tiny), width / 2)


class Uniform(Family):
    """Uniform on the box from `low` to `high`."""

    low: Array
    high: Array
    lowest: ClassVar[float | None] = None
    edges: ClassVar[tuple[str, ...]] = ("low", "high")

    def __init__(self, low: Numbers = 0.0, high: Numbers = 1.0) -> None:
        super().__init__(**parameters(low=low, high=high))
        require(np.less, "`low` must be below `high` on every axis.", self.low, self.high)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return between(self.low, self.high, lower, upper)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return (x - self.low) / (self.high - self.low), (self.high - x) / (self.high - self.low)

    def _log_density(self, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), x, -jnp.log(self.high - self.low))

    def _support(self) -> Support:
        return self.low, self.high

    def _blurred(self, z: Array) -> Array:
        near = at_ends(self.low, self.high, self.high - self.low, *normal_tails(z))
        return near.any(-1) | super()._blurred(z)


class Exponential(Family):
    """Exponential with mean `1 / rate`."""

    rate: Array
    lowest: ClassVar[float | None] = 0.0
    positive: ClassVar[tuple[str, ...]] = ("rate",)

    def __init__(self, rate: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, rate=rate))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return minus_log(upper, lower) / self.rate

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return -jnp.expm1(-self.rate * x), jnp.exp(-self.rate * x)

    def _log_density(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x


class Weibull(Family):
    """`P(X > x) = exp(-(x / scale) ** shape)`."""

    shape: Array
    scale: Array
    lowest: ClassVar[float | None] = 0.0
    piles_up: ClassVar[bool] = True
    positive: ClassVar[tuple[str, ...]] = ("shape", "scale")

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, shape=shape, scale=scale))

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Self:
        """The one with this positive mean and standard deviation."""
        mean, std = moments(mean, std, positive=True)
        power, unit_mean = _weibull_with(std / mean)
        return cls(1 / power, mean / unit_mean)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.scale * minus_log(upper, lower) ** (1 / self.shape)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        hazard = (x / self.scale) ** self.shape
        return -jnp.expm1(-hazard), jnp.exp(-hazard)

    def _log_density(self, x: Array) -> Array:
        t = x / self.scale
        return jnp.log(self.shape / self.scale) + xlogy(self.shape - 1, t) - t**self.shape


@jit
def _weibull_with(variation: Array) -> tuple[Array, Array]:
    """`1 / shape` for this coefficient of variation, and the mean at scale 1."""
    series = [(-1) ** k * float(zeta(k)) * (2**k - 2) / k for k in range(2, 28)]

    def log_spread(log_power: Array) -> Array:
        p = jnp.exp(log_power)
        near = p * p * polynomial(series, jnp.minimum(p, 0.15))
        return jnp.log(jnp.where(p < 0.14, near, gammaln(1 + 2 * p) - 2 * gammaln(1 + p)))

    def newton(_: Array, y: Array) -> Array:
        value, slope = jax.jvp(log_spread, (y,), (jnp.ones_like(y),))
        return y - (value - jnp.log(jnp.log1p(variation**2))) / slope

    power = jnp.exp(lax.fori_loop(0, 8, newton, jnp.log(jnp.log1p(variation))))
    return power, jnp.exp(gammaln(1 + power))


class Gumbel(Family):
    """The distribution of maxima: `P(X <= x) = exp(-exp(-(x - loc) / scale))`."""

    loc: Array
    scale: Array
    positive: ClassVar[tuple[str, ...]] = ("scale",)

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, loc=loc, scale=scale))

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Self:
        """The one with this mean and standard deviation."""
        mean, std = moments(mean, std, positive=False)
        scale = std * (6**0.5 / np.pi)
        return cls(mean - np.euler_gamma * scale, scale)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.loc - self.scale * jnp.log(minus_log(lower, upper))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        rate = jnp.exp((self.loc - x) / self.scale)
        return jnp.exp(-rate), -jnp.expm1(-rate)

    def _log_density(self, x: Array) -> Array:
        t = (self.loc - x) / self.scale
        return t - jnp.exp(t) - jnp.log(self.scale)


class Cauchy(Family):
    """Cauchy, with median `loc` and quartiles `scale` from it."""

    loc: Array
    scale: Array
    positive: ClassVar[tuple[str, ...]] = ("scale",)

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, loc=loc, scale=scale))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        angle = np.pi * jnp.where(lower < upper, -lower, upper)
        return self.loc + self.scale * jnp.cos(angle) / jnp.sin(angle)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        t = (x - self.loc) / self.scale
        return jnp.arctan2(1, -t) / np.pi, jnp.arctan2(1, t) / np.pi

    def _log_density(self, x: Array) -> Array:
        return -jnp.log(np.pi * self.scale) - 2 * jnp.log(jnp.hypot(1, (x - self.loc) / self.scale))


class HalfCauchy(Family):
    """`abs(X)` for `X ~ Cauchy(0, scale)`."""

    scale: Array
    lowest: ClassVar[float | None] = 0.0
    positive: ClassVar[tuple[str, ...]] = ("scale",)

    def __init__(self, scale: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, scale=scale))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.scale * jnp.sin(np.pi / 2 * lower) / jnp.sin(np.pi / 2 * upper)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return jnp.arctan2(x, self.scale) * (2 / np.pi), jnp.arctan2(self.scale, x) * (2 / np.pi)

    def _log_density(self, x: Array) -> Array:
        return -jnp.log(np.pi / 2 * self.scale) - 2 * jnp.log(jnp.hypot(1, x / self.scale))
