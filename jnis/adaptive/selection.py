"""Choose a candidate by the variance that it shows between replicates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.adaptive.explorer import Pool
from jnis.adaptive.shapes import Choice
from jnis.engine.pilot import centre, relative_terms
from jnis.numerics import dot

REPLICATES = 7


class Trial(NamedTuple):
    """What a candidate's trial round showed, relative to the size of the integrand."""

    variance: Array  # of one replicate's mean
    largest: Array  # the largest term


@jax.jit
def draw(choice: Choice, index: Array, u: Array, pool: Pool) -> tuple[Array, Array, Array, Array]:
    """A candidate's trial points with their log density and control, and its density on the pool."""
    choice = choice.replace(index=index)
    z = choice.draw(u)
    log_density, control = choice.weigh(jnp.concatenate([z, pool.z.reshape(len(z), -1)], 1))
    count = u.shape[1]
    return z, log_density[:count], control[:count], log_density[count:]


def judge(values: Array, log_weights: Array, control: Array, self_normalized: bool) -> Trial:
    """Measure the estimator that the final stage would use, control variate included."""
    if self_normalized:
        values = values - centre(values, log_weights)[0][:, None]
        values = jnp.concatenate([values, jnp.ones_like(values[:1])])
    terms, _ = relative_terms(values, log_weights)
    size = jnp.abs(terms).mean(1, keepdims=True)
    terms /= jnp.where(size > 0, size, 1)
    centred = control - control.mean()
    slopes = dot(terms, centred) / ((centred**2).sum() + 1e-9)
    means = (terms - slopes[:, None] * control).reshape(len(terms), REPLICATES, -1).mean(-1)
    # An output that this candidate never saw counts as wholly wrong.
    variance = jnp.where(size[:, 0] > 0, means.var(1, ddof=1), 1e-30).mean()
    unseen = (size == 0).mean()
    return Trial(jnp.where(unseen == 1, 1e3, variance), jnp.sqrt((terms**2).mean(0).max()))


@jax.jit
def scores(trials: Trial, log_densities: Array, pool: Pool, growth: float, rate: float) -> Array:
    """Each candidate's predicted variance for replicates `growth` times as long as the trial's.

    A trial is too short to meet rare, large weights. The pool, drawn more widely, does meet them,
    and they add variance that falls only as 1/n.
    """
    _, _, shares = pool.flat()
    ratios = jnp.exp(
        jnp.minimum((pool.log_weights + pool.log_proposal).ravel() - log_densities, 30)
    )
    excess = jnp.maximum(ratios - trials.largest[:, None], 0)
    mass = shares * jnp.exp(pool.log_weights.ravel())
    risk = dot(excess**2 / jnp.maximum(ratios, 1e-9), mass) * REPLICATES / pool.z.shape[-1]
    total = trials.variance * growth**-rate + 0.5 * risk / growth
    return jnp.where(jnp.isnan(total), np.inf, total)
