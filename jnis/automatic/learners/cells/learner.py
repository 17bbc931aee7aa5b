"""Quarter the roughest cells, again and again.

A cell's nodes are lost when it is cut. Two halvings at once lose a quarter of all nodes, where one
at a time would lose half.

The points of the first look are kept as checks: a cell that misses one of them is rough too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.budget import Budget
from jnis.automatic.evaluator import GROUP, Evaluated, in_use
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Findings, Learner, Standing
from jnis.automatic.learners import fit
from jnis.automatic.learners.cells.allocation import relative, shared
from jnis.automatic.learners.cells.nodes import Boxes, evaluated, finite_terms, series_of
from jnis.automatic.learners.cells.settings import ORDERS
from jnis.automatic.ledger import Ledger, Review, spend
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals import interpolant
from jnis.automatic.proposals.base import Wide
from jnis.automatic.proposals.cells import Cells
from jnis.automatic.settings import ROWS
from jnis.automatic.units import seeks_units
from jnis.core import control
from jnis.core.compiling import is_padded, step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, fold, largest, normal_tails, total
from jnis.core.pytree import either, take
from jnis.core.types import Boolean, Count
from jnis.distributions.box import Box
from jnis.engine.plan import floor_power
from jnis.points.bits import mix, random_words, to_uniform

# The most cells, and outputs: each output has its own polynomial in each cell.
CELLS = 1024
CELL_OUTPUTS = 32
# Rounds that the budget is cut into: a singular point needs this many cuts in a row.
CELL_ROUNDS = 16
# A halving is taken to make a cell this many times smoother along its axis, in choosing the next.
SMOOTHING = 3
# A cell's nodes have not seen what a check missed if they show less than this share of it.
UNSEEN_ROUGHNESS = 0.1
# Cells are used if no term of the first look is more than this share of it, by dimension. A more
# concentrated integrand is found sooner by the search.
CELL_PEAK = (1.0, 0.6, 0.03)
# Boxes in a round, at least and at most, by dimension. More would crowd the best with poor ones.
_SLOTS = ((8, 32), (4, 64), (4, 64))
_FIRST_RUNG = 1e-3  # from a face of the cube
_LADDERS = 32  # the rungs may take one part in so many of the pilot
_LEAST_CELLS = 8  # that the budget must pay for. Fewer could not adapt


def _halvings(dim: int) -> int:
    """In one cut. On one axis, quarters would only leave more cells to renew."""
    return min(dim, 2)


def serve(objective: Objective) -> bool:
    """Whether cells can hold this objective."""
    small = objective.dim <= len(ORDERS) and objective.layout.width <= CELL_OUTPUTS
    return small and objective.continuous and not objective.self_normalized


def chart(objective: Objective) -> Wide:
    """A box's own cube, or a distribution's scores widened, which tames its ends."""
    return Wide.of(1 if isinstance(objective.base, Box) else 1 + 2 / objective.dim)


class Refinement(NamedTuple):
    """The state of the refinement."""

    cells: Cells
    sizes: Array  # (C, k, d + 1): `interpolant.sizes`, with what each cell misses at the checks
    used: Array  # how many cells there are
    boxes: Boxes  # to evaluate next
    slots: Array  # how many of them
    checks: "_Checks"
    ledger: Ledger
    more: Boolean


class _Checks(NamedTuple):
    """The first look. A point that is not in use lies in no cell."""

    u: Array  # in the cube
    terms: Array
    volumes: Array  # of the cube, that each stands for


@step(once=True)
def _checks(look: Round, chart: Wide, size: Array) -> _Checks:
    z, used = look.drawn.z, in_use(size, look.drawn.z.shape[1], ROWS)
    log_ratio = chart.log_prob(z) - look.drawn.log_proposal
    u = jnp.where(used, normal_tails(z / chart.spread)[0], 2)
    terms = finite_terms(look.values, look.log_weights - log_ratio)
    return _Checks(u, terms, jnp.exp(log_ratio) / (ROWS * size))


@step(0, once=True)
def _rungs(dim: int, key: Array) -> tuple[Array, Array]:
    """Points of the cube that come ever nearer to each face, and the volumes that they stand for.

    Each row has one depth. Random points would not meet a thin layer at a bound.
    """
    words = random_words(key, (dim + 1, 1, 2 * dim))
    u, face = to_uniform(words, mix(words)), np.arange(2 * dim)
    least = np.where(face % 2, np.finfo(u.dtype).eps, np.finfo(float).eps)
    step = (np.log(_FIRST_RUNG / least) / ROWS).astype(u.dtype)
    depths = _FIRST_RUNG * jnp.exp(-step * (np.arange(ROWS, dtype=u.dtype)[:, None] + u[-1, 0, 0]))
    own = (face // 2 == np.arange(dim)[:, None])[:, None]
    u = jnp.where(own, jnp.where(face % 2, 1 - depths, depths), u[:-1])
    return u.reshape(dim, -1), (step * depths).ravel()


@step(once=True)
def _with_rungs(checks: _Checks, u: Array, volumes: Array, seen: Evaluated) -> _Checks:
    """Only rungs that rise above all of the look can hold mass that it has missed. Cells follow a
    pole by themselves, so a ladder counts only if its mass rises somewhere on the way down."""
    terms = finite_terms(seen.placed.sign * seen.values, seen.placed.log_density)
    masses = (abs(terms) * volumes).reshape(len(terms), ROWS, -1)
    layered = jnp.tile((masses[:, 1:] > masses[:, :-1]).any(1), ROWS)
    high = (layered & (abs(terms) > 2 * abs(checks.terms).max(1, keepdims=True))).any(0)
    return jax.tree.map(lambda *own: jnp.hstack(own), checks, _Checks(u, terms, volumes * high))


def _roughness(boxes: Boxes, series: Array, checks: _Checks) -> Array:
    """`interpolant.sizes` of the boxes, with what they miss at the checks."""
    (u, terms, volumes), (slots, dim) = checks, boxes.low.shape
    places = (u - boxes.low[..., None]) / boxes.width[..., None]
    outside = fold(jnp.maximum, jnp.floor(places) != 0, 1)
    held = (~outside & (boxes.cell < CELLS)[:, None]).astype(u.dtype)
    box = dot(np.arange(slots, dtype=u.dtype), held).astype(np.int32).clip(0, slots - 1)
    within = jnp.clip((u - boxes.low[box].T) / boxes.width[box].T, 0, 1)
    gaps = dot(held * volumes, abs(interpolant.interpolate(series, box, within) - terms).T)
    missed = (gaps / boxes.width.prod(1, keepdims=True))[..., None]
    # A check does not say along which axis it was missed. That is taken to be where the polynomial
    # is rough, or if it sees next to nothing, where the cell is wide.
    own, wide = interpolant.sizes(series, dim), fit.normalized(boxes.width)[0][:, None]
    along = fit.normalized(own[..., :-1] + UNSEEN_ROUGHNESS * missed * wide)[0]
    return own + missed * jnp.pad(along, ((0, 0), (0, 0), (0, 1)), constant_values=1)


def _parts(cells: Cells, rough: Array, used: Array, slots: int, wanted: Array) -> Boxes:
    """Of the cells that are most `rough` on some axis, in the first `wanted` of so many slots."""
    halvings = _halvings(cells.low.shape[1])
    chosen = largest(rough.max(1), slots >> halvings).repeat(2**halvings)
    parent, part = np.divmod(np.arange(slots, dtype=np.int32), 2**halvings)
    index = jnp.where(part > 0, used + (2**halvings - 1) * parent + part - 1, chosen)
    low, width, rough = cells.low[chosen], cells.width[chosen], rough[chosen]
    for upper in np.divmod(part[:, None], 2)[-halvings:]:
        along = np.arange(low.shape[1]) == jnp.argmax(rough, 1)[:, None]
        width, rough = width / (1 + along), jnp.where(along, rough / SMOOTHING, rough)
        low += (along & (upper > 0)) * width
    return Boxes(jnp.where(np.arange(slots) < wanted, index, len(cells.low)), low, width)


class Limits(NamedTuple):
    """What ends the refinement."""

    slots: Count  # the most boxes in a round
    unit: Count  # a last round has a multiple of so many
    spent: Count
    rtol: Array


def _entered(state: Refinement, seen: Evaluated) -> Refinement:
    """With the boxes as cells."""
    boxes, cells, (slots, dim) = state.boxes, state.cells, state.boxes.low.shape
    new = series_of(boxes, seen)
    slot = jnp.full(len(cells.low), -1, np.int32)
    slot = slot.at[boxes.cell].set(np.arange(slots, dtype=np.int32), mode="drop")
    entered = boxes.low, boxes.width, new, _roughness(boxes, new, state.checks)
    low, width, series, sizes = either(
        slot < 0,
        (cells.low, cells.width, cells.series, state.sizes),
        take(entered, jnp.maximum(slot, 0)),
    )
    cells, used = cells.replace(low=low, width=width, series=series), (width[:, 0] > 0).sum()
    ledger = state.ledger._replace(spent=state.ledger.spent + state.slots * interpolant.size(dim))
    return state._replace(cells=cells, sizes=sizes, used=used.astype(np.int32), ledger=ledger)


@step()
def _refined(state: Refinement, seen: Evaluated | None, limits: Limits) -> Refinement:
    """Enter any boxes that have been evaluated, and cut the roughest cells."""
    state = state if seen is None else _entered(state, seen)
    cells, sizes, width, dim = state.cells, state.sizes, state.cells.width, state.sizes.shape[2] - 1
    volumes, cuttable, eps = width.prod(1), cells.cuttable(), np.finfo(real_dtype()).eps
    # What is left to rounding goes by size alone, so that rounding does not choose.
    rough = relative(sizes, volumes)
    rough = jnp.where(rough[:, :dim] > 30 * eps * rough[:, dim:], rough[:, :dim], 0)
    left = total(total(rough * cuttable, 0))
    rough = jnp.where(cuttable, rough + 1e-3 * eps * volumes[:, None] * width, -1).astype(
        np.float32
    )
    # Mirror images differ by rounding alone, and must keep their order.
    rough = lax.reduce_precision(rough, 8, 10)
    paid = lax.div(limits.spent - state.ledger.spent, limits.unit * interpolant.size(dim))
    slots = jnp.minimum(jnp.minimum(limits.slots, paid * limits.unit), state.used << _halvings(dim))
    boxes = _parts(cells, rough, state.used, len(state.boxes.cell), slots)
    more = (
        (paid > 0)
        & (state.used + slots - (slots >> _halvings(dim)) <= len(width))
        & (left > jnp.maximum(limits.rtol, 100 * eps))
    )
    return state._replace(boxes=boxes, slots=slots, more=more)


def _slots(dim: int, budget: Budget) -> tuple[int, int]:
    """The boxes in a round, and the room for them."""
    least, most = _SLOTS[dim - 1]
    slots = floor_power(budget.reserve // (interpolant.size(dim) * CELL_ROUNDS))
    slots = int(np.clip(slots, least, most))
    return slots, most if is_padded() else slots


def _unit(dim: int, budget: Budget) -> int:
    """The boxes whose nodes the user's function gets at once."""
    return min(_slots(dim, budget)[0], GROUP * ROWS // interpolant.size(dim))


def _grid(dim: int, count: int, room: int) -> Boxes:
    """So many equal boxes, a power of two."""
    cuts = 2 ** np.bincount(np.arange(count.bit_length() - 1) % dim, minlength=dim)
    low = np.resize(np.indices(tuple(cuts)).reshape(dim, -1).T / cuts, (room, dim))
    index = np.where(np.arange(room) < count, np.arange(room), CELLS).astype(np.int32)
    return Boxes._make([index, *np.array([low, 0 * low + 1 / cuts], real_dtype())])


def blank(objective: Objective, most: int) -> Cells:
    """No cells yet."""
    dim, width = objective.dim, objective.layout.width
    zeros, ends = np.zeros((most, dim), real_dtype()), np.zeros(most + 1, real_dtype())
    series = np.zeros((most, width, interpolant.size(dim)), real_dtype())
    return Cells(chart(objective), zeros, zeros, ends, series)


@step(0, once=True)
def _visible(dim: int, look: Review) -> Array:
    """Whether plain points see the integrand well enough for cells to find their way."""
    return (dim == 1) | (look.share > 0) & (look.largest <= CELL_PEAK[dim - 1])


@step(once=True)
def _concluded(state: Refinement, looked: Array) -> Candidate:
    """What the polynomials leave is known from their last terms, and from the checks."""
    cells, needle, pole, residual = shared(state.cells, state.sizes, looked)
    forecast = Forecast.assumed(jnp.where(state.used > 0, residual**2, np.inf))
    return Candidate(cells, forecast, Findings(status=pole, needle=needle))


class CellsLearner(Learner[Refinement]):
    """Refines until the pilot's reserve is spent, or the residual is below the tolerance."""

    name, remembers = "cells", True

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        dim, budget = pilot.evaluator.dim, pilot.budget
        # The ladder of an infinite axis takes up to a quarter of the pilot.
        before = ROWS * budget.look + budget.pilot // 4 * seeks_units(
            pilot.evaluator.objective, budget
        )
        if standing.look is None or before + _LEAST_CELLS * interpolant.size(dim) > budget.reserve:
            return np.False_
        return _visible(dim, standing.look.review)

    def _limits(self, pilot: Pilot) -> Limits:
        dim, budget = pilot.evaluator.dim, pilot.budget
        slots, unit = np.int32(_slots(dim, budget)[0]), np.int32(_unit(dim, budget))
        return Limits(slots, unit, np.int32(budget.reserve), pilot.goal.rtol)

    def init(self, pilot: Pilot, standing: Standing) -> Refinement:
        objective, dim = pilot.evaluator.objective, pilot.evaluator.dim
        cells, (slots, room) = blank(objective, CELLS), _slots(dim, pilot.budget)
        sizes: Any = np.zeros((CELLS, objective.layout.width, dim + 1), real_dtype())
        checks = _checks(standing.look, cells.chart, np.int32(pilot.budget.look))
        first = np.int32(0), _grid(dim, slots, room), np.int32(slots)
        state = Refinement._make([cells, sizes, *first, checks, standing.ledger, np.True_])
        if objective.from_cube and pilot.budget.reserve > _LADDERS * 2 * dim * ROWS:
            u, volumes = _rungs(dim, pilot.keys.words)
            seen = pilot.evaluator.at_levels(u, u.shape[1], 1)
            state = state._replace(
                checks=_with_rungs(checks, u, volumes, seen), ledger=spend(state.ledger, u.shape[1])
            )
        if (old := standing.states.get(self.name)) is None:
            return state
        kept = state._replace(cells=old.cells, sizes=old.sizes, used=old.used)
        return control.cond(
            old.used > 0, lambda: _refined(kept, None, self._limits(pilot)), lambda: state
        )

    def ask(self, pilot: Pilot, state: Refinement) -> Evaluated:
        evaluator, room = pilot.evaluator, _slots(pilot.evaluator.dim, pilot.budget)[1]
        capacity = room * interpolant.size(evaluator.dim) // ROWS
        capacity = max(capacity, pilot.budget.capacity) if is_padded() else capacity
        # Cells that are taken over can be too few to fill a unit.
        unit = 1 if pilot.resumed else _unit(evaluator.dim, pilot.budget)
        count = control.read(state.slots)
        return evaluated(evaluator, state.cells, state.boxes, count, capacity, unit)

    def tell(self, pilot: Pilot, state: Refinement, answer: Evaluated) -> Refinement:
        return _refined(state, answer, self._limits(pilot))

    def result(self, pilot: Pilot, state: Refinement) -> Candidate:
        return _concluded(state, np.int32(ROWS * pilot.budget.look))
