"""A distribution moved and stretched."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jnis.core.types import (
    Support,
)
from jnis.distributions.base import Distribution
from jnis.distributions.ends import interior


class Affine(Distribution):
    """`shift + factor * X` for X from `base`, with positive factors."""

    base: Distribution
    shift: Array
    factor: Array
    positive: ClassVar[tuple[str, ...]] = ("factor",)

    @property
    def dim(self) -> int:
        return self.base.dim

    def _place(self, x: Array) -> Array:
        return interior(self.shift + self.factor * x, self._support())

    def _undo(self, x: Array) -> Array:
        return (x - self.shift) / self.factor

    def _transform(self, u: Array) -> Array:
        return self._place(self.base._transform(u))

    def _log_prob(self, x: Array) -> Array:
        return self.base._log_prob(self._undo(x)) - jnp.log(self.factor).sum()

    def _draw(self, u: Array) -> tuple[Array, Array]:
        x, log_density = self.base._draw(u)
        return self._place(x), log_density - jnp.log(self.factor).sum()

    def _support(self) -> Support:
        low, high = (self.shift + self.factor * end for end in self.base._support())
        return low, high

    def _covers(self, other: Distribution | None) -> bool:
        return self.base._covers(None)

    def _held(self) -> Self:
        return (
            lax.stop_gradient(self) if self._covers(None) else self.replace(base=self.base._held())
        )

    def _from_normal(self, z: Array) -> Array:
        return self._place(self.base._from_normal(z))

    def _to_normal(self, x: Array) -> Array:
        return self.base._to_normal(self._undo(x))

    def _blurred(self, z: Array) -> Array:
        return self.base._blurred(z)

    def _reweighted(self, x: Array, log_ratio: Callable[[Array], Array]) -> Array:
        return self.base._reweighted(self._undo(x), log_ratio) - jnp.log(self.factor).sum()
