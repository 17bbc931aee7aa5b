"""Positivization (Owen and Zhou): a proposal each for the positive and negative parts."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jnis.distributions.base import Distribution
from jnis.engine.integrand import Integrand
from jnis.engine.sums import Batch
from jnis.estimators.target import Problem


def draw_parts(
    problem: Problem,
    proposals: Sequence[Distribution],
    u: Array,
    control: Integrand | None = None,
    smoothing: Array | None = None,
) -> Batch:
    """Send each uniform through both proposals, and keep one part of `f - control` at each."""
    drawn = zip(*(proposal._held()._draw(u) for proposal in proposals), strict=True)
    batch = problem.weigh(*map(jnp.concatenate, drawn))
    z = batch.values if control is None else batch.values - control(batch.points)
    sign = jnp.repeat(jnp.array([1.0, -1.0]), len(u))
    if smoothing is None:
        return batch._replace(values=sign * jnp.maximum(sign * z, 0))
    return batch._replace(values=z / 2 + sign * jnp.sqrt(smoothing + z**2 / 4))
