"""The normal distribution, and those made from it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.distributions.family import Family, parameters
from jnis.inputs import as_real, is_traced, require
from jnis.numerics import LOG_ROOT_2PI, dot, normal_score, normal_tails


class Normal(Family):
    """`Normal(mean, std)` with independent axes, or `Normal(mean, cov=C)`."""

    mean: Array
    std: Array
    factor: Array | None  # the Cholesky factor of the correlation matrix

    def __init__(self, mean: Any = 0.0, std: Any = None, *, cov: Any = None) -> None:
        factor = None
        if cov is not None:
            if std is not None:
                raise ValueError("Give `std` or `cov`, not both.")
            std, factor = _split_covariance(as_real(cov, "cov"))
        given = parameters(("std",), mean=mean, std=1.0 if std is None else std)
        if factor is not None and len(factor) != len(given["mean"]):
            raise ValueError(f"`cov` has shape {factor.shape}; `mean` has {given['mean'].shape}.")
        super().__init__(factor=factor, **given)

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


def _split_covariance(cov: Any) -> tuple[Any, Any]:
    """Standard deviations, and the Cholesky factor of the correlations."""
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(f"`cov` must be a square matrix, got shape {cov.shape}.")
    message = "`cov` must be finite, symmetric and positive definite."
    require(lambda c: np.isfinite(c).all() and (np.diagonal(c) > 0).all(), message, cov)
    std = cov.diagonal() ** 0.5
    correlation = cov / std / std[:, None]
    require(lambda c: np.abs(c - c.T) < 1e-5, message, correlation)
    try:
        return std, (jnp if is_traced(cov) else np).linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(message) from None


class LogNormal(Family):
    """`exp(X)` for `X ~ Normal(mean, std)`: the parameters are those of the logarithm."""

    mean: Array
    std: Array
    lowest: ClassVar[float | None] = 0.0

    def __init__(self, mean: Any = 0.0, std: Any = 1.0) -> None:
        super().__init__(**parameters(("std",), mean=mean, std=std))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._from_normal(normal_score(lower, upper))

    def _from_normal(self, z: Array) -> Array:
        return jnp.exp(self.mean + self.std * z)

    def _to_normal(self, x: Array) -> Array:
        return (jnp.log(x) - self.mean) / self.std

    def _log_density(self, x: Array) -> Array:
        safe = jnp.where(x == 0, 1, x)
        log_density = -0.5 * self._to_normal(safe) ** 2 - jnp.log(safe) - jnp.log(self.std)
        return jnp.where(x == 0, -jnp.inf, log_density - LOG_ROOT_2PI)


class TruncatedNormal(Family):
    """`Normal(mean, std)` given that it lies between `low` and `high`, which may be infinite."""

    mean: Array
    std: Array
    low: Array
    high: Array
    lowest: ClassVar[float | None] = None
    edges: ClassVar[tuple[str, ...]] = ("low", "high")

    def __init__(
        self, mean: Any = 0.0, std: Any = 1.0, low: Any = -np.inf, high: Any = np.inf
    ) -> None:
        super().__init__(**parameters(("std",), self.edges, mean=mean, std=std, low=low, high=high))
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
        return jnp.where(start > self.mean, above_start - above_end, below_end - below_start)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        mass = self._mass(self.low, self.high)
        below, above = (
            self._outer(self.low)[0] + lower * mass,
            self._outer(self.high)[1] + upper * mass,
        )
        return jnp.clip(self.mean + self.std * normal_score(below, above), self.low, self.high)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        mass = self._mass(self.low, self.high)
        return self._mass(self.low, x) / mass, self._mass(x, self.high) / mass

    def _log_density(self, x: Array) -> Array:
        constant = jnp.log(self.std * self._mass(self.low, self.high)) + LOG_ROOT_2PI
        return -0.5 * ((x - self.mean) / self.std) ** 2 - constant

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high
