"""The learner of the product: rounds that even out the tempered weights' mass between its knots."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import in_use
from jnis.automatic.learner import Candidate, Findings, Learner, Standing
from jnis.automatic.learners import fit
from jnis.automatic.ledger import Ledger, Review, review
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.product import Product
from jnis.automatic.settings import ELITE, FITTING_NOISE, MOST_DENSE, NEEDLE_ROUNDS, ROWS
from jnis.core import control
from jnis.core.binning import binned_by_row
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.types import Boolean

# Cells of each axis, and the power that damps their move (Lepage's alpha plays the same part).
PRODUCT_CELLS = 32
PRODUCT_DAMPING = 0.7
# It leaves the budget to others once a round has this share of the misfit of those before, unless
# the weights' relative variance is below this already.
_STALLED, _EVEN = 0.85, 0.05
_SEEN = 2.5  # effective points in the first look. With fewer, a search finds the mass sooner
_WIDENING = 2.0  # with it, a first round reaches some hundreds from the start


class Annealing(NamedTuple):
    """The state of the rounds."""

    product: Product
    ledger: Ledger
    more: Array
    limits: tuple[Array, Array]  # of the spending: until it has met the mass, and in all
    misfit: Array  # of the last round: its divergence from the target, in nats
    needle: Array  # whether `f` is 0 but for a region that plain points seldom meet


def evened(product: Product, mass: Array, floor: Array) -> Array:
    """Slopes under which each cell would hold more nearly the same part of the `mass` `(d, K)`."""
    count = mass.shape[1]
    beside = np.eye(count, k=1) + np.eye(count, k=-1) + np.diag([1, *[0] * (count - 2), 1])
    mass = dot(mass + floor, ((beside + 2 * np.eye(count)) / 4).astype(mass.dtype))
    mass = fit.normalized(mass**PRODUCT_DAMPING)[0]
    before = dot(mass, np.triu(np.ones((count, count), mass.dtype), 1))
    levels = np.linspace(0, 1, count + 1, dtype=mass.dtype)[:, None]
    passed = jnp.diff(jnp.clip((levels - before[:, None]) / mass[:, None], 0, 1), axis=1)
    old = product.slopes[:, 1:] + product.slopes[:, :-1]
    widths = dot(passed, old[..., None])[..., 0]
    inner = jnp.sqrt(widths[:, 1:] * widths[:, :-1])
    ends, halves = widths[:, [0, -1]], np.eye(2, dtype=mass.dtype).repeat(count // 2, 0)
    outer = jnp.maximum(2 * ends - inner[:, [0, -1]], ends / 50)
    slopes = jnp.hstack([outer[:, :1], inner, outer[:, 1:]])
    # A wide outer cell takes up what its half lacks, so that a peak stays where it was found.
    wanted, made = dot(jnp.stack([widths, (slopes[:, 1:] + slopes[:, :-1]) / 2]), halves)
    outer = jnp.maximum(outer + 2 * (wanted - made) * jnp.minimum(2 * ends / wanted, 1), ends / 50)
    slopes = jnp.hstack([outer[:, :1], inner, outer[:, 1:]])
    return slopes / product.replace(slopes=slopes).knots()[:, -1:]


@step(0)
def _annealed(
    alone: bool, state: Annealing, u: Array, ledger: Ledger, found: Review, size: Array
) -> Annealing:
    """After a round with rows of this `size`."""
    product, count = state.product, ROWS * size
    knots, used = product.slopes.shape[1], in_use(size, u.shape[1], ROWS)
    weights = fit.tempered(found.log_weights, jnp.where(used, 0, -np.inf).astype(u.dtype), count)[
        0
    ][0]
    mass = binned_by_row((u * (knots - 1)).astype(np.int32), weights, knots)
    # The fewer the effective points, the less an empty cell says.
    floor = (0.002 + 6 * total(weights**2)) / knots
    slopes = evened(product, mass[:, :-1], floor)
    slopes = jnp.where(found.share > 0, slopes, product.slopes)
    hit, logs = found.log_weights > -np.inf, found.log_weights - found.log_weights.max()
    mass, depth, hits = total(jnp.where(hit, jnp.stack([jnp.exp(logs), logs, 1.0 * hit]), 0))
    # Unlike the weights' variance, this shows progress while a few weights carry a round.
    misfit = jnp.log(mass * count / hits**2) - depth / hits
    gaining = alone | ~(misfit > _STALLED * state.misfit) | (ledger.forecast.headroom < _EVEN)
    limit = jnp.where(alone | (found.share > ELITE), state.limits[1], state.limits[0])
    more = (ledger.spent + count <= limit) & ~found.met & gaining
    volume = total(jnp.where(hit, jnp.exp(-product.levels(u)[1]), 0))
    misfit = jnp.where(state.misfit < np.inf, jnp.sqrt(misfit * state.misfit), 2 * misfit)
    needle = (volume * NEEDLE_ROUNDS < 1) & (hits < 0.8 * count)
    return Annealing(product.replace(slopes=slopes), ledger, more, state.limits, misfit, needle)


@step(once=True)
def _if_seen(wanted: Array, share: Array, looked: Array) -> Array:
    return wanted & (share * looked > _SEEN)


@dataclasses.dataclass(frozen=True)
class ProductLearner(Learner[Annealing]):
    """One polygon an axis, and no search."""

    name, noise = "product", FITTING_NOISE
    alone: bool = False  # whether no other learner could use what it leaves of the pilot

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        wanted = super().promising(pilot, standing)
        if standing.look is None or pilot.evaluator.dim > MOST_DENSE:
            return wanted
        return _if_seen(wanted, standing.look.review.share, np.int32(ROWS * pilot.budget.look))

    def init(self, pilot: Pilot, standing: Standing) -> Annealing:
        objective, ledger = pilot.evaluator.objective, standing.ledger
        slopes = np.ones((objective.dim, PRODUCT_CELLS + 1), real_dtype())
        product = Product(slopes, None if objective.proper else np.asarray(_WIDENING, real_dtype()))
        limit = pilot.budget.limit(spent := control.read(ledger.spent))
        limits = control.whole((spent + limit) // 2), control.whole(limit)
        return Annealing._make(
            [product, ledger, np.True_, limits, np.asarray(np.inf, real_dtype()), np.False_]
        )

    def ask(self, pilot: Pilot, state: Annealing) -> tuple[Array, Ledger, Review]:
        evaluator, size, u = pilot.evaluator, pilot.budget.size, pilot.uniforms(state.ledger.rounds)
        batch = state.product.sample(evaluator, u, size, ROWS, 1)
        # In the form of any other round, so that they share their compiled review.
        own = state.ledger, batch._replace(controls=None), batch.controls
        return u, *review(evaluator.objective.self_normalized, *own, np.int32(size), pilot.goal)

    def tell(
        self, pilot: Pilot, state: Annealing, answer: tuple[Array, Ledger, Review]
    ) -> Annealing:
        return _annealed(self.alone, state, *answer, np.int32(pilot.budget.size))

    def result(self, pilot: Pilot, state: Annealing) -> Candidate:
        return Candidate(state.product, state.ledger.forecast, Findings(needle=state.needle))
