"""The proposal that an automatic estimator learned, in the user's coordinates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jnis.adaptive.shapes import Choice
from jnis.compiling import compiled
from jnis.distributions.base import Distribution
from jnis.numerics import log_standard_normal


class AdaptedProposal(Distribution):
    """`base`, with its normal scores drawn from `choice` and not from N(0, I)."""

    base: Distribution
    choice: Choice

    @property
    def dim(self) -> int:
        return self.base.dim

    @compiled
    def _transform(self, u: Array) -> Array:
        info = jnp.finfo(u.dtype)
        columns = jnp.clip(u, info.eps**2, 1 - info.epsneg).reshape(-1, self.dim).T
        return self.base._from_normal(self.choice.draw(columns).T).reshape(u.shape)

    @compiled
    def _log_prob(self, x: Array) -> Array:
        def log_ratio(z: Array) -> Array:
            return self.choice.weigh(z.T)[0] - log_standard_normal(z.T)

        return self.base._reweighted(x.reshape(-1, self.dim), log_ratio).reshape(x.shape[:-1])

    def _support(self) -> tuple[Any, Any]:
        return self.base._support()

    def _covers(self, other: Distribution | None) -> bool:
        return self.base._covers(other)

    def __repr__(self) -> str:
        return f"AdaptedProposal(base={self.base})"
