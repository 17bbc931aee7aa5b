"""The proposals that only files of format 1 hold. Nothing fits them any more."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jnis.arrays import each, repeat, xp
from jnis.automatic.candidates.base import Candidate, Defended
from jnis.automatic.candidates.plain import Plain
from jnis.automatic.candidates.polynomial import Polynomial
from jnis.automatic.candidates.products import FramedPolygon
from jnis.automatic.candidates.radial import Radial
from jnis.automatic.frames import Frames
from jnis.compiling import jit
from jnis.distributions.box import Box
from jnis.distributions.mixture import pick
from jnis.numerics import normal_score, with_first_row
from jnis.polygon.lbfp import LBFP
from jnis.polygon.low_rank import log_blend
from jnis.pytree import Node, take


class BentFrames(Frames):
    """A frame whose first axis is measured from a paraboloid over the others."""

    lean: Array  # (d,), 0 on the first axis
    bend: Array  # (d,), likewise

    def _sag(self, y: Array) -> Array:
        sag = ((self.lean[:, None] + self.bend[:, None] * y) * y).sum(0) - self.bend.sum()
        return with_first_row(sag, xp.zeros_like(y))

    def whiten(self, z: Array) -> Array:
        y = super().whiten(z)
        return y - self._sag(y)

    def place(self, y: Array) -> Array:
        return super().place(y + self._sag(y))


_transform, _log_prob = jit(LBFP.transform), jit(LBFP.log_prob)


class FullGrid(Node):
    """An `LBFP` on the unit cube that takes its points as columns."""

    polygon: LBFP

    def draw(self, u: Array) -> Array:
        """Points from uniforms."""
        return xp.asarray(_transform(self.polygon, u.T)).T.astype(u.dtype)

    def log_prob(self, v: Array) -> Array:
        """The log density."""
        return xp.asarray(_log_prob(self.polygon, v.T))


class Modes(Candidate):
    """A mixture of polygons, each in its own frame."""

    polygons: FramedPolygon  # a stack
    weights: Array

    def _draw_one(self, index: int, u: Array) -> Array:
        return take(self.polygons, index).draw(u)

    def _log_terms(self, z: Array) -> Array:
        return each(lambda own: own.log_prob(z), self.polygons)

    def draw(self, u: Array) -> Array:
        index, rest = pick(self.weights, u[0])
        u = with_first_row(rest, u)
        return repeat(
            len(self.weights),
            lambda r, z: xp.where(index == r, self._draw_one(r, u), z),
            xp.zeros_like(u),
        )

    def log_prob(self, z: Array) -> Array:
        return log_blend(xp.where(self.weights[:, None] > 0, self._log_terms(z), 0), self.weights)[
            0
        ]


class NormalMixture(Modes):
    """N(0, I) in each of the frames that stand in place of polygons."""

    def _draw_one(self, index: int, u: Array) -> Array:
        return take(self.polygons, index).place(normal_score(u, 1 - u))

    def _log_terms(self, z: Array) -> Array:
        frames: Any = self.polygons
        return frames.log_prob(z)


def _choice(kinds: tuple[Any, ...], shares: Array, index: Array) -> Candidate:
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
