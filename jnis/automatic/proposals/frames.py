"""Affine frames."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, log_standard_normal, total
from jnis.core.pytree import Node


class Frame(Node):
    """The affine map `z = mean + root @ y`, or a stack of them."""

    mean: Array  # (..., d)
    root: Array  # (..., d, d)
    inverse: Array
    log_det: Array  # (...)

    @classmethod
    def standard(cls, dim: int, *stack: int) -> "Frame":
        """The identity."""
        zeros = np.zeros((*stack, dim), real_dtype())
        eye = zeros[..., None] + np.eye(dim, dtype=zeros.dtype)
        return cls(zeros, eye, eye, np.zeros(stack, zeros.dtype))

    def whiten(self, z: Array) -> Array:
        """From points `(d, m)` to the frame's own coordinates."""
        return dot(self.inverse, z - self.mean[..., None])

    def place(self, y: Array) -> Array:
        """The inverse of `whiten`."""
        return dot(self.root, y) + self.mean[..., None]

    def log_prob(self, z: Array) -> Array:
        """The log density of `place(y)` for standard normal y."""
        return log_standard_normal(self.whiten(z)) - self.log_det[..., None]

    def moved(self, mean: Array, axes: Array, log_lengths: Array) -> "Frame":
        """Shifted to `mean`, and stretched along orthonormal `axes`, both in its own coordinates.

        The stretch is symmetric, so a coordinate that does not matter stays an axis of the frame.
        """
        both = dot(axes * jnp.exp(jnp.stack([log_lengths, -log_lengths]))[:, None], axes.T)
        root, inverse = dot(self.root, both[0]), dot(both[1], self.inverse)
        return Frame(
            self.mean + dot(self.root, mean), root, inverse, self.log_det + total(log_lengths)
        )

    def widened(self, factor: Array | float) -> "Frame":
        """With every axis stretched by `factor`."""
        log_det = self.log_det + self.mean.shape[-1] * jnp.log(factor)
        return Frame(self.mean, self.root * factor, self.inverse / factor, log_det)

    def triangular(self, rows: Array) -> "Frame":
        """The same normal, with its new `y[k]` set by `rows[:k + 1] @ y` of the old alone."""
        turn = jnp.linalg.qr(rows.T)[0]
        return self.replace(root=dot(self.root, turn), inverse=dot(turn.T, self.inverse))
