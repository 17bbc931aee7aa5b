"""Distributions that other libraries have, made from our families."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import as_real
from jnis.core.numerics import normal_score
from jnis.core.types import Numbers
from jnis.distributions.base import Distribution
from jnis.distributions.family import Family
from jnis.distributions.incomplete import StudentT
from jnis.distributions.normal import Normal


class MultivariateT(Distribution):
    """Student's t in several dimensions. Given the axes before it, each is a t of its own."""

    steps: StudentT  # with one more degree of freedom on each axis
    frame: Normal  # which places the spherical t

    @classmethod
    def of(cls, df: Numbers, frame: Normal) -> Self:
        """With the location and scale matrix of `frame`."""
        return cls(StudentT(as_real(df, "df") + np.arange(frame.dim)), frame)

    @property
    def dim(self) -> int:
        return self.frame.dim

    def _transform(self, u: Array) -> Array:
        return self._from_normal(normal_score(u, 1 - u))

    def _from_normal(self, z: Array) -> Array:
        t, df = self.steps._from_normal(z), self.steps.df
        growth = jnp.hypot(1, t / df**0.5)
        scales = jnp.cumprod(growth, -1) / growth * (df[0] / df) ** 0.5
        return self.frame._from_normal(t * scales)

    def _steps(self, x: Array) -> tuple[Array, Array]:
        y, df = self.frame._to_normal(x), self.steps.df
        before = jnp.cumsum(jnp.roll(y * y, 1, -1).at[..., 0].set(df[0]), -1)
        scales = jnp.sqrt(before / df)
        return y / scales, scales

    def _to_normal(self, x: Array) -> Array:
        return self.steps._to_normal(self._steps(x)[0])

    def _log_prob(self, x: Array) -> Array:
        (t, scales), factor = self._steps(x), self.frame.factor
        units = self.frame.std * (1 if factor is None else jnp.diagonal(factor))
        return self.steps._log_prob(t) - jnp.log(scales * units).sum(-1)

    def _spreads(self) -> Array:
        return self.frame.std

    def _blurred(self, z: Array) -> Array:
        return self.steps._blurred(z)

    def _covers(self, other: Distribution | None) -> bool:
        return True


class Folded(Family):
    """`abs(X)`, for X from a family that is symmetric about 0."""

    base: Family
    lowest: ClassVar[float | None] = 0.0

    @property
    def dim(self) -> int:
        return self.base.dim

    def _is_near(self, lower: Array) -> Array:
        """Where the density is flat to within what subtracting from a half would lose."""
        return lower < np.finfo(lower.dtype).eps ** (1 / 3)

    def _height(self, like: Array) -> Array:
        return jnp.exp(self._log_density(jnp.zeros_like(like)))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        far = self.base._quantile(1 - upper / 2, upper / 2)
        return jnp.where(self._is_near(lower), lower / self._height(lower), far)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        upper = jax.scipy.special.erfc(self.base._to_normal(x) / 2**0.5)
        return jnp.where(self._is_near(1 - upper), x * self._height(x), 1 - upper), upper

    def _log_density(self, x: Array) -> Array:
        return self.base._log_density(x) + np.log(2).item()
