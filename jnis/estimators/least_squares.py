"""Fit a log density by weighted least squares: the step of efficient importance sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.numerics import dot, settle

FULL_QUADRATIC_DIM = 16


def regress(features: Array, response: Array, weights: Array) -> Array:
    """The slopes of `response` `(m,)` on `features` `(p, m)`. The `weights` sum to 1."""
    rows = jnp.concatenate([features, jnp.where(weights > 0, response, 0)[None]])
    rows = settle((rows - dot(rows, weights)[:, None]) * jnp.sqrt(weights))
    moments = dot(rows, rows.T)
    gram = moments[:-1, :-1]
    ridge = 30 * np.finfo(gram.dtype).eps * (jnp.diagonal(gram) + 1e-6)
    factor = jax.scipy.linalg.cho_factor(gram + jnp.diag(ridge))
    return jax.scipy.linalg.cho_solve(factor, moments[:-1, -1])


def fit_normal(y: Array, log_density: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The normal whose log density best matches `log_density` at whitened points `(d, m)`.

    Returns its mean, its axes as columns, and their lengths, which at most double. With many axes
    or few points, correlations are left out.
    """
    dim, count = y.shape
    full = dim <= FULL_QUADRATIC_DIM and dim * dim <= count // 4
    first, second = np.triu_indices(dim) if full else (np.arange(dim),) * 2
    slopes = regress(jnp.concatenate([y, y[first] * y[second]]), log_density, weights)
    slopes = jnp.where(
        jnp.isfinite(slopes).all(), slopes, -0.5 * np.append(np.zeros(dim), first == second)
    )
    half = jnp.zeros((dim, dim), y.dtype).at[first, second].set(-slopes[dim:])
    precisions, axes = jnp.linalg.eigh(half + half.T)
    precisions = jnp.clip(precisions, 0.25, 1e4)
    step = jnp.clip(dot(slopes[:dim], axes) / precisions, -6, 6)
    return dot(axes, step), axes, precisions**-0.5
