"""Mixtures of normals, in the normal scores of the user's distribution.

Throughout this package points are columns: `z` has shape `(d, m)`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.distributions.mixture import pick
from jnis.numerics import dot, log_standard_normal, normal_score, settle, with_first_row
from jnis.polygon.low_rank import log_blend
from jnis.pytree import Node
from jnis.tables import lookup


class Frames(Node):
    """Affine maps `z = mean + root @ y`, with any leading axes."""

    mean: Array  # (..., d)
    root: Array  # (..., d, d)
    inverse: Array
    log_det: Array  # (...)

    @classmethod
    def diagonal(cls, mean: Array, std: Array) -> "Frames":
        """Frames along the coordinate axes."""
        eye = np.eye(mean.shape[-1], dtype=mean.dtype)
        return cls(mean, eye * std[..., None], eye / std[..., None], jnp.log(std).sum(-1))

    def widened(self, factor: Any) -> "Frames":
        """Every axis stretched by `factor`, of shape `(...)`."""
        wide = jnp.asarray(factor, self.mean.dtype)[..., None, None]
        log_det = self.log_det + self.mean.shape[-1] * jnp.log(wide[..., 0, 0])
        return Frames(self.mean, self.root * wide, self.inverse / wide, log_det)

    def whiten(self, z: Array) -> Array:
        """From `(d, m)` to every frame's own coordinates, `(..., d, m)`."""
        offset = (self.inverse * self.mean[..., None, :]).sum(-1, keepdims=True)
        return _apply(self.inverse, z) - offset

    def place(self, y: Array) -> Array:
        """The inverse of `whiten`."""
        return _apply(self.root, y) + self.mean[..., None]

    def covariance(self) -> Array:
        """Of `place(y)` for standard normal y."""
        return dot(self.root, self.root.mT)


def _apply(matrices: Array, z: Array) -> Array:
    return dot(matrices.reshape(-1, len(z)), z).reshape(*matrices.shape[:-1], -1)


def join(*stacks: Any) -> Any:
    """Concatenate pytrees along their leading axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *stacks)


class NormalMixture(Node):
    """N(0, I) in each of R frames."""

    frames: Frames
    weights: Array  # (R,), summing to 1

    def choose(self, u: Array) -> tuple[Array, Array]:
        """Each point's component, and the uniforms left to place it within that."""
        index, rest = pick(self.weights, u[0])
        return index, with_first_row(rest, u)

    def place(self, index: Array, u: Array) -> Array:
        """Send uniforms through their components."""
        u = settle(u)
        every = self.frames.place(normal_score(u, 1 - u))
        return lookup(
            every.ravel(), index * u.size + jnp.arange(u.size, dtype=np.int32).reshape(u.shape)
        )

    def draw(self, u: Array) -> Array:
        """Points from uniforms."""
        return self.place(*self.choose(u))

    def log_terms(self, y: Array) -> Array:
        """Each component's log density `(R, m)`, from the points' whitened coordinates."""
        return log_standard_normal(y) - self.frames.log_det[:, None]

    def log_prob(self, z: Array) -> Array:
        """The log density."""
        return log_blend(self.log_terms(self.frames.whiten(z)), self.weights)[0]
