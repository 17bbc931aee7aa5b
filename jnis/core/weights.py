"""Arithmetic on a pilot's values `(k, m)` and log weights `(m,)`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.numerics import log, log_sum_exp


def relative_terms(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """Values times weights, each row over its largest, and the log of that largest."""
    logs = jnp.log(jnp.abs(values)) + log_weights
    top = logs.max(-1, keepdims=True)
    top = jnp.where(top > -jnp.inf, top, 0)
    return jnp.sign(values) * jnp.exp(logs - top), top[..., 0]


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size along the last axis; 0 if there is no weight."""
    square = (weights**2).sum(-1)
    return weights.sum(-1) ** 2 / jnp.where(square > 0, square, 1)


def centre(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """The self-normalized means, and the weights scaled to have mean 1."""
    weights, _ = relative_terms(jnp.ones_like(log_weights), log_weights)
    weights /= jnp.maximum(weights.mean(), np.finfo(weights.dtype).tiny)
    return (values * weights).mean(-1), weights


def joint_weights(terms: Array) -> Array:
    """Weights for the one proposal that serves all rows of `terms` best.

    That is `sqrt(Σ α_j t_j²)` (Tanadkithirun, Theorem 4.6). With `α_j = 1 / (E|t_j|)²`, every
    output counts by its relative error, and small ones are not starved.
    """
    if len(terms) == 1:
        return jnp.abs(terms[0])
    size = jnp.abs(terms).mean(-1, keepdims=True)
    return jnp.sqrt(((terms / jnp.where(size > 0, size, 1)) ** 2).sum(0))


def joint_log_weights(values: Array, log_weights: Array) -> Array:
    """The log of `joint_weights`, up to a constant, for weights too far apart for floats."""
    logs = log(jnp.abs(values)) + log_weights
    if len(logs) == 1:
        return logs[0]
    sizes = log_sum_exp(logs, 1)[:, None]
    return log_sum_exp(2 * (logs - jnp.where(sizes > -jnp.inf, sizes, 0)), 0) / 2


def deviation_weights(values: Array, log_weights: Array) -> Array:
    """Weights for the best self-normalized proposal, `|f - I| p`, with a little of `p` added.

    Without that, it would vanish where `f = I`, and the evidence would have infinite variance.
    """
    mean, weights = centre(values, log_weights)
    best = joint_weights(relative_terms(values - mean[:, None], log_weights)[0])
    return best / jnp.where(best.mean() > 0, best.mean(), 1) + 0.03 * weights


def tempered(log_weights: Array, wanted: float) -> tuple[Array, Array]:
    """Weights raised to the largest power that keeps `wanted` effective points, and that power."""
    live = log_weights > -jnp.inf
    powers = np.append(0, 0.6 ** np.arange(40)[::-1]).astype(log_weights.dtype)
    below = jnp.where(live, log_weights - log_weights.max(), 0)
    weights = jnp.where(live, jnp.exp(powers[:, None] * below), 0)
    ess = effective_size(weights)
    best = jnp.maximum((ess >= jnp.minimum(wanted, 0.5 * ess[0])).sum() - 1, 0)
    return weights[best] / jnp.maximum(weights[best].sum(), 1), jnp.asarray(powers)[best]
