"""Arithmetic on a pilot's values `(k, m)` and log weights `(m,)`."""

import numpy as np
from jax import Array

from jnis.arrays import xp
from jnis.numerics import log, log_sum_exp


def relative_terms(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """Values times weights, each row over its largest, and the log of that largest."""
    logs = xp.log(xp.abs(values)) + log_weights
    top = logs.max(-1, keepdims=True)
    top = xp.where(top > -xp.inf, top, 0)
    return xp.sign(values) * xp.exp(logs - top), top[..., 0]


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size along the last axis; 0 if there is no weight."""
    square = (weights**2).sum(-1)
    return weights.sum(-1) ** 2 / xp.where(square > 0, square, 1)


def centre(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """The self-normalized means, and the weights scaled to have mean 1."""
    weights, _ = relative_terms(xp.ones_like(log_weights), log_weights)
    weights /= xp.maximum(weights.mean(), np.finfo(weights.dtype).tiny)
    return (values * weights).mean(-1), weights


def joint_weights(terms: Array) -> Array:
    """Weights for the one proposal that serves all rows of `terms` best.

    That is `sqrt(Σ α_j t_j²)` (Tanadkithirun, Theorem 4.6). With `α_j = 1 / (E|t_j|)²`, every
    output counts by its relative error, and small ones are not starved.
    """
    if len(terms) == 1:
        return xp.abs(terms[0])
    size = xp.abs(terms).mean(-1, keepdims=True)
    return xp.sqrt(((terms / xp.where(size > 0, size, 1)) ** 2).sum(0))


def joint_log_weights(values: Array, log_weights: Array) -> Array:
    """The log of `joint_weights`, up to a constant, for weights too far apart for floats."""
    logs = log(xp.abs(values)) + log_weights
    if len(logs) == 1:
        return logs[0]
    sizes = log_sum_exp(logs, 1)[:, None]
    return log_sum_exp(2 * (logs - xp.where(sizes > -xp.inf, sizes, 0)), 0) / 2


def deviation_weights(values: Array, log_weights: Array) -> Array:
    """Weights for the best self-normalized proposal, `|f - I| p`, with a little of `p` added.

    Without that, it would vanish where `f = I`, and the evidence would have infinite variance.
    """
    mean, weights = centre(values, log_weights)
    best = joint_weights(relative_terms(values - mean[:, None], log_weights)[0])
    return best / xp.where(best.mean() > 0, best.mean(), 1) + 0.03 * weights


def tempered(log_weights: Array, wanted: float) -> tuple[Array, Array]:
    """Weights raised to the largest power that keeps `wanted` effective points, and that power."""
    live = log_weights > -xp.inf
    powers = np.append(0, 0.6 ** np.arange(40)[::-1]).astype(log_weights.dtype)
    below = xp.where(live, log_weights - log_weights.max(), 0)
    weights = xp.where(live, xp.exp(powers[:, None] * below), 0)
    ess = effective_size(weights)
    best = xp.maximum((ess >= xp.minimum(wanted, 0.5 * ess[0])).sum() - 1, 0)
    return weights[best] / xp.maximum(weights[best].sum(), 1), xp.asarray(powers)[best]
