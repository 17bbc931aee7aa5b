"""A density on the distance from the origin, for events that lie in every direction."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners.fit import normalized
from jnis.automatic.proposals.base import Drawn, Proposal
from jnis.core.numerics import LOG_ROOT_2PI, dot, log, normal_score, total, with_first_row
from jnis.points.bits import mix, to_uniform
from jnis.rare.settings import LEAST_HITS

# A radial density is taken if its second moment is at most this share of the maps'.
RADIAL_ADVANTAGE = 0.7


def _log_radius(z: Array) -> Array:
    return log(total(z * z, 0) + 1e-30) / 2


class Radial(Proposal):
    """Any direction, and a logistic log radius."""

    centre: Array
    scale: Array

    @classmethod
    def fit(cls, z: Array, weights: Array) -> "Radial":
        """To points whose `weights` sum to 1. Its tails are longer than an exponential target's."""
        logs = _log_radius(z)
        centre = dot(logs, weights)
        return cls(centre, 0.8 * jnp.sqrt(dot((logs - centre) ** 2, weights)) + 1e-3)

    @classmethod
    def beside(cls, drawn: Drawn, log_weights: Array) -> tuple["Radial", Array]:
        """Fitted to a round, and whether it would have done clearly better than that round did."""
        weights = normalized(jnp.exp(log_weights - log_weights.max()))[0]
        radial, squares = cls.fit(drawn.z, weights), total(weights**2)
        ratios = jnp.where(weights > 0, jnp.exp(drawn.log_proposal - radial.log_prob(drawn.z)), 0)
        better = dot(weights**2, ratios) < RADIAL_ADVANTAGE * squares
        return radial, better & (squares < 1 / LEAST_HITS)

    def draw(self, u: Array) -> Array:
        """The radius takes the first uniform, so a hash of that gives the first of d normals."""
        words = lax.bitcast_convert_type(u[0], np.uint32).reshape(u.shape[1], -1)
        word = mix(mix(words[:, 0]) + words[:, -1])
        v = with_first_row(to_uniform(word, mix(word)), u)
        e = normal_score(v, 1 - v)
        return e * jnp.exp(self.centre + self.scale * log(u[0] / (1 - u[0])) - _log_radius(e))

    def log_prob(self, z: Array) -> Array:
        dim, logs = len(z), _log_radius(z)
        log_sphere = dim * LOG_ROOT_2PI - (dim / 2 - 1) * math.log(2) - math.lgamma(dim / 2)
        gap = abs(logs - self.centre) / self.scale
        return -gap - log(self.scale * (1 + jnp.exp(-gap)) ** 2) - dim * logs - log_sphere
