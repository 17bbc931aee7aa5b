"""The points of the last few rounds, to which proposals are fitted."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import only, xp
from jnis.automatic.triangular_fit import Weighted
from jnis.numerics import log_sum_exp
from jnis.weights import effective_size, tempered

_POINTS = 2**13  # a larger pool costs more time than its fits gain
_WINDOW = (4, 8)  # the least and most rounds kept
_ELITE = 0.1  # the share of a round that tempering keeps effective,
_LEAST_ELITE = 40  # or this many points, if that is under 40%


class Pool(NamedTuple):
    """Rounds, newest first. Points lie along the last two axes, `(window, m)`."""

    z: Array
    log_proposal: Array
    log_weights: Array  # of the target, in its own units
    values: Array  # of the first output
    weights: Array  # tempered, summing to 1 in each round
    power: Array  # (window, 1): that of the tempering
    say: Array  # (window, 1): how much each round counts

    @classmethod
    def empty(cls, dim: int, size: int) -> "Pool":
        """Before any round."""
        zeros = xp.zeros((int(np.clip(_POINTS // size, *_WINDOW)), size))
        column = zeros[:, :1]
        return cls(
            xp.zeros((dim, *zeros.shape)), zeros, zeros - np.inf, zeros, zeros, column, column
        )

    def with_round(
        self, z: Array, log_proposal: Array, log_weights: Array, values: Array
    ) -> "Pool":
        """With a new round in place of the oldest."""
        size = len(log_weights)
        weights, power = tempered(log_weights, min(max(_ELITE * size, _LEAST_ELITE), 0.4 * size))
        power = xp.maximum(power, 1e-6)[None]
        # Rounds that were tempered more are further from the target.
        old = self._replace(
            say=self.say * xp.minimum(self.power / power, 1) ** 4 * xp.where(power < 1, 0.4, 1)
        )
        new = (z, log_proposal, log_weights, values, weights, power, effective_size(weights)[None])
        pairs = zip(new, old, strict=True)
        return Pool(*(xp.concatenate([a[..., None, :], b[..., :-1, :]], -2) for a, b in pairs))

    @property
    def informed(self) -> Array:
        """Whether any point has had weight."""
        return self.say.sum() > 0

    @property
    def untempered(self) -> Array:
        """Whether the newest round's weights were used as they are."""
        return (self.power[0, 0] == 1) & (self.say[0, 0] > 0)

    def shares(self) -> Array:
        """Each point's share of the pool, `(window, m)`. Rounds with hardly any say get none."""
        say = xp.where(self.say > 1e-3 * self.say.max(), self.say, 0)
        return (
            xp.broadcast_to(say / xp.maximum(say.sum(), 1e-30), self.weights.shape)
            / self.weights.shape[1]
        )

    def flat(self, array: Array) -> Array:
        """`array` with the points that count along its last axis."""
        return only(self.shares().ravel() > 0, array.reshape(*array.shape[:-2], -1))

    def points(self) -> Weighted:
        """The points with their tempered weights."""
        shares = self.shares()
        weights = self.weights * shares * self.weights.shape[1]
        return Weighted(*map(self.flat, (self.z, weights, xp.log(shares) - self.log_proposal)))

    def log_mass(self) -> Array:
        """The log of the target's integral."""
        return log_sum_exp((self.log_weights + xp.log(self.shares())).ravel())
