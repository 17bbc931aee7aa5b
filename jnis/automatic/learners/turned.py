"""The learner of turned axes: find the directions that matter, and a polygon for the first.

They are the leading eigenvectors of the gradients' second moment. A gradient misses a jump, but by
Stein's identity `E[f z]` is the mean gradient with jumps included, and supplies what is missing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import in_use
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Learner, Standing
from jnis.automatic.learners import fit, shrinkage
from jnis.automatic.learners.product import evened
from jnis.automatic.ledger import Ledger
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.product import Product
from jnis.automatic.proposals.turned import Rotation, Turned
from jnis.automatic.settings import CLEAR, ROWS, WEIGHTY
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.numerics import dot, log_standard_normal, total
from jnis.core.pytree import either
from jnis.core.types import Boolean
from jnis.engine.pilot import usable
from jnis.engine.sums import Batch

# The least rounds of turned points. With fewer, their variance is too rough to compare.
TURNED_ROUNDS = 4
# A direction is preferred if it holds this many times an average one's part of the gradients.
PREFERRED = 2.0
# Cells of the first axis's polygon. More would follow the noise.
TURNED_CELLS = 16
# `Product.widening` of the first axis. Its weights then vanish at the ends, as Sobol points like.
TURNED_WIDENING = 0.4
# The shares of that axis's points: by the scatter that is left, by mass, and as the inputs have it.
TURNED_MIX = (0.7, 0.15, 0.15)
# Steps of orthogonal iteration in a round. Each round goes on from the last.
POWER_STEPS = 3
# The share of what gradients miss that is put down to a random walk's first component.
WALK_SHARE = 0.3


class Turning(NamedTuple):
    """The state of the rounds."""

    turned: Turned
    ledger: Ledger
    log_units: Array  # the size of each output
    trend: Array  # (d,): `E[f z]` in those units, pooled over the rounds
    precision: Array  # of each of its entries
    rival: Forecast  # of the best sampler before it
    limit: Array  # of the spending
    rounds: Array
    more: Array


_COMPARED = 32  # points of each row whose gradients are compared in pairs
# Turning may gain if the gradients' changes lie along this many times fewer directions than axes.
_OBLIQUE = 2.0
_FEW = 4.0  # and if the gradients themselves lie along this many times fewer


def _terms(new: Round) -> Array:
    """In units of each output's size. Several outputs count by their sizes."""
    values, log_weights = usable(Batch(new.drawn.z, new.log_weights, new.values))
    terms = jnp.exp(jnp.log(abs(values)) + log_weights - new.review.log_units[:, None])
    return jnp.sign(values[0]) * terms[0] if len(values) == 1 else total(terms, 0)


def _gradients(new: Round, terms: Array, used: Array) -> Array:
    assert new.slopes is not None
    gradients = terms * (new.slopes + new.drawn.z)
    return jnp.where(used & jnp.isfinite(total(gradients, 0)), gradients, 0)


@step(once=True)
def _oblique(wanted: Array, look: Round, size: Array, room: Array) -> Array:
    """Whether it is `wanted` anyway, or the integrand bends along directions that are no axes.

    Sobol points integrate a sum of functions of one axis each all but exactly, and the changes in
    such a sum's gradient are independent from axis to axis.
    """
    used = in_use(size, len(look.log_weights), ROWS)
    gradients = _gradients(look, _terms(look), used)
    changes = used * (gradients - total(gradients)[:, None] / (ROWS * size))
    changes, gradients = (
        own.reshape(len(own), ROWS, -1)[..., :_COMPARED].reshape(len(own), -1)
        for own in (changes, gradients)
    )
    pairs = 1 - np.eye(changes.shape[1], dtype=changes.dtype)
    whole, on_axes = pairs * dot(changes.T, changes) ** 2, pairs * dot(changes.T**2, changes**2)
    oblique = total(total(whole)) > _OBLIQUE * total(total(on_axes))
    # About a peak, the gradients point every way.
    ways = jnp.nan_to_num(gradients / abs(gradients).max(0))
    ways, sloped = jnp.nan_to_num(ways / jnp.sqrt(total(ways**2, 0))), (ways != 0).any(0).sum()
    alike = total(total(pairs * dot(ways.T, ways) ** 2))
    few = alike >= min(_FEW / len(ways), 0.6) * sloped * (sloped - 1.0)
    oblique &= ~look.review.met & (look.ledger.spent <= room)
    return (wanted | oblique) & few & (look.review.share > 0)


@step(once=True)
def _begin(look: Round, ledger: Ledger, rival: Forecast, limit: Array, size: Array) -> Turning:
    """Along the look's gradients, and where they say nothing a random walk's components."""
    z = look.drawn.z
    zero, slopes = jnp.zeros((), z.dtype), jnp.ones((1, TURNED_CELLS + 1), z.dtype)
    polygon = Product(slopes, zero + TURNED_WIDENING)
    terms, used = _terms(look), in_use(size, z.shape[1], ROWS)
    gradients = 0 * z if look.slopes is None else _gradients(look, terms, used)
    rough = 1e-7 * total(total(gradients**2)) + 1e-12
    turned = Turned(
        _leading(shrinkage.cosines(len(z), 0.5), gradients, rough, 0 * z[:, 0]), polygon
    )
    known = look.review.log_units, 0 * z[:, 0], zero
    return Turning(turned, ledger, *known, rival, limit, jnp.int32(0), jnp.bool_(True))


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

    return lax.fori_loop(0, POWER_STEPS, iterated, Rotation.along(axes))


def _allocated(polygon: Product, u: Array, sizes: Array) -> Product:
    """Neyman's allocation: Sobol points stratify the first axis, so its density should follow the
    scatter that is left. `sizes` are that, and two more measures that keep the rest in view."""
    cells = polygon.cells(u[None])[0][0] == np.arange(TURNED_CELLS)[:, None]
    masses = fit.normalized(jnp.sqrt(dot(sizes**2, cells.T.astype(u.dtype))))[0]
    mass = dot(np.array(TURNED_MIX, u.dtype), masses)
    return polygon.replace(slopes=evened(polygon, mass[None], 0 * mass[0]))


@step()
def _turned(state: Turning, u: Array, new: Round, size: Array) -> Turning:
    """After a round from the uniforms `u`, with rows of this `size`."""
    own, drawn, z, ledger, found = state.turned, new.drawn, new.drawn.z, new.ledger, new.review
    used, count, terms = in_use(size, z.shape[1], ROWS), ROWS * size, _terms(new)
    gradients = _gradients(new, terms, used)

    weights = jnp.where(used, jnp.exp(log_standard_normal(z) - drawn.log_proposal), 0)
    excess = terms - weights * total(terms) / total(weights)
    controlled = _residuals(excess, jnp.vstack([used, jnp.where(used, drawn.control, 0)]))
    knots = np.arange(TURNED_CELLS + 1, dtype=u.dtype)[:, None]
    hats = jnp.maximum(1 - abs(u[0] * TURNED_CELLS - knots), 0) * used
    residuals, axes = _residuals(excess, hats), own.rotation.axes()
    first, noise = axes[:, 0], total(residuals**2) / count**2 + 1e-30
    trend = dot(z, residuals) / count
    trend += first * (dot(dot(first, z), excess) / count - dot(first, trend))
    # Earlier rounds count less, as they were in other units.
    precision = state.precision / 2 + 1 / noise
    trend = state.trend + (trend - state.trend) / (noise * precision)
    jumps = trend - total(gradients) / count
    along = dot(first, jumps)
    along *= fit.garrote(along, CLEAR**2 * total(excess**2) / count**2)
    jumps = along * first + shrinkage.shrunk(jumps - dot(first, jumps) * first, 1 / precision)
    scales = shrinkage.in_parts(dot(z * z - 1, residuals) / count, 2 * noise)[1]

    gradients = (gradients + jumps[:, None] * used) / jnp.sqrt(count)
    energy = total(total(gradients**2))
    # By Poincaré's inequality, the gradients of a smooth function account for all of its variance.
    leading = total(dot(first, gradients) ** 2)
    unexplained = jnp.maximum(count * noise - energy + leading, 0)
    rough = WALK_SHARE * jnp.minimum(unexplained, energy) + 1e-7 * energy + 1e-12
    rotation = _leading(axes, gradients, rough, scales)
    polygon = _allocated(own.first, u[0], jnp.stack([residuals, terms, weights]))
    turned = own.replace(rotation=rotation, first=polygon)

    # Its many controls leave less than the review has seen.
    variances = [
        total(controlled**2) / count,
        (total(controlled.reshape(ROWS, -1)) / size).var(ddof=1),
    ]
    seen = ledger.forecast
    forecast = Forecast.of_round(
        jnp.stack([*variances, seen.unevenness]),
        size.astype(z.dtype),
        found.share * count,
        seen.log_mass,
        seen.met,
    )
    # The first round's axes were only a guess.
    forecast = either(state.rounds > 1, forecast.after(state.ledger.forecast), forecast)
    preferred = min(PREFERRED, (1 + len(z)) / 2)
    alike = (state.rounds > 0) & (leading * len(z) < preferred * energy)
    # Only directions that come from the points themselves keep gaining from more of them.
    gaining = forecast.error(state.limit, state.rival) < state.rival.error(state.limit, forecast)
    gaining &= total(jumps**2) > WEIGHTY * energy
    more = (gaining | (state.rounds + 1 < TURNED_ROUNDS)) & ~found.met & ~alike
    return state._replace(
        turned=turned,
        ledger=ledger._replace(forecast=forecast),
        log_units=found.log_units,
        trend=trend,
        precision=precision,
        rounds=state.rounds + 1,
        more=more & (ledger.spent + count <= state.limit),
    )


class TurnedLearner(Learner[Turning]):
    """It starts from the gradients of the first look."""

    name = "turned"

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        wanted, budget = super().promising(pilot, standing), pilot.budget
        if pilot.evaluator.objective.on_host:
            return wanted
        room = np.int32(budget.pilot - 2 * budget.round)
        look = standing.look and standing.look._replace(ledger=standing.ledger)
        return _oblique(wanted, look, np.int32(budget.look), room)

    def init(self, pilot: Pilot, standing: Standing) -> Turning:
        limit = control.whole(pilot.budget.limit(control.read(standing.ledger.spent)))
        return _begin(
            standing.look, standing.ledger, standing.forecast, limit, np.int32(pilot.budget.look)
        )

    def ask(self, pilot: Pilot, state: Turning) -> tuple[Array, Round]:
        u = pilot.uniforms(state.ledger.rounds)
        return u, pilot.run(state.ledger, state.turned, pilot.budget.size, u, state.log_units)

    def tell(self, pilot: Pilot, state: Turning, answer: tuple[Array, Round]) -> Turning:
        return _turned(state, *answer, np.int32(pilot.budget.size))

    def result(self, pilot: Pilot, state: Turning) -> Candidate:
        return Candidate(state.turned, state.ledger.forecast)
