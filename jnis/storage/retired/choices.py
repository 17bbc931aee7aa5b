"""Plain scores, a share of them, and one of several proposals."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.proposals.base import Proposal
from jnis.core.numerics import log_standard_normal, normal_score, settle, with_first_row


class Plain(Proposal):
    """N(0, I): the user's own distribution."""

    def draw(self, u: Array) -> Array:
        return normal_score(u, 1 - u)

    def log_prob(self, z: Array) -> Array:
        return log_standard_normal(z)


class Polynomial(Plain):
    """Plain scores. The `cores` of their polynomial control belonged to one integrand."""

    cores: Array


class Defended(Proposal):
    """A proposal mixed with a `share` of N(0, I), which bounds the weights."""

    inner: Proposal
    share: Array

    def draw(self, u: Array) -> Array:
        """The share is cut from the top of the first axis."""
        plain, info = u[0] > 1 - self.share, np.finfo(u.dtype)
        first = jnp.where(plain, 1 - (1 - u[0]) / self.share, u[0] / (1 - self.share))
        u = settle(with_first_row(jnp.clip(first, info.tiny, 1 - info.epsneg), u))
        return jnp.where(plain, normal_score(u, 1 - u), self.inner.draw(u))

    def log_prob(self, z: Array) -> Array:
        main, plain = self.inner.log_prob(z), log_standard_normal(z)
        return jnp.logaddexp(main + jnp.log1p(-self.share), plain + jnp.log(self.share))


class Chosen(Proposal):
    """The member at `index`."""

    members: tuple[Proposal, ...]
    index: Array

    def draw(self, u: Array) -> Array:
        return lax.switch(self.index, [member.draw for member in self.members], u)

    def log_prob(self, z: Array) -> Array:
        return lax.switch(self.index, [member.log_prob for member in self.members], z)
