"""The proposal that an automatic estimator learned, in the user's coordinates."""

import jax.numpy as jnp
from jax import Array

from jnis.automatic.proposals.base import Proposal
from jnis.core.compiling import compiled
from jnis.core.types import Support
from jnis.distributions.base import Distribution


class AdaptedProposal(Distribution):
    """`base`, with its scores drawn from `choice` and not from N(0, I)."""

    base: Distribution
    choice: Proposal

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
        if self.base._has("jumps") and self.base._has("atoms"):
            raise TypeError("A proposal for discrete inputs has no density in their coordinates.")
        found = self.base._with_scores(x.reshape(-1, self.dim), lambda z: self.choice.log_prob(z.T))
        return found.reshape(x.shape[:-1])

    def _support(self) -> Support:
        return self.base._support()

    def _covers(self, other: Distribution | None) -> bool:
        return self.base._covers(other)

    def __repr__(self) -> str:
        return f"AdaptedProposal(base={self.base})"
