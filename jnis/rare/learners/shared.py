"""Fit a `Shared` proposal to an event from its points alone, as a count needs.

Each round matches the moments of the points below a falling level. At the level 0 they are pooled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learner import Candidate, Findings, Learner, Standing
from jnis.automatic.learners import fit, shrinkage
from jnis.automatic.ledger import Ledger
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import chosen
from jnis.automatic.settings import CLEAR, ROWS
from jnis.core import control
from jnis.core.binning import binned_by_row
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.pytree import either
from jnis.core.types import Boolean, Count
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status
from jnis.rare.crossing import Crossing
from jnis.rare.descent import length
from jnis.rare.learners.planes import PlaneFit, PlanesLearner, beyond_design_points, row_size
from jnis.rare.learners.search import found_by
from jnis.rare.levels import lowered
from jnis.rare.radial import Radial
from jnis.rare.settings import POINTS_VARIANCE
from jnis.rare.shared import KNOTS, Shared, cells

# An axis stands apart if its log variance is at least this far from the others'.
APART_SPREAD = 0.4
# The shared polygon is fitted as if this many more values lay at each knot, and showed no tilt.
PRIOR_POINTS = 2.0
# Effective failures after which the final stage gains more from an evaluation than the fit does.
ENOUGH_FAILURES = 400
_PRIOR = np.convolve(np.diff(KNOTS), [0.5, 0.5])  # the normal mass of each knot


class Moments(NamedTuple):
    """Of the points below the level."""

    axes: Array  # (2, d): of z and z²
    knots: Array  # the members' mass at each
    slopes: Array  # (2, d): covariances of z and its square with the members' sum, standardized


class SharedFit(NamedTuple):
    """The proposal, and what its rounds have shown."""

    shared: Shared
    ledger: Ledger
    level: Array
    moments: Moments
    effective: Array  # points behind those
    radial: Radial  # fitted to the newest round
    radial_wins: Array  # whether it would have done better there
    limit: Array  # of the spending
    more: Array


def _start(dim: int, ledger: Ledger, limit: Count) -> SharedFit:
    """With plain points."""
    plain, zero = Shared.plain(dim), np.zeros((), real_dtype())
    moments = Moments._make([plain.means, plain.heights, plain.means])
    rest = zero, Radial(zero, zero + 1), np.False_, control.whole(limit), np.True_
    return SharedFit._make([plain, ledger, zero + np.inf, moments, *rest])


def _polygon(masses: Array, count: Array) -> Array:
    """From `count` values. Where they are few it stays near the normal."""
    prior = _PRIOR.astype(masses.dtype)
    heights = (count * masses + PRIOR_POINTS) / (count * prior + PRIOR_POINTS)
    return heights / dot(heights, prior)


def _refitted(state: SharedFit, z: Array, weights: Array, level: Array) -> SharedFit:
    own, earlier = 1 / total(weights**2), state.effective * (state.level <= 0)
    effective, old = own + earlier, state.moments

    def pooled(before: Array, new: Array) -> Array:
        return new + (before - new) * earlier / effective

    powers = jnp.stack([z, z * z])
    axes = pooled(old.axes, dot(powers, weights))
    variances = jnp.maximum(axes[1] - axes[0] ** 2, 1e-6)
    spreads = jnp.log(variances) - jnp.log(variances).mean()
    clear = float(2 * np.log(len(z)) + CLEAR) * 3 / effective
    apart = spreads**2 > jnp.maximum(clear, APART_SPREAD**2)
    members = fit.normalized((~apart).astype(z.dtype))[0]
    gaps = jnp.where(apart, 0, axes[0] - dot(members, axes[0]))
    means = jnp.where(apart, axes[0], shrinkage.shrunk(gaps, dot(members, variances) / effective))

    cell, fraction = cells(z - means[:, None])
    shares = jnp.stack([1 - fraction, fraction]) * members[:, None] * weights
    knots = binned_by_row(jnp.stack([cell, cell + 1]), shares, len(old.knots)).sum(0)
    knots = pooled(old.knots, knots)
    heights = _polygon(knots, effective * (~apart).sum())
    shared = state.shared.replace(heights=heights, apart=apart, means=jnp.stack([means, 0 * means]))

    sums = shared.sums(z)
    centre = dot(sums, weights)
    usual = jnp.stack([centre, jnp.sqrt(dot((sums - centre) ** 2, weights)) + 1e-3])
    centred = z - axes[0, :, None]
    slopes = dot(jnp.stack([centred, centred**2]), weights * (sums - centre) / usual[1])
    slopes = pooled(old.slopes, slopes)
    left = jnp.maximum(variances - slopes[0] ** 2, variances / 4)
    # An axis that is still on its way would stall the levels if it were narrowed.
    moving = (level > 0) & (means**2 > variances)
    log_scales = jnp.log(jnp.where(moving, jnp.maximum(left, 1), left)) / 2
    stretches = jnp.clip(slopes[1] / (2 * left), -0.5, 0.5)
    stretches *= fit.garrote(stretches, 1 / effective)
    importance = (apart * abs(spreads) + means**2).astype(np.float32)
    order = jnp.argsort(-lax.reduce_precision(importance, 8, 10))
    shared = shared.replace(
        means=jnp.stack([means, slopes[0] * apart]),
        log_scales=jnp.stack([log_scales, stretches]) * apart,
        usual=usual,
        uniforms=jnp.argsort(order).astype(np.int32),
    )
    moments = Moments(axes, knots, slopes)
    return state._replace(shared=shared, level=level, moments=moments, effective=effective)


@step()
def _fitted(state: SharedFit, ran: Round, size: Array) -> SharedFit:
    """After a round with rows of this `size`."""
    ledger, drawn, found = ran.ledger, ran.drawn, ran.review
    level, logs = lowered(ran.seen.values.min(0), ran.log_weights, state.level)
    hit = logs > -np.inf
    weights = fit.tempered(logs, jnp.where(hit, 0, logs), total(hit.astype(logs.dtype)))[0][0]
    new = either(hit.any(), _refitted(state, drawn.z, weights, level), state)
    radial, radial_wins = Radial.beside(drawn, logs)
    done = (found.met | (new.effective > ENOUGH_FAILURES)) & (level <= 0)
    return new._replace(
        ledger=ledger,
        radial=radial,
        radial_wins=radial_wins & (level <= 0),
        more=(ledger.spent + ROWS * size <= state.limit) & ~done,
    )


@step(once=True)
def _findings(state: SharedFit) -> Findings:
    """The failures' mean stands for the design point."""
    mean = jnp.where(state.level > 0, np.nan, state.moments.axes[0])
    status = flag(state.level > 0, Status.LEVEL_NOT_REACHED)
    return Findings(status=status, design=(mean, mean / length(mean)))


@step(once=True)
def _unless_served(wanted: Array, planes: PlaneFit) -> Array:
    return wanted & ~planes.good


class SharedLearner(Learner[SharedFit]):
    """It goes on until the pilot is spent, or has seen enough failures."""

    name = "shared"
    hope = POINTS_VARIANCE

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        wanted, found = super().promising(pilot, standing), found_by(standing)
        wanted = wanted if found is None else beyond_design_points(wanted, found)[0]
        planes = standing.states.get(PlanesLearner.name)
        return wanted if planes is None else _unless_served(wanted, planes)

    def init(self, pilot: Pilot, standing: Standing) -> SharedFit:
        limit = pilot.budget.limit(control.read(standing.ledger.spent))
        return _start(pilot.evaluator.dim, standing.ledger, limit)

    def ask(self, pilot: Pilot, state: SharedFit) -> Round:
        return pilot.run(state.ledger, state.shared, row_size(pilot))

    def tell(self, pilot: Pilot, state: SharedFit, answer: Round) -> SharedFit:
        return _fitted(state, answer, np.int32(row_size(pilot)))

    def result(self, pilot: Pilot, state: SharedFit) -> Candidate:
        sampler = Crossing.of(chosen(state.radial_wins, state.radial, state.shared))
        return Candidate(sampler, state.ledger.forecast, _findings(state))
