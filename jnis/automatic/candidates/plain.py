"""No adaptation."""

from typing import ClassVar

from jax import Array

from jnis.automatic.candidates.base import Candidate
from jnis.numerics import log_standard_normal, normal_score


class Plain(Candidate):
    """N(0, I): the user's own distribution."""

    defended: ClassVar[bool] = False

    def draw(self, u: Array) -> Array:
        return normal_score(u, 1 - u)

    def log_prob(self, z: Array) -> Array:
        return log_standard_normal(z)
