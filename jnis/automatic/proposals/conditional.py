"""A proposal for hundreds of parameters: a few leaders, and the others nearly normal given those.

    leaders θ ~ a triangular map,    followers = shift(θ) + mixing @ (exp(stretch(θ)) skewed(e)),

with standard normal e. In a hierarchical model the leaders are its scales and means.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluated, Evaluator
from jnis.automatic.proposals.base import Drawn, Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps
from jnis.core.compiling import step
from jnis.core.control import whole
from jnis.core.numerics import dot, log, log_standard_normal, normal_score, total
from jnis.core.tables import lookup
from jnis.core.types import (
    Count,
)
from jnis.engine.sums import Batch

# NaN is excused where the leaders' fitted log density is this far below their usual one: if it
# meets less than this share of the points, and so can hide little mass; and otherwise.
RARE_FAULTS = 0.005
REMOTE_LEADERS = (0.0, 6.0)
# These define stored proposals, and so are part of the file format.
LEADERS = 8
_DEGREES = (6, 5, 4, 3)  # how many leaders enter the products of two, three and more
_SOFT = 3.0  # in deviations: beyond this the products level off
_KNEE = 2.0  # of the skew
_MOST_STRETCH = 6.0
_POWERS = np.array(
    [
        np.bincount(chosen, minlength=LEADERS)
        for degree, count in enumerate(_DEGREES, 2)
        for chosen in itertools.combinations_with_replacement(range(count), degree)
    ]
)
FEATURES = 1 + LEADERS + len(_POWERS)


def features(y: Array) -> Array:
    """Of standardized leaders `(l, m)`: 1, themselves, and bounded products of the first few."""
    near = y / jnp.sqrt(1 + (y / _SOFT) ** 2)
    powers = jnp.stack([near**power for power in range(_POWERS.max() + 1)], 1)
    products = powers[np.arange(LEADERS), _POWERS].prod(1)
    return jnp.vstack([jnp.ones_like(y[:1]), y, products])


def skewed(e: Array, skews: Array) -> tuple[Array, Array, Array]:
    """A map of the line whose slope goes from `1 - skew` to `1 + skew`, and two derivatives."""
    root, skews = jnp.sqrt(_KNEE**2 + e * e), skews[:, None]
    return e + skews * (root - _KNEE), 1 + skews * e / root, skews * _KNEE**2 / root**3


def _unskewed(t: Array, skews: Array) -> Array:
    skews = skews[:, None]
    t = t + skews * _KNEE
    return (t - skews * jnp.sqrt(t * t + _KNEE**2 * (1 - skews**2))) / (1 - skews**2)


class Parts(NamedTuple):
    """A draw, as its fit needs it."""

    leaders: Drawn
    features: Array  # (F, m)
    e: Array  # (f, m)
    scales: Array  # (f, m)
    remoteness: Array  # how far the leaders' fitted log density is below their usual one


@step(0)
def _with_remote(rows: int, seen: Evaluated, remoteness: Array, size: Array) -> Evaluated:
    rare = total(1.0 * ~(seen.log_likelihood < np.inf)) < RARE_FAULTS * rows * size
    remote = remoteness > jnp.where(rare, *REMOTE_LEADERS)
    return seen._replace(placed=seen.placed._replace(quiet=remote))


def weighed(
    evaluator: Evaluator, seen: Evaluated, drawn: Drawn, parts: Parts, size: Count, rows: int
) -> Batch:
    """The points with their weights. With remote leaders the followers may be anywhere, and so NaN
    is no fault there."""
    seen = _with_remote(rows, seen, parts.remoteness, whole(size))
    return evaluator.weigh(seen, drawn.log_proposal, size, rows)._replace(controls=drawn.control)


class Conditional(Proposal):
    """With f followers and F features."""

    order: Array  # (d,): the axes, leaders first
    leaders: Maps
    standard: Frame  # makes the leaders the inputs of the features
    shift: Array  # (f, F)
    stretch: Array  # (f, F)
    skews: Array  # (f,), within (-1, 1)
    mixing: Frame  # with a mean of 0

    def _given(self, leaders: Array) -> tuple[Array, Array, Array]:
        own = features(self.standard.whiten(leaders))
        stretch = jnp.clip(dot(self.stretch, own), -_MOST_STRETCH, _MOST_STRETCH)
        return own, dot(self.shift, own), stretch

    def _log_followers(self, e: Array, stretch: Array) -> Array:
        log_slopes = total(stretch + log(skewed(e, self.skews)[1]), 0)
        return log_standard_normal(e) - log_slopes - self.mixing.log_det

    @step()
    def in_parts(self, u: Array) -> tuple[Drawn, Parts]:
        """Points from uniforms `(d, m)`."""
        leaders, e = self.leaders.ask(u[:LEADERS]), normal_score(u[LEADERS:], 1 - u[LEADERS:])
        own, shift, stretch = self._given(leaders.z)
        scales = jnp.exp(stretch)
        followers = shift + self.mixing.place(scales * skewed(e, self.skews)[0])
        z = lookup(jnp.vstack([leaders.z, followers]), jnp.argsort(self.order))
        log_proposal = leaders.log_proposal + self._log_followers(e, stretch)
        assert leaders.log_maps is not None
        remoteness = leaders.log_proposal.mean() - leaders.log_maps[1]
        return Drawn(z, log_proposal, leaders.control), Parts(leaders, own, e, scales, remoteness)

    def sample(self, evaluator: Evaluator, u: Array, size: Count, rows: int, group: int) -> Batch:
        drawn, parts = self.in_parts(u)
        return weighed(
            evaluator, evaluator.evaluate(drawn.z, size, rows, group), drawn, parts, size, rows
        )

    def ask(self, u: Array, controls: int = 1) -> Drawn:
        return self.in_parts(u)[0]

    def draw(self, u: Array) -> Array:
        return self.ask(u).z

    def log_prob(self, z: Array) -> Array:
        z = lookup(z, self.order)
        _, shift, stretch = self._given(z[:LEADERS])
        e = _unskewed(self.mixing.whiten(z[LEADERS:] - shift) * jnp.exp(-stretch), self.skews)
        return self.leaders.log_prob(z[:LEADERS]) + self._log_followers(e, stretch)
