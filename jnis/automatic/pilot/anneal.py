"""The product's pilot: rounds that even out the tempered weights' mass between its knots."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic import settings
from jnis.automatic.evaluator import in_use
from jnis.automatic.pilot import fit
from jnis.automatic.pilot.ledger import Ledger, Review, review
from jnis.automatic.pilot.rounds import Pilot, is_proper
from jnis.automatic.proposals.product import Product
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.tables import IN_RANGE

_WIDENING = 2.0  # with it, a first round reaches some hundreds from the start


class Annealing(NamedTuple):
    """The state of the rounds."""

    product: Product
    ledger: Ledger
    more: Array
    needle: Array  # whether `f` is 0 but for a region that plain points seldom meet


def evened(product: Product, mass: Array, floor: Array) -> Array:
    """Slopes under which each cell would hold more nearly the same part of the `mass` `(d, K)`."""
    count = mass.shape[1]
    beside = np.eye(count, k=1) + np.eye(count, k=-1) + np.diag([1, *[0] * (count - 2), 1])
    mass = dot(mass + floor, ((beside + 2 * np.eye(count)) / 4).astype(mass.dtype))
    mass = fit.normalized(mass**settings.PRODUCT_DAMPING)[0]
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
    return slopes / product.replace(slopes=slopes).edges()[:, -1:]


@step()
def _told(state: Annealing, u: Array, ledger: Ledger, found: Review, sizes: Array) -> Annealing:
    """`sizes` are those of a row and of the pilot."""
    product, count = state.product, REPLICATES * sizes[0]
    (dim, knots), used = product.slopes.shape, in_use(sizes[0], u.shape[1], REPLICATES)
    weights = fit.tempered(found.log_weights, jnp.where(used, 0, -np.inf).astype(u.dtype), count)[
        0
    ][0]
    mass = jnp.zeros(dim * knots, u.dtype).at[product.cells(u)[0]].add(weights, **IN_RANGE)
    # The fewer the effective points, the less an empty cell says.
    floor = (0.002 + 2 * total(weights**2)) / knots
    slopes = evened(product, mass.reshape(dim, knots)[:, :-1], floor)
    slopes = jnp.where(found.share > 0, slopes, product.slopes)
    more = (ledger.spent + count <= sizes[1]) & ~found.met
    hit = found.log_weights > -np.inf
    volume, hits = total(jnp.where(hit, jnp.stack([jnp.exp(-product.levels(u)[1]), 1.0 * hit]), 0))
    needle = (volume * settings.NEEDLE_ROUNDS < 1) & (hits < 0.8 * count)
    return Annealing(product.replace(slopes=slopes), ledger, more, needle)


def anneal(pilot: Pilot, ledger: Ledger) -> Annealing:
    """Rounds, until the budget is spent or the tolerance is in reach."""
    evaluator, size = pilot.evaluator, pilot.budget.size
    sizes, normalized = (
        np.array([size, pilot.budget.pilot], np.int32),
        evaluator.objective.self_normalized,
    )

    def one_round(state: Annealing) -> Annealing:
        u = pilot.uniforms(state.ledger.rounds)
        batch = state.product.sample(evaluator, u, size, REPLICATES, 1)
        found = review(normalized, state.ledger, batch, batch.controls, sizes[0], pilot.goal)
        return _told(state, u, *found, sizes)

    slopes = np.ones((evaluator.dim, settings.PRODUCT_CELLS + 1), real_dtype())
    product = Product(slopes, None if is_proper(evaluator) else np.asarray(_WIDENING, real_dtype()))
    start = Annealing._make([product, ledger, np.True_, np.False_])
    return control.while_loop(lambda state: state.more, one_round, start)
