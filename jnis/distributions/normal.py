"""The normal distribution, and those made from it."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import as_real, is_traced, require
from jnis.core.numerics import LOG_ROOT_2PI, dot, normal_score, normal_tails, polynomial
from jnis.core.types import EitherArray, Numbers, Support
from jnis.distributions.ends import interior
from jnis.distributions.family import Family, moments, parameters


class Normal(Family):
    """`Normal(mean, std)` with independent axes, or `Normal(mean, cov=C)`."""

    mean: Array
    std: Array
    factor: Array | None  # the Cholesky factor of the correlation matrix
    positive: ClassVar[tuple[str, ...]] = ("std",)

    def __init__(
        self, mean: Numbers = 0.0, std: Numbers | None = None, *, cov: Numbers | None = None
    ) -> None:
        factor = None
        if cov is not None:
            if std is not None:
                raise ValueError("Give `std` or `cov`, not both.")
            std, factor = split_covariance(cov, "cov")
        given = parameters(self.positive, mean=mean, std=1.0 if std is None else std)
        if factor is not None and len(factor) != len(given["mean"]):
            raise ValueError(f"`cov` has shape {factor.shape}; `mean` has {given['mean'].shape}.")
        super().__init__(factor=factor, **given)

    @classmethod
    def _from_root(cls, mean: Numbers, root: EitherArray) -> Self:
        """From the covariance's Cholesky factor, which squaring would round."""
        root = as_real(root, "scale_tril")
        std = (root**2).sum(1) ** 0.5
        return cls(mean, std).replace(factor=root / std[:, None])

    @property
    def cov(self) -> Array:
        """The covariance matrix."""
        root = self.std[:, None] * (jnp.eye(self.dim) if self.factor is None else self.factor)
        return dot(root, root.T)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._from_normal(normal_score(lower, upper))

    def _from_normal(self, z: Array) -> Array:
        if self.factor is not None:
            z = dot(z, self.factor.T)
        return self.mean + self.std * z

    def _blurred(self, z: Array) -> Array:
        return jnp.zeros(z.shape[:-1], bool)

    def _to_normal(self, x: Array) -> Array:
        z = (x - self.mean) / self.std
        if self.factor is None:
            return z
        columns = z.reshape(-1, self.dim).T
        return jax.scipy.linalg.solve_triangular(self.factor, columns, lower=True).T.reshape(
            z.shape
        )

    def _log_density(self, x: Array) -> Array:
        scale = self.std if self.factor is None else self.std * jnp.diagonal(self.factor)
        return -0.5 * self._to_normal(x) ** 2 - (jnp.log(scale) + LOG_ROOT_2PI)


def split_covariance(given: Numbers, name: str) -> tuple[Any, Any]:
    """Standard deviations, and the Cholesky factor of the correlations.

    The matrix is factored before it is rounded, which would spoil a correlation near 1.
    """
    cov = as_real(given, name)
    cov = cov if is_traced(cov) else np.asarray(given, float)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(f"`{name}` must be a square matrix, got shape {cov.shape}.")
    message = f"`{name}` must be finite, symmetric and positive definite."
    require(lambda c: np.isfinite(c).all() and (np.diagonal(c) > 0).all(), message, cov)
    std = cov.diagonal() ** 0.5
    correlation = cov / std / std[:, None]
    require(lambda c: np.abs(c - c.T) < 1e-5, message, correlation)
    try:
        factor = (jnp if is_traced(cov) else np).linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(message) from None
    return as_real(std, name), as_real(factor, name)


class LogNormal(Family):
    """`exp(X)` for `X ~ Normal(mean, std)`: the parameters are those of the logarithm."""

    mean: Array
    std: Array
    lowest: ClassVar[float | None] = 0.0
    positive: ClassVar[tuple[str, ...]] = ("std",)

    def __init__(self, mean: Numbers = 0.0, std: Numbers = 1.0) -> None:
        super().__init__(**parameters(self.positive, mean=mean, std=std))

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Self:
        """The one with this positive mean and standard deviation, of X itself and not its log."""
        mean, std = moments(mean, std, positive=True)
        module: Any = jnp if is_traced((mean, std)) else np
        variance = module.log1p((std / mean) ** 2)
        return cls(module.log(mean) - variance / 2, variance**0.5)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._from_normal(normal_score(lower, upper))

    def _from_normal(self, z: Array) -> Array:
        return interior(jnp.exp(self.mean + self.std * z), self._support())

    def _blurred(self, z: Array) -> Array:
        return (abs(self.mean + self.std * z) > -np.log(np.finfo(z.dtype).tiny)).any(-1)

    def _to_normal(self, x: Array) -> Array:
        return (jnp.log(x) - self.mean) / self.std

    def _log_density(self, x: Array) -> Array:
        safe = jnp.where(x == 0, 1, x)
        log_density = -0.5 * self._to_normal(safe) ** 2 - jnp.log(safe) - jnp.log(self.std)
        return jnp.where(x == 0, -jnp.inf, log_density - LOG_ROOT_2PI)


def _is_short(width: Array, score: Array) -> Array:
    """Whether a difference of normal tails would lose more digits than five terms of a series."""
    return width * (1 + abs(score)) < np.finfo(width.dtype).eps ** (1 / 6)


class TruncatedNormal(Family):
    """`Normal(mean, std)` given that it lies between `low` and `high`, which may be infinite."""

    mean: Array
    std: Array
    low: Array
    high: Array
    lowest: ClassVar[float | None] = None
    edges: ClassVar[tuple[str, ...]] = ("low", "high")
    positive: ClassVar[tuple[str, ...]] = ("std",)

    def __init__(
        self,
        mean: Numbers = 0.0,
        std: Numbers = 1.0,
        low: Numbers = -np.inf,
        high: Numbers = np.inf,
    ) -> None:
        super().__init__(
            **parameters(self.positive, self.edges, mean=mean, std=std, low=low, high=high)
        )
        require(np.less, "`low` must be below `high` on every axis.", self.low, self.high)
        reach = 36 if self.mean.dtype == np.float64 else 12
        require(
            lambda mean, std, low, high: np.maximum(low - mean, mean - high) < reach * std,
            f"`low` to `high` must come within {reach} standard deviations of `mean`.",
            self.mean, self.std, self.low, self.high,
        )  # fmt: skip

    def _outer(self, x: Array) -> tuple[Array, Array]:
        """The untruncated tails at `x`."""
        finite = jnp.where(jnp.isinf(x), self.mean, x)
        lower, upper = normal_tails((finite - self.mean) / self.std)
        return jnp.where(jnp.isinf(x), x > 0, lower), jnp.where(jnp.isinf(x), x < 0, upper)

    def _mass(self, start: Array, end: Array) -> Array:
        (below_start, above_start), (below_end, above_end) = self._outer(start), self._outer(end)
        wide = jnp.where(start > self.mean, above_start - above_end, below_end - below_start)
        finite = jnp.isfinite(start) & jnp.isfinite(end)
        start, end = (jnp.where(finite, x, self.mean) for x in (start, end))
        width, middle = (end - start) / self.std, (start / 2 + end / 2 - self.mean) / self.std
        short = finite & _is_short(width, middle)
        width, s = jnp.where(short, width, 0), jnp.where(short, middle, 0) ** 2
        series = polynomial([1.0, (s - 1) / 24, (s * s - 6 * s + 3) / 1920], width**2)
        return jnp.where(short, width * jnp.exp(-s / 2 - LOG_ROOT_2PI) * series, wide)

    def _beside(self, end: Array, sign: int, mass: Array, x: Array) -> Array:
        """`x`, or the point `mass` inside `end` if that is so near it that a series does better."""
        finite = jnp.where(jnp.isinf(end), self.mean, end)
        a = sign * (finite - self.mean) / self.std
        w = mass * jnp.exp(jnp.minimum(a * a / 2 + LOG_ROOT_2PI, np.log(np.finfo(x.dtype).max) - 1))
        short = jnp.isfinite(end) & _is_short(w, a)
        w, s = jnp.where(short, w, 0), a * a
        terms = [
            jnp.ones_like(a),
            a / 2,
            (1 + 2 * s) / 6,
            a * (7 + 6 * s) / 24,
            (7 + 46 * s + 24 * s * s) / 120,
        ]
        return jnp.where(short, finite + sign * self.std * w * polynomial(terms, w), x)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        mass = self._mass(self.low, self.high)
        below, above = (
            self._outer(self.low)[0] + lower * mass,
            self._outer(self.high)[1] + upper * mass,
        )
        x = self.mean + self.std * normal_score(below, above)
        from_low = self._beside(self.low, 1, lower * mass, x)
        return jnp.where(lower < upper, from_low, self._beside(self.high, -1, upper * mass, x))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        mass = self._mass(self.low, self.high)
        return self._mass(self.low, x) / mass, self._mass(x, self.high) / mass

    def _log_density(self, x: Array) -> Array:
        constant = jnp.log(self.std * self._mass(self.low, self.high)) + LOG_ROOT_2PI
        return -0.5 * ((x - self.mean) / self.std) ** 2 - constant

    def _support(self) -> Support:
        return self.low, self.high
