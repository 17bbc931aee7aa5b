"""The proposals that only files of format 1 hold."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.proposals.base import Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.core.numerics import normal_score, with_first_row
from jnis.core.pytree import Node, take
from jnis.distributions.box import Box
from jnis.distributions.mixture import pick
from jnis.polygon.lbfp import LBFP
from jnis.storage.retired.choices import Defended, Plain, Polynomial
from jnis.storage.retired.polygons import FramedPolygon, Radial, log_blend


class BentFrames(Frame):
    """A frame whose first axis is measured from a paraboloid over the others."""

    lean: Array  # (d,), 0 on the first axis
    bend: Array  # (d,), likewise

    def _sag(self, y: Array) -> Array:
        sag = ((self.lean[:, None] + self.bend[:, None] * y) * y).sum(0) - self.bend.sum()
        return with_first_row(sag, jnp.zeros_like(y))

    def whiten(self, z: Array) -> Array:
        y = super().whiten(z)
        return y - self._sag(y)

    def place(self, y: Array) -> Array:
        return super().place(y + self._sag(y))


class FullGrid(Node):
    """An `LBFP` on the unit cube that takes its points as columns."""

    polygon: LBFP

    def draw(self, u: Array) -> Array:
        """Points from uniforms."""
        return self.polygon.transform(u.T).T

    def log_prob(self, v: Array) -> Array:
        """The log density."""
        return self.polygon.log_prob(v.T)


class Modes(Proposal):
    """A mixture of polygons, each in its own frame."""

    polygons: FramedPolygon  # a stack
    weights: Array

    def _draw_one(self, index: int, u: Array) -> Array:
        return take(self.polygons, index).draw(u)

    def _log_terms(self, z: Array) -> Array:
        return lax.map(lambda own: own.log_prob(z), self.polygons)

    def draw(self, u: Array) -> Array:
        index, rest = pick(self.weights, u[0])
        u = with_first_row(rest, u)
        return lax.fori_loop(
            0,
            len(self.weights),
            lambda r, z: jnp.where(index == r, self._draw_one(r, u), z),
            jnp.zeros_like(u),
        )

    def log_prob(self, z: Array) -> Array:
        return log_blend(jnp.where(self.weights[:, None] > 0, self._log_terms(z), 0), self.weights)[
            0
        ]


class NormalMixture(Modes):
    """N(0, I) in each of the frames that stand in place of polygons."""

    def _draw_one(self, index: int, u: Array) -> Array:
        return take(self.polygons, index).place(normal_score(u, 1 - u))

    def _log_terms(self, z: Array) -> Array:
        frames: Any = self.polygons
        return lax.map(lambda frame: frame.log_prob(z), frames)


def _choice(kinds: tuple[Any, ...], shares: Array, index: Array) -> Proposal:
    """From stacks of candidates, of which one is chosen."""
    members: list[Any] = []
    for kind in kinds:
        leaves = jax.tree.leaves(kind)
        members += [take(kind, i) for i in range(len(leaves[0]))] if leaves else [kind]
    chosen, share = members[int(index)], shares[int(index)]
    return Defended(chosen, share) if share else chosen


def _radial(log_radius: FramedPolygon) -> Radial:
    """About the origin. The dimension was not stored, and one 0 stands for every axis."""
    return Radial(np.zeros_like(log_radius.frame.mean), log_radius)


# By the names that format 1 stored: from its fields to today's object.
MIGRATIONS: dict[str, Callable[..., Any]] = {
    "Box": Box,
    "Choice": _choice,
    "NormalMixture": lambda frames, weights: NormalMixture(frames, weights),
    "Radial": _radial,
    "Standard": lambda placeholder: Plain(),
    "Surrogate": lambda placeholder, cores: Polynomial(cores),
}
