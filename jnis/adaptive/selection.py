"""Choose a candidate by the variance that it shows between replicates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.explorer import Pool
from jnis.compiling import jit, jit_with_static
from jnis.numerics import dot
from jnis.weights import centre, relative_terms

REPLICATES = 7
_SMOOTH = 1e-5  # a trial variance that only a smooth integrand reaches


class Trial(NamedTuple):
    """What a candidate's trial round showed, relative to the size of the integrand."""

    variance: Array  # of one replicate's mean
    largest: Array  # the largest term


class Outskirts(NamedTuple):
    """The pool's points where its proposals were thinnest."""

    z: Array
    log_target: Array  # normalized
    mass: Array  # over the length of a trial's replicate


@jit_with_static(1)
def outskirts(pool: Pool, count: int) -> Outskirts:
    """A trial is too short to meet rare, large weights. These points, drawn more widely, do."""
    z, _, shares = pool.flat()
    log_weights, log_proposal = pool.log_weights.ravel(), pool.log_proposal.ravel()
    mass = shares * jnp.exp(log_weights)
    thinness = jnp.where(mass > 1e-9, -log_proposal, -jnp.inf)
    chosen = lax.top_k(thinness.astype(np.float32), count)[1]
    length = pool.z.shape[-1] / REPLICATES
    return Outskirts(z[:, chosen], (log_weights + log_proposal)[chosen], mass[chosen] / length)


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
    variance, largest = means.var(1, ddof=1).mean(), jnp.sqrt((terms**2).mean(0).max())
    # On a smooth integrand a scramble is now and then far worse than the rest, the more rarely the
    # longer it is. If no large weight is to blame, one such replicate should not decide.
    typical = jnp.median(((means - jnp.median(means, 1, keepdims=True)) ** 2).mean(0))
    variance = jnp.where(
        (largest < 10) & (variance < _SMOOTH), jnp.minimum(variance, 300 * typical), variance
    )
    # Having seen nothing is no sign of a small variance.
    return Trial(jnp.where(size.max() > 0, variance, 1e3), largest)


@jit
def best(
    trials: Trial, log_densities: Array, far: Outskirts, growth: float, rate: float, informed: Array
) -> Array:
    """The candidate of least predicted variance, in replicates `growth` times as long as a trial's.

    The trial's variance falls at the point set's `rate`. That of weights larger than any it met
    falls only as 1/n.
    """
    # Where plain points already do well the integrand is smooth. With no knots in their way they
    # go on to converge faster than through any polygon, and a somewhat higher corner is no threat.
    smooth = (np.arange(len(log_densities)) == 0) & (trials.variance < _SMOOTH) & (rate > 1)
    ratios = jnp.exp(jnp.minimum(far.log_target - log_densities, 30))
    excess = jnp.maximum(ratios - (trials.largest * jnp.where(smooth, 2, 1))[:, None], 0)
    risk = dot(excess**2 / jnp.maximum(ratios, 1e-9), far.mass)
    total = trials.variance * growth ** -(rate + 0.5 * smooth) + 0.5 * risk / growth
    return (jnp.argmin(jnp.where(jnp.isnan(total), np.inf, total)) * informed).astype(np.int32)
