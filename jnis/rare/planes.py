"""A mixture of normals at the design points of up to a thousand half-spaces (Au and Beck)."""

import jax.numpy as jnp
from jax import Array

from jnis.automatic.proposals.base import Proposal
from jnis.core.numerics import dot, log_standard_normal, log_sum_exp, mirror, normal_score
from jnis.core.tables import lookup
from jnis.rare.choice import choose


class Planes(Proposal):
    """N(distance × direction, I) for each."""

    directions: Array  # (R, d), of length 1
    distances: Array  # (R,)
    weights: Array  # (R,), summing to 1

    def draw(self, u: Array) -> Array:
        """The first uniform moves along the direction, and the second also chooses that."""
        chooser = min(len(u) - 1, 1)
        index, rest = choose(self.weights, u[chooser:])
        u, directions = jnp.vstack([u[:chooser], rest]), lookup(self.directions, index).T
        e = normal_score(u, 1 - u)
        along = e[0] + lookup(self.distances, index)
        return mirror(directions, e.at[0].set(0)) + directions * along

    def log_ratio(self, z: Array) -> Array:
        """Of its density to that of N(0, I)."""
        distances = self.distances[:, None]
        each = distances * (dot(self.directions, z) - distances / 2)
        return log_sum_exp(each + jnp.log(self.weights)[:, None])

    def log_prob(self, z: Array) -> Array:
        return log_standard_normal(z) + self.log_ratio(z)
