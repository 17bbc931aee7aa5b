"""Fit normals to weighted points, keeping only what the points can tell from N(0, I)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.normals import Frames, NormalMixture
from jnis.numerics import dot, settle
from jnis.polygon.low_rank import log_blend
from jnis.pytree import take
from jnis.weights import effective_size


def shrunk(deviation: Array, noise: Array) -> Array:
    """The non-negative garrote: 0 within the noise, and hardly changed far outside it."""
    return jnp.where(deviation**2 > noise, deviation - noise / deviation, 0)


def screened(mean: Array, cov: Array, ess: Array) -> Frames:
    """Frames for a stack of moments, with what lies within their sampling noise removed.

    Means and variances go back to 0 and 1, and the correlation matrix's eigenvalues inside the
    Marchenko-Pastur band are levelled. The root is symmetric, so an axis that does not matter stays
    a coordinate axis.
    """
    dim, eps = mean.shape[-1], np.finfo(mean.dtype).eps
    ess = jnp.maximum(ess, 1)[:, None]
    variance = jnp.maximum(jnp.diagonal(cov, axis1=1, axis2=2), (30 * eps) ** 2)
    unit = settle(lax.rsqrt(variance))
    values, vectors = jnp.linalg.eigh(cov * unit[:, None] * unit[..., None], symmetrize_input=False)
    band = 1.15 * jnp.sqrt((dim - 1) / ess)
    bulk = jnp.abs(jnp.sqrt(jnp.maximum(values, 0)) - 1) < band
    level = (values * bulk).sum(-1, keepdims=True) / jnp.maximum(bulk.sum(-1, keepdims=True), 1)
    lengths = settle(jnp.sqrt(jnp.maximum(jnp.where(bulk, level, values), 30 * eps)))
    strictness = 2 * math.log(max(dim / 8, 1))
    std = settle(jnp.exp(shrunk(jnp.log(variance), 2 * strictness / ess) / 2))
    return Frames(
        shrunk(mean, strictness * variance / ess),
        dot(vectors * lengths[:, None], vectors.mT) * std[..., None],
        dot(vectors / lengths[:, None], vectors.mT) / std[:, None],
        jnp.log(lengths * std).sum(-1),
    )


def responsibilities(mixture: NormalMixture, z: Array) -> Array:
    """Each component's share of the density at each point, `(R, m)`."""
    return log_blend(mixture.log_terms(mixture.frames.whiten(z)), mixture.weights)[1]


def em_step(mixture: NormalMixture, z: Array, weights: Array, zoom: Array) -> NormalMixture:
    """One step of EM. The last component is the fit to all points, and has no weight.

    A component with few points stays near its old shape, scaled by the variance ratio `zoom`.
    """
    frames, count = mixture.frames, len(mixture.weights)
    shares = responsibilities(mixture, z)
    mass = settle(jnp.where(np.arange(count)[:, None] == count - 1, 1, shares) * weights)
    total, ess = mass.sum(1), effective_size(mass)
    alive = total > 1e-12
    mass /= jnp.where(alive, total, 1)[:, None]
    mean = jnp.where(alive[:, None], dot(mass, z.T), frames.mean)
    centred = settle((z - mean[..., None]) * jnp.sqrt(mass)[:, None])
    trust = (jnp.maximum(ess - 1, 0) / (ess + min(len(z), 12) + 1))[:, None, None]
    cov = trust * dot(centred, centred.mT) + (1 - trust) * zoom * frames.covariance()
    total = jnp.where(np.arange(count) == count - 1, 0, total + 1e-12)
    return NormalMixture(screened(mean, cov, ess), total / total.sum())


def reseeded(mixture: NormalMixture, z: Array, weights: Array, fresh: Array) -> NormalMixture:
    """Move components to where they are needed.

    When `fresh`, all go to points spread through the weights. Later the lightest goes to the
    heaviest point, if that stands out: it may be the first sight of a mode.
    """
    count, dim = len(mixture.weights) - 1, len(z)
    slot = np.arange(count + 1)
    heaviest = jnp.argmax(weights)
    _, spread = lax.top_k(
        jnp.log(weights).astype(np.float32) + _gumbel_noise(len(weights)), count + 1
    )
    chosen = jnp.where(fresh & (weights[spread] > 0), spread, heaviest)
    lightest = jnp.argmin(mixture.weights[:-1])
    stands_out = weights[heaviest] > 0.5 * mixture.weights[lightest]
    moved = (slot < count) & (fresh | (stands_out & (slot == lightest)))
    owner = jnp.argmax(responsibilities(mixture, z[:, heaviest, None])[:, 0])
    frames = take(mixture.frames, jnp.where(moved, owner, slot))
    frames = frames.widened(jnp.where(moved, jnp.where(fresh, count, 2) ** (-0.5 / dim), 1))
    frames = frames.replace(mean=jnp.where(moved[:, None], z[:, chosen].T, frames.mean))
    share = jnp.where(fresh, 1 / count, 0.2 / count)
    return NormalMixture(frames, jnp.where(moved, share, mixture.weights))


def _gumbel_noise(count: int) -> np.ndarray:
    """Added to log weights, it makes the largest a sample without replacement. The points are
    random already, so it can be a constant."""
    return np.random.default_rng(0).gumbel(size=count).astype(np.float32)
