"""Gradients in the parameters of the times, from the score of the overflowing periods."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.types import (
    PyTree,
)
from jnis.core.weights import relative_terms
from jnis.distributions.base import Distribution
from jnis.engine.sums import Batch
from jnis.queueing.clocks import HIGHEST, LOWEST
from jnis.queueing.periods import simulate

_REFINEMENT = 16  # the score is interpolated between this many nodes to each knot


def log_density_table(time: Distribution, knots: int) -> Array:
    """The log density where `simulate` counts draws. The times themselves carry no gradient."""
    z = LOWEST + (HIGHEST - LOWEST) / (knots - 1) * np.arange(knots * _REFINEMENT) / _REFINEMENT
    return time._log_prob(lax.stop_gradient(time)._from_normal(jnp.asarray(z)[:, None]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def path_score(servers: int, tables: Array, batch: Batch, *run: Any) -> Array:
    """0, whose derivative is the mean score of the paths in `batch`, weighted as in its estimate.

    `run` holds the key, clocks, level and limit that gave `batch`. Reverse mode cannot go through
    the simulation's loop, so the derivative runs it again and counts the draws.
    """
    return jnp.zeros((), tables.dtype)


@path_score.defjvp
def _path_score_jvp(servers: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    tables, batch, key, clocks, level, limit = lax.stop_gradient(primals)
    weights = relative_terms(batch.values[0], batch.log_weights)[0]
    weights /= jnp.maximum(weights.sum(), 1)
    counts = simulate(key, clocks, level, servers, len(weights), limit, weights, _REFINEMENT)[2]
    counts = counts.sum(1)
    return jnp.zeros((), tables.dtype), (counts * jnp.where(counts != 0, tangents[0], 0)).sum()
