"""A frame that follows one mode's boundary, from a quadratic model of `g` near it."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.clusters import screened, shrunk
from jnis.adaptive.normals import Frames
from jnis.estimators.least_squares import regress
from jnis.numerics import dot, settle
from jnis.pytree import take
from jnis.rare.shapes import BentFrames
from jnis.weights import effective_size

_CURVED_AXES = 6
_PASSES = 6


def _fit(features: Array, margin: Array, near: Array) -> tuple[Array, Array, Array]:
    """Slopes of `g` on `features`, residuals, and a slope's variance for a unit feature."""
    slopes = regress(features, margin, near)
    residual = jnp.where(near > 0, margin, 0) - dot(slopes, features)
    residual -= dot(residual, near)
    return (
        slopes,
        residual,
        dot(residual**2, near) / jnp.maximum(effective_size(near) - len(features), 1),
    )


def _largest(sizes: Array, count: int) -> Array:
    return lax.top_k(sizes.astype(np.float32), count)[1]


def _quadratic_model(y: Array, margin: Array, near: Array) -> tuple[Array, Array, Array]:
    """`g ≈ slope · y + y' curvature y` with a curvature of low rank, and the slope's variance.

    Each pass fits the curvature within a few axes, then turns those towards the residual's
    principal Hessian directions.
    """
    dim = len(y)
    rank = min(dim, _CURVED_AXES)
    first, second = np.triu_indices(rank)

    def improve(axes: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        t = settle(dot(axes.T, y))
        slopes, residual, noise = _fit(jnp.concatenate([y, t[first] * t[second]]), margin, near)
        half = jnp.zeros((rank, rank)).at[first, second].set(shrunk(slopes[dim:], 4 * noise) / 2)
        curvature = dot(axes, dot(half + half.T, axes.T))
        values, vectors = jnp.linalg.eigh(curvature + dot(y * (near * residual), y.T) / 2)
        return vectors[:, _largest(abs(values), rank)], (slopes[:dim], curvature, noise)

    passes = 1 if rank == dim else _PASSES
    return take(lax.scan(improve, jnp.eye(dim, rank), length=passes)[1], -1)


def boundary_frame(z: Array, weights: Array, margin: Array, near: Array) -> BentFrames:
    """The first axis crosses the boundary, and the next are those along which it curves.

    `weights` are the mode's, and `near` weighs the points close to its boundary, on either side.
    """
    dim, ess, mean = len(z), effective_size(weights), dot(z, weights)
    centred = settle(z - mean[:, None])
    slope, curvature, noise = _quadratic_model(centred, margin, near)
    # Take the direction from g's slope or from the mode's centre, whichever is known better.
    steepness = dot(slope, slope)
    sharper = (noise / steepness < 1 / (ess * dot(mean, mean))) & (dot(slope, mean) < 0)
    direction = jnp.where(sharper, -slope, mean + 1e-9)
    first = np.arange(dim) == 0
    mirror = direction / jnp.linalg.norm(direction) + jnp.where(direction[0] < 0, -1, 1) * first
    axes = settle(np.eye(dim, dtype=z.dtype) - 2 * mirror[:, None] * mirror / dot(mirror, mirror))
    cov = dot(centred * weights, centred.T)
    if dim > 1:
        across = axes[:, 1:]
        spread = screened(jnp.zeros((1, dim - 1)), dot(across.T, dot(cov, across))[None], ess[None])
        bending = jnp.where(sharper, dot(across.T, dot(curvature, across)) * steepness**-0.5, 0)
        values, vectors = jnp.linalg.eigh(spread.covariance()[0] - 300 * bending)
        order = _largest(abs(values - 1), dim - 1)
        axes = jnp.concatenate([axes[:, :1], dot(across, vectors[:, order])], 1)
    strictness = 2 * math.log(2 * dim) + 2
    variances = jnp.maximum((dot(cov, axes) * axes).sum(0), 1e-12)
    centre = shrunk(dot(mean, axes), strictness * variances / ess * ~first)
    # An axis that g does not curve along was picked from among all directions, and is noisier.
    straight = abs((dot(curvature, axes) * axes).sum(0)) < 0.01 * steepness**0.5
    log_variances = shrunk(
        jnp.log(variances), (2 * strictness + 12 * max(dim - 8, 0) * straight) / ess
    )
    # Erring on the wide side keeps the weights' variance finite.
    log_lengths = jnp.where(first, 0, log_variances * jnp.where(log_variances < 0, 0.38, 0.62))
    lengths = jnp.exp(log_lengths)
    flat = Frames(dot(axes, centre), axes * lengths, (axes / lengths).T, log_lengths.sum())

    y = settle(flat.whiten(z))
    curved = min(dim, _CURVED_AXES + 1)
    slopes, _, noise = _fit(jnp.concatenate([y, y[:curved] ** 2]), margin, near)
    tilts = (
        jnp.pad(-shrunk(slopes, strictness * noise), (0, dim - curved)).reshape(2, dim) / slopes[0]
    )
    trusted = ~first & (slopes[0] ** 2 > 400 * noise) & jnp.isfinite(tilts).all()
    lean, bend = jnp.where(trusted, tilts, 0)
    return BentFrames(**vars(flat), lean=lean, bend=bend)
