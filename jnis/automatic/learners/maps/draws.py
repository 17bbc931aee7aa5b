"""Posterior draws that the user already has: where the pilot starts, and a check on its result.

The estimate never rests on them, so their autocorrelation does not enter its error bar.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import Evaluated, Evaluator, in_use
from jnis.automatic.proposals.base import Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.core.compiling import step
from jnis.core.numerics import dot, total
from jnis.core.pytree import stacked
from jnis.engine.estimate import Estimate
from jnis.engine.status import Status
from jnis.functions.integrand import Layout

# A user's draws disagree with the result if a mean is this many deviations off, beyond their noise.
DRAWS_SHIFT = 0.3
# They also do if this share of them lies beyond the proposal's reach.
DRAWS_MISSED = 0.05


class DrawsCheck(NamedTuple):
    """What some of the draws say of the posterior."""

    z: Array  # (d, m)
    heights: Array  # their log density
    used: Array
    means: Array  # of the outputs


@step(once=True)
def frame_of(z: Array) -> Frame:
    """A stack of one frame, with the moments of draws `(d, m)`. Correlations are shrunk."""
    (dim, count), mean = z.shape, z.mean(1)
    moments = dot(z - mean[:, None], (z - mean[:, None]).T) / count
    shrinkage = dim / (dim + count)
    root = lax.linalg.cholesky(
        (1 - shrinkage) * moments + shrinkage * jnp.diag(jnp.diagonal(moments))
    )
    eye = np.eye(dim, dtype=z.dtype)
    inverse = lax.linalg.triangular_solve(root, eye, left_side=True, lower=True)
    return stacked(Frame(mean, root, inverse, total(jnp.log(jnp.diagonal(root)))))


@step(once=True)
def _summarized(z: Array, seen: Evaluated, size: Array) -> DrawsCheck:
    used = in_use(size, z.shape[1], 1)
    heights = seen.log_likelihood + seen.placed.log_density
    return DrawsCheck(z, heights, used, total(jnp.where(used, seen.values, 0)) / size)


def evaluated(evaluator: Evaluator, z: Array, size: int) -> DrawsCheck:
    """Of the first `size` draws."""
    return _summarized(z, evaluator.evaluate(z, size, 1), np.int32(size))


def checked(estimate: Estimate, draws: DrawsCheck, proposal: Proposal, layout: Layout) -> Estimate:
    """Flagged if the draws have other means. Their share beyond the proposal's reach is missing
    from the evidence, and so enters its error bar, or raises the flag too."""
    count = total(draws.used.astype(draws.means.dtype))
    assert estimate.log_evidence is not None
    log_weights = draws.heights - proposal.log_prob(draws.z) - estimate.log_evidence
    unseen = draws.used & ~(abs(log_weights) < np.inf) | draws.used & (
        log_weights > jnp.log(estimate.n_evals.astype(count.dtype))
    )
    value, stderr, std = map(layout.flatten, (estimate.value, estimate.stderr, estimate.std))
    allowed = DRAWS_SHIFT * std + 5 * (stderr + std / jnp.sqrt(count))
    apart = abs(draws.means - value) > allowed + 1e3 * np.finfo(value.dtype).eps * abs(value)
    missed = total(unseen.astype(count.dtype)) / count
    assert estimate.log_evidence_stderr is not None
    estimate = estimate.replace(log_evidence_stderr=jnp.hypot(estimate.log_evidence_stderr, missed))
    return estimate.flagged(apart.any() | (missed > DRAWS_MISSED), Status.DRAWS_DISAGREE)
