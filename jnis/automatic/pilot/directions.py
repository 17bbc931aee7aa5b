"""The pilot of a mean over many axes: find the directions that matter, and a polygon for the first.

They are the leading eigenvectors of the gradients' second moment. A gradient misses a jump, but by
Stein's identity `E[f z]` is the mean gradient with jumps included, and supplies what is missing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.evaluator import in_use
from jnis.automatic.pilot import fit, shrinkage
from jnis.automatic.pilot.anneal import evened
from jnis.automatic.pilot.ledger import Ledger, Review, review
from jnis.automatic.pilot.rounds import Pilot, Round
from jnis.automatic.proposals.base import Drawn
from jnis.automatic.proposals.product import Product
from jnis.automatic.proposals.turned import Rotation, Turned
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.numerics import dot, log_standard_normal, total
from jnis.engine.pilot import usable
from jnis.engine.sums import Batch


class Turning(NamedTuple):
    """The state of the rounds."""

    turned: Turned
    ledger: Ledger
    log_units: Array  # the size of each output
    trend: Array  # (d,): `E[f z]` in those units, pooled over the rounds
    precision: Array  # of each of its entries
    variances: Array  # relative, for each point of a row: of plain points, and of `turned`
    plain_share: Array  # of effective points among plain ones
    rounds: Array
    more: Array

    @property
    def better(self) -> Array:
        """Whether turning has beaten plain points."""
        return self.variances[1] * settings.TURNED_ADVANTAGE < self.variances[0]

    @property
    def poor(self) -> Array:
        """Whether the weights are still so uneven that a search for peaks could gain much."""
        uneven = jnp.where(self.better, self.variances[1], 1 / self.plain_share - 1)
        return ~(uneven < settings.PEAKED)


class _Round(NamedTuple):
    u: Array
    drawn: Drawn
    batch: Batch
    slopes: Array  # of the log of `|f| p`


@step(once=True)
def _begin(looks: tuple[Review, ...], z: Array, ledger: Ledger, sizes: Array) -> Turning:
    """With a random walk's principal components."""
    zero = jnp.zeros((), z.dtype)
    slopes = jnp.ones((1, settings.TURNED_CELLS + 1), z.dtype)
    polygon = Product(slopes, zero + settings.TURNED_WIDENING)
    turned = Turned(Rotation.along(shrinkage.cosines(len(z), 0.5)), polygon)
    variance, share = jnp.array([(look.variance, look.share) for look in looks]).mean(0)
    more = ~looks[-1].met & (ledger.spent + REPLICATES * sizes[0] <= sizes[1])
    known = looks[-1].log_units, 0 * z[:, 0], zero, jnp.stack([variance * sizes[0], zero + np.inf])
    return Turning(turned, ledger, *known, share, jnp.int32(0), more)


def _residuals(terms: Array, predictors: Array) -> Array:
    """What a regression leaves of the terms."""
    gram = dot(predictors, predictors.T)
    ridge = np.finfo(gram.dtype).eps ** 0.66 * jnp.diagonal(gram) + 1e-20
    basis = dot(fit.inverse_root(gram + jnp.diag(ridge)), predictors)
    for _ in range(2):  # the second pass makes up for the ridge
        terms -= dot(dot(basis, terms), basis)
    return terms


def _leading(axes: Array, gradients: Array, rough: Array, scales: Array) -> Rotation:
    """By orthogonal iteration. What gradients miss, of energy `rough`, is taken to be spread as a
    random walk's is, and over single axes by their `scales`."""
    walk = shrinkage.cosines(len(axes), 0.5) / (2 * jnp.arange(axes.shape[1]) + 1)
    factor = jnp.hstack([gradients, jnp.sqrt(rough) * walk])

    def iterated(_: object, old: Rotation) -> Rotation:
        axes = old.axes()
        return Rotation.along(dot(factor, dot(factor.T, axes)) + scales[:, None] ** 2 * axes)

    return lax.fori_loop(0, settings.POWER_STEPS, iterated, Rotation.along(axes))


def _allocated(polygon: Product, u: Array, sizes: Array) -> Product:
    """Neyman's allocation: Sobol points stratify the first axis, so its density should follow the
    scatter that is left. `sizes` are that, and two more measures that keep the rest in view."""
    cells = polygon.cells(u[None])[0][0] == np.arange(settings.TURNED_CELLS)[:, None]
    masses = fit.normalized(jnp.sqrt(dot(sizes**2, cells.T.astype(u.dtype))))[0]
    mass = dot(np.array(settings.TURNED_MIX, u.dtype), masses)
    return polygon.replace(slopes=evened(polygon, mass[None], 0 * mass[0]))


@step(0)
def _told(
    fallback: bool, state: Turning, ran: _Round, reviewed: tuple[Ledger, Review], sizes: Array
) -> Turning:
    """`sizes` are those of a row and of the pilot. A poor fit gives way to any `fallback`."""
    (u, drawn, batch, slopes), (ledger, found) = ran, reviewed
    own, z = state.turned, drawn.z
    used, count = in_use(sizes[0], z.shape[1], REPLICATES), REPLICATES * sizes[0]
    values, log_weights = usable(batch)
    terms = jnp.exp(jnp.log(abs(values)) + log_weights - found.log_units[:, None])
    terms = jnp.sign(values[0]) * terms[0] if len(values) == 1 else total(terms, 0)
    gradients = terms * (slopes + z)
    gradients = jnp.where(used & jnp.isfinite(total(gradients, 0)), gradients, 0)

    weights = jnp.where(used, jnp.exp(log_standard_normal(z) - drawn.log_proposal), 0)
    excess = terms - weights * total(terms) / total(weights)
    controlled = _residuals(excess, jnp.vstack([used, jnp.where(used, drawn.control, 0)]))
    knots = np.arange(settings.TURNED_CELLS + 1, dtype=u.dtype)[:, None]
    hats = jnp.maximum(1 - abs(u[0] * settings.TURNED_CELLS - knots), 0) * used
    residuals, axes = _residuals(excess, hats), own.rotation.axes()
    first, noise = axes[:, 0], total(residuals**2) / count**2 + 1e-30
    trend = dot(z, residuals) / count
    trend += first * (dot(dot(first, z), excess) / count - dot(first, trend))
    # Earlier rounds count less, as they were in other units.
    precision = state.precision / 2 + 1 / noise
    trend = state.trend + (trend - state.trend) / (noise * precision)
    jumps = trend - total(gradients) / count
    along = dot(first, jumps)
    along *= fit.garrote(along, settings.CLEAR**2 * total(excess**2) / count**2)
    jumps = along * first + shrinkage.shrunk(jumps - dot(first, jumps) * first, 1 / precision)
    scales = shrinkage.in_parts(dot(z * z - 1, residuals) / count, 2 * noise)[1]

    gradients = (gradients + jumps[:, None] * used) / jnp.sqrt(count)
    energy = total(total(gradients**2))
    # By Poincaré's inequality, the gradients of a smooth function account for all of its variance.
    leading = total(dot(first, gradients) ** 2)
    unexplained = jnp.maximum(count * noise - energy + leading, 0)
    rough = settings.WALK_SHARE * jnp.minimum(unexplained, energy) + 1e-7 * energy + 1e-12
    rotation = _leading(axes, gradients, rough, scales)
    polygon = _allocated(own.first, u[0], jnp.stack([residuals, terms, weights]))
    turned = own.replace(rotation=rotation, first=polygon)

    variance = total(controlled.reshape(REPLICATES, -1)).var(ddof=1) / sizes[0]
    variance = jnp.where(found.share > 0, variance, np.inf)
    # The first round's axes were only a guess.
    pooled = (state.rounds > 1) & (state.variances[1] < np.inf)
    variance = jnp.where(pooled, jnp.sqrt(state.variances[1] * variance), variance)
    alike = (state.rounds > 0) & (leading * len(z) < settings.PREFERRED * energy)
    variances = state.variances.at[1].set(jnp.where(alike, np.inf, variance))
    state = state._replace(variances=variances, rounds=state.rounds + 1)
    # Only directions that come from the points themselves keep gaining from more of them.
    gaining = state.better & (total(jumps**2) > settings.WEIGHTY * energy)
    gaining = jnp.where(state.poor, not fallback, gaining)
    more = (gaining | (state.rounds < settings.TURNED_ROUNDS)) & ~found.met & ~alike
    return state._replace(
        turned=turned,
        ledger=ledger,
        log_units=found.log_units,
        trend=trend,
        precision=precision,
        more=more & (ledger.spent + count <= sizes[1]),
    )


def learn(pilot: Pilot, looks: list[Round], fallback: bool) -> Turning:
    """Rounds after some `looks` with plain points."""
    evaluator, size = pilot.evaluator, pilot.budget.size
    sizes = np.array([size, pilot.budget.pilot], np.int32)

    def one_round(old: Turning) -> Turning:
        u = pilot.uniforms(old.ledger.rounds)
        drawn = old.turned.ask(u, old.turned.controls(evaluator.objective))
        seen, slopes = evaluator.with_slopes(drawn.z, size, REPLICATES, old.log_units)
        batch = evaluator.weigh(seen, drawn.log_proposal, size, REPLICATES)
        reviewed = review(False, old.ledger, batch, drawn.control, sizes[0], pilot.goal)
        return _told(fallback, old, _Round(u, drawn, batch, slopes), reviewed, sizes)

    last, reviews = looks[-1], tuple(look.review for look in looks)
    state = _begin(reviews, last.drawn.z, last.ledger, sizes)
    return control.while_loop(lambda state: state.more, one_round, state)
