"""The shapes that a final proposal can take, in normal scores."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.normals import Frames
from jnis.compiling import jit
from jnis.numerics import (
    log,
    log_standard_normal,
    normal_score,
    normal_tails,
    settle,
    with_first_row,
)
from jnis.polygon.lbfp import LBFP
from jnis.pytree import Node, take


class FramedPolygon(Node):
    """A polygon on the unit cube, carried to normal scores and then through one frame.

    With flat heights it is exactly a normal, and beyond its outer knots its tails are normal.
    """

    frame: Frames
    polygon: Any

    def draw(self, u: Array) -> Array:
        """Points from uniforms."""
        v = self.polygon.draw(u)
        return self.frame.place(normal_score(v, 1 - v))

    def log_prob(self, z: Array) -> Array:
        """The log density."""
        v, log_normal = cube_scores(self.frame, z)
        return self.polygon.log_prob(v) + log_normal


def cube_scores(frame: Frames, z: Array) -> tuple[Array, Array]:
    """Where points lie in a frame's unit cube, and the log density of the frame's own normal."""
    y = settle(frame.whiten(z))
    return settle(normal_tails(y)[0]), log_standard_normal(y) - frame.log_det


class FullGrid(Node):
    """An `LBFP` on the unit cube that takes its points as columns."""

    polygon: LBFP

    def draw(self, u: Array) -> Array:
        """Points from uniforms."""
        return self.polygon._transform(u.T).T

    def log_prob(self, v: Array) -> Array:
        """The log density."""
        return self.polygon._log_prob(v.T)


class Choice(Node):
    """One of several candidates, over a defensive share of N(0, I).

    Which one is data, so a different winner compiles nothing.
    """

    kinds: tuple[Any, ...]  # each a stack of candidates of one shape
    shares: Array  # each candidate's defensive share
    index: Array

    def _chosen(self, method: str, argument: Array) -> Array:
        counts = np.array([len(jax.tree.leaves(kind)[0]) for kind in self.kinds], np.int32)
        kind = (self.index >= np.cumsum(counts)).sum()
        within = self.index - jnp.asarray(np.cumsum(counts) - counts)[kind]

        def branch(stack: Any) -> Any:
            return lambda argument: getattr(take(stack, within), method)(argument)

        return lax.switch(kind, [branch(stack) for stack in self.kinds], argument)

    @jit
    def draw(self, u: Array) -> Array:
        """Points from uniforms. The defensive share is cut from the top of the first axis."""
        share, info = jnp.asarray(self.shares)[self.index], np.finfo(u.dtype)
        plain = u[0] > 1 - share
        first = jnp.where(plain, 1 - (1 - u[0]) / share, u[0] / (1 - share))
        first = jnp.clip(first, info.tiny, 1 - info.epsneg)
        u = settle(with_first_row(first, u))
        return settle(jnp.where(plain, normal_score(u, 1 - u), self._chosen("draw", u)))

    @jit
    def weigh(self, z: Array) -> tuple[Array, Array]:
        """The log density, and a control of mean 0: the candidate's density over it, less 1.

        The control takes back the variance that the defensive share adds (Owen and Zhou). The
        first candidate has no such share, and may bring a control of its own.
        """
        share = jnp.asarray(self.shares)[self.index]
        main, plain = self._chosen("log_prob", z), log_standard_normal(z)
        top = jnp.where(share > 0, jnp.maximum(main, plain), main)
        main = jnp.exp(main - top)
        total = (1 - share) * main + share * jnp.exp(jnp.minimum(plain - top, 0))
        control = main / total - 1
        if hasattr(self.kinds[0], "control"):
            own = take(self.kinds[0], 0).control
            control = lax.cond(self.index == 0, own, lambda z: control, z)
        return settle(top + log(total)), control


class Standard(Node):
    """N(0, I): no adaptation."""

    placeholder: Array  # a stack needs a leaf to count

    def draw(self, u: Array) -> Array:
        """Points from uniforms."""
        return normal_score(u, 1 - u)

    def log_prob(self, z: Array) -> Array:
        """The log density."""
        return log_standard_normal(z)


def standard() -> Standard:
    """A stack of one `Standard`."""
    return Standard(np.zeros(1, np.int32))


def unadapted() -> Choice:
    """The choice of N(0, I) alone."""
    return Choice((standard(),), np.zeros(1, np.float32), np.int32(0))
