"""Affine frames, and their fit to weighted points."""

import math
from typing import Any

import numpy as np
from jax import Array

from jnis.arrays import eigh, inverse, xp
from jnis.numerics import dot, log_standard_normal, settle
from jnis.pytree import Node

_BAND = 1.15  # the Marchenko-Pastur band, with a margin for weights that are not equal
_FEW_AXES = 8  # up to here a spurious mean or variance costs less than a missed one


class Frames(Node):
    """Affine maps `z = mean + root @ y`, with any leading axes."""

    mean: Array  # (..., d)
    root: Array  # (..., d, d)
    inverse: Array
    log_det: Array  # (...)

    @classmethod
    def of(cls, mean: Array, root: Array) -> "Frames":
        """The frames with these axes, as columns."""
        return cls(mean, root, inverse(root), xp.linalg.slogdet(root)[1])

    @classmethod
    def diagonal(cls, mean: Array, std: Array) -> "Frames":
        """Frames along the coordinate axes."""
        eye = xp.eye(mean.shape[-1])
        return cls(mean, eye * std[..., None], eye / std[..., None], xp.log(std).sum(-1))

    @classmethod
    def standard(cls, dim: int) -> "Frames":
        """The identity."""
        return cls.diagonal(xp.zeros(dim), xp.ones(dim))

    def widened(self, factor: Any) -> "Frames":
        """Every axis stretched by `factor`, of shape `(...)`."""
        wide = xp.asarray(factor, self.mean.dtype)[..., None, None]
        log_det = self.log_det + self.mean.shape[-1] * xp.log(wide[..., 0, 0])
        return Frames(self.mean, self.root * wide, self.inverse / wide, log_det)

    def whiten(self, z: Array) -> Array:
        """From `(d, m)` to every frame's own coordinates, `(..., d, m)`."""
        return settle(dot(self.inverse, z - self.mean[..., None]))

    def place(self, y: Array) -> Array:
        """The inverse of `whiten`."""
        return dot(self.root, y) + self.mean[..., None]

    def log_prob(self, z: Array) -> Array:
        """The log density of `place(y)` for standard normal y, `(..., m)`."""
        return log_standard_normal(self.whiten(z)) - self.log_det[..., None]

    def std(self) -> Array:
        """The deviation of that normal on each coordinate axis."""
        return xp.sqrt((self.root**2).sum(-1))

    def is_finite(self) -> Array:
        """Whether a single frame can be used."""
        return xp.isfinite(self.mean.sum() + self.root.sum() + self.inverse.sum() + self.log_det)

    def triangular(self, order: Array) -> "Frames":
        """The same normal, with `y[k]` set by the coordinates `order[:k + 1]` alone."""
        lower = xp.linalg.qr(self.root[order].T)[1].T
        return Frames.of(self.mean, (lower * xp.sign(xp.diagonal(lower)))[xp.argsort(order)])


def shrunk(deviation: Array, noise: Any) -> Array:
    """The non-negative garrote: 0 within the noise, and hardly changed far outside it."""
    return xp.where(deviation**2 > noise, deviation - noise / deviation, 0)


def _screened(deviations: Array, noise: Array) -> Array:
    """Less their noise: few large ones are kept one by one, and many small ones as a whole."""
    count = len(deviations)
    if count <= _FEW_AXES:
        return deviations
    large = shrunk(deviations, 2 * math.log(count) * noise)
    rest = xp.where(large == 0, deviations, 0)
    # James and Stein's factor, less two standard errors of the sum of squares.
    expected = noise * (count + math.sqrt(8 * count))
    return large + rest * xp.maximum(1 - expected / xp.maximum((rest**2).sum(), 1e-30), 0)


def contrast(frame: Frames, z: Array, weights: Array, log_scale: Array) -> tuple[Array, Array]:
    """`weights` less those of the frame's normal if that leaves less noise, and whether it does.

    A density q gives a point the weight `q exp(log_scale)`.
    """
    own = frame.log_prob(z) + log_scale
    own = xp.exp(own - own.max(initial=-np.inf))
    difference = weights - own / own.sum()
    helps = (difference**2).sum() < (weights**2).sum()
    return xp.where(helps, difference, weights), helps


def refitted(frame: Frames, z: Array, weights: Array, log_scale: Array, zoom: Any = 1.0) -> Frames:
    """`frame` moved to the weighted moments of `z`, as far as they can be told from its own.

    With too few points to show a shape, the old one is kept, its variance times `zoom`.
    """
    y, dim = frame.whiten(z), len(z)
    signed, controlled = contrast(frame, z, weights, log_scale)
    noise, ess = (signed**2).sum(), 1 / (weights**2).sum()
    if dim > _FEW_AXES:
        # One heavy point would stand out from the band as an axis of its own.
        signed = xp.clip(signed, -xp.sqrt(noise / dim), xp.sqrt(noise / dim))
        signed /= xp.where(controlled, 1, signed.sum())
    mean, eye = dot(y, signed), xp.eye(dim)
    cov = controlled * eye + dot(y * signed, y.T) - mean[:, None] * mean
    trust = (ess - 1) / (ess + min(dim, _FEW_AXES) + 1)
    cov = trust * cov + (1 - trust) * zoom * eye
    least = 100 * np.finfo(cov.dtype).eps
    log_variances = xp.log(xp.maximum(xp.diagonal(cov), xp.where(controlled, 0.1, least)))
    unit = xp.exp(-log_variances / 2)
    values, vectors = eigh(cov * unit * unit[:, None])
    lengths = xp.sqrt(xp.maximum(values, xp.where(controlled, 0.1, least)))
    # An axis with a long tail has noisier correlations than the rest.
    squares = (y * unit[:, None]) ** 2
    rows = dot(squares * (squares.sum(0) - squares), signed**2)
    bulk = abs(lengths - 1) < _BAND * xp.sqrt(
        xp.maximum((dim - 1) * noise, rows.max() * (dim > _FEW_AXES))
    )
    lengths = xp.where(bulk, xp.sqrt((values * bulk).sum() / xp.maximum(bulk.sum(), 1)), lengths)
    level = xp.median(log_variances)
    std = xp.exp((level + _screened(log_variances - level, 2 * noise)) / 2)
    # The root is symmetric, so an axis that does not matter stays a coordinate axis.
    root = dot(vectors * lengths, vectors.T) * std[:, None]
    mean = _screened(mean / std, noise) * std
    return Frames.of(frame.place(mean[:, None])[:, 0], dot(frame.root, root))
