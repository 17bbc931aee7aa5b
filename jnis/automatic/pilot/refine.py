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

from jnis.automatic import settings
from jnis.automatic.budget import Budget
from jnis.automatic.evaluator import Evaluated, Evaluator, in_use
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import fit
from jnis.automatic.pilot.allocation import relative, shared
from jnis.automatic.pilot.ledger import Ledger
from jnis.automatic.pilot.rounds import Pilot, Round
from jnis.automatic.proposals import interpolant
from jnis.automatic.proposals.base import Wide
from jnis.automatic.proposals.cells import Cells
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import is_staging, step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, fold, largest, normal_tails, total
from jnis.core.pytree import either, take
from jnis.core.types import Boolean, Count
from jnis.distributions.box import Box
from jnis.engine.plan import floor_power
from jnis.points.bits import inside

# Cells in a row of a round, at least and at most. More would crowd the best with poor ones.
_LEAST_SLOTS, _MOST_SLOTS = 2, 8


def _halvings(dim: int) -> int:
    """In one cut. On one axis, quarters would only leave more cells to renew."""
    return min(dim, 2)


def serve(objective: Objective) -> bool:
    """Whether cells can hold this objective."""
    small = (
        objective.dim <= len(settings.ORDERS) and objective.layout.width <= settings.CELL_OUTPUTS
    )
    return small and objective.continuous and not objective.self_normalized


def suits(objective: Objective, budget: Budget) -> bool:
    """Whether they are worth refining."""
    if not serve(objective):
        return False
    first = _LEAST_SLOTS * REPLICATES * interpolant.size(objective.dim)
    return budget.pilot >= first + budget.round


def chart(objective: Objective) -> Wide:
    """A box's own cube, or a distribution's scores widened, which tames its ends."""
    return Wide.of(1 if isinstance(objective.base, Box) else 1 + 2 / objective.dim)


class _Boxes(NamedTuple):
    """Boxes to evaluate, slot by slot across the rows of a round."""

    cell: Array  # its index among the cells; out of range for a slot that is not in use
    low: Array
    width: Array


class Refinement(NamedTuple):
    """The state of the refinement."""

    cells: Cells
    sizes: Array  # (C, k, d + 1): `interpolant.sizes`, with what each cell misses at the checks
    boxes: _Boxes
    used: Array  # how many cells there are, with those boxes
    spent: Array
    more: Boolean


@step(0)
def _nodes(capacity: int, boxes: _Boxes) -> Array:
    """Their places in the cube, in rows of a round."""
    dim = boxes.low.shape[1]
    u = interpolant.nodes(boxes.low, boxes.width).reshape(
        dim, -1, REPLICATES, interpolant.size(dim)
    )
    u = u.swapaxes(1, 2).reshape(dim, REPLICATES, -1)
    u = jnp.pad(u, ((0, 0), (0, 0), (0, capacity - u.shape[2])), constant_values=0.5)
    return inside(u.reshape(dim, -1))


def _terms(values: Array, log_weights: Array) -> Array:
    """A fault counts as 0: it is for the samples to report."""
    good = jnp.isfinite(values) & jnp.isfinite(log_weights)
    terms = jnp.where(good, values, 0) * jnp.exp(jnp.where(good, log_weights, -np.inf))
    return jnp.where(jnp.isfinite(terms), terms, 0)


def _series(boxes: _Boxes, seen: Evaluated) -> Array:
    """Of the boxes, `(B, k, P)`."""
    (count, dim), placed = boxes.low.shape, seen.placed
    terms = _terms(placed.sign * seen.values, placed.log_density)
    terms = terms.reshape(len(terms), REPLICATES, -1, interpolant.size(dim))[
        :, :, : count // REPLICATES
    ]
    return interpolant.coefficients(
        boxes.low, boxes.width, terms.transpose(2, 1, 0, 3).reshape(count, len(terms), -1)
    )


def _evaluated(
    evaluator: Evaluator, cells: Cells, boxes: _Boxes, size: int, capacity: int
) -> Evaluated:
    return cells.at_levels(evaluator, _nodes(capacity, boxes), size, REPLICATES)


@step(once=True)
def _checks(look: Round, chart: Wide, size: Array) -> tuple[Array, Array]:
    """The look's points in the cube, and their terms. One that is not in use lies in no cell."""
    u = normal_tails(look.drawn.z / chart.spread)[0]
    return jnp.where(in_use(size, u.shape[1], REPLICATES), u, 2), _terms(
        look.values, look.log_weights
    )


def _roughness(boxes: _Boxes, series: Array, checks: tuple[Array, Array], count: Array) -> Array:
    """`interpolant.sizes` of the boxes, with what they miss at the checks, of which there are
    `count`."""
    (u, terms), (slots, dim) = checks, boxes.low.shape
    places = (u - boxes.low[..., None]) / boxes.width[..., None]
    outside = fold(jnp.maximum, jnp.floor(places) != 0, 1)
    held = (~outside & (boxes.cell < settings.CELLS)[:, None]).astype(u.dtype)
    box = dot(np.arange(slots, dtype=u.dtype), held).astype(np.int32).clip(0, slots - 1)
    within = jnp.clip((u - boxes.low[box].T) / boxes.width[box].T, 0, 1)
    gaps = dot(held, abs(interpolant.interpolate(series, box, within) - terms).T)
    missed = (gaps / (count * boxes.width.prod(1, keepdims=True)))[..., None]
    # A check does not say along which axis it was missed. That is taken to be where the polynomial
    # is rough, or if it sees next to nothing, where the cell is wide.
    own, wide = interpolant.sizes(series, dim), fit.normalized(boxes.width)[0][:, None]
    along = fit.normalized(own[..., :-1] + settings.UNSEEN_ROUGHNESS * missed * wide)[0]
    return own + missed * jnp.pad(along, ((0, 0), (0, 0), (0, 1)), constant_values=1)


def _parts(cells: Cells, rough: Array, used: Array, slots: int, wanted: Array) -> _Boxes:
    """Of the cells that are most `rough` on some axis, in the first `wanted` of so many slots."""
    halvings = _halvings(cells.low.shape[1])
    chosen = largest(rough.max(1), slots >> halvings).repeat(2**halvings)
    parent, part = np.divmod(np.arange(slots, dtype=np.int32), 2**halvings)
    index = jnp.where(part > 0, used + (2**halvings - 1) * parent + part - 1, chosen)
    low, width, rough = cells.low[chosen], cells.width[chosen], rough[chosen]
    for upper in np.divmod(part[:, None], 2)[-halvings:]:
        along = np.arange(low.shape[1]) == jnp.argmax(rough, 1)[:, None]
        width, rough = width / (1 + along), jnp.where(along, rough / settings.SMOOTHING, rough)
        low += (along & (upper > 0)) * width
    return _Boxes(jnp.where(np.arange(slots) < wanted, index, len(cells.low)), low, width)


@step()
def _told(
    state: Refinement, seen: Evaluated, checks: tuple[Array, Array], limits: Array, wanted: Array
) -> Refinement:
    """Enter the boxes as cells, and cut the roughest. `limits` are the slots in use, the checks'
    number and the budget."""
    boxes, cells, (slots, dim) = state.boxes, state.cells, state.boxes.low.shape
    new, eps = _series(boxes, seen), np.finfo(real_dtype()).eps
    slot = jnp.full(len(cells.low), -1, np.int32)
    slot = slot.at[boxes.cell].set(np.arange(slots, dtype=np.int32), mode="drop")
    entered = boxes.low, boxes.width, new, _roughness(boxes, new, checks, limits[1])
    low, width, series, sizes = either(
        slot < 0,
        (cells.low, cells.width, cells.series, state.sizes),
        take(entered, jnp.maximum(slot, 0)),
    )
    cells = cells.replace(low=low, width=width, series=series)

    volumes, cuttable = width.prod(1), cells.cuttable()
    # What is left to rounding goes by size alone, so that rounding does not choose.
    rough = relative(sizes, volumes)
    rough = jnp.where(rough[:, :dim] > 30 * eps * rough[:, dim:], rough[:, :dim], 0)
    left = total(total(rough * cuttable, 0))
    rough = jnp.where(cuttable, rough + 1e-3 * eps * volumes[:, None] * width, -1).astype(
        np.float32
    )
    # Mirror images differ by rounding alone, and must keep their order.
    rough = lax.reduce_precision(rough, 8, 10)
    boxes = _parts(cells, rough, state.used, slots, limits[0])
    cost = limits[0] * interpolant.size(dim)
    count = state.used + limits[0] - (limits[0] >> _halvings(dim))
    more = (
        (state.spent + 2 * cost <= limits[2])
        & (count <= len(low))
        & (left > jnp.maximum(wanted, 100 * eps))
    )
    return Refinement(cells, sizes, boxes, count, state.spent + cost, more)


def _rows(dim: int, budget: int, capacity: int) -> tuple[int, int, int]:
    """The size of a round's rows, their capacity, and the slots that this has room for."""
    nodes, halvings = interpolant.size(dim), _halvings(dim)
    least, most = (slots * halvings // 2 for slots in (_LEAST_SLOTS, _MOST_SLOTS))
    size = floor_power(budget * halvings // (2 * REPLICATES * settings.CELL_ROUNDS))
    size = int(np.clip(size, least * nodes, most * nodes))
    capacity = size if is_staging() else max(capacity, most * nodes)
    return size, capacity, REPLICATES * min(capacity // nodes, most)


def _start(cells: Cells, width: int, used: int, slots: int) -> Refinement:
    """With as many equal boxes as fit in the slots that are `used`."""
    (most, dim), count = cells.low.shape, floor_power(used)
    cuts = 2 ** np.bincount(np.arange(count.bit_length() - 1) % dim, minlength=dim)
    low = np.resize(np.indices(tuple(cuts)).reshape(dim, -1).T / cuts, (slots, dim)).astype(
        real_dtype()
    )
    index = np.where(np.arange(slots) < count, np.arange(slots), most).astype(np.int32)
    boxes = _Boxes._make([index, low, np.ones_like(low) / cuts.astype(low.dtype)])
    sizes = np.zeros((most, width, dim + 1), low.dtype)
    return Refinement._make([cells, sizes, boxes, np.int32(count), np.int32(0), np.True_])


def blank(objective: Objective, most: int) -> Cells:
    """No cells yet."""
    dim, width = objective.dim, objective.layout.width
    zeros, ends = np.zeros((most, dim), real_dtype()), np.zeros(most + 1, real_dtype())
    series = np.zeros((most, width, interpolant.size(dim)), real_dtype())
    return Cells(chart(objective), zeros, zeros, ends, series)


def refine(
    pilot: Pilot, look: Round, budget: int, wanted: Boolean
) -> tuple[Cells, Ledger, Array, Array]:
    """Refine until `budget` is spent, or the residual is below the tolerance.

    Returns the cells, the account, and the rest of what `shared` does.
    """
    evaluator, objective = pilot.evaluator, pilot.evaluator.objective
    size, capacity, slots = _rows(objective.dim, budget, pilot.budget.capacity)
    used, looked = (
        REPLICATES * size // interpolant.size(objective.dim),
        REPLICATES * pilot.budget.size,
    )
    state = _start(blank(objective, settings.CELLS), objective.layout.width, used, slots)
    state = state._replace(spent=look.ledger.spent, more=wanted)
    checks = _checks(look, state.cells.chart, np.int32(pilot.budget.size))
    limits = np.array([used, looked, budget], np.int32)

    def one_round(state: Refinement) -> Refinement:
        seen = _evaluated(evaluator, state.cells, state.boxes, size, capacity)
        return _told(state, seen, checks, limits, pilot.goal.rtol)

    state = control.while_loop(lambda state: state.more, one_round, state)
    cells, needle, pole = shared(state.cells, state.sizes, np.int32(looked))
    return cells, look.ledger._replace(spent=state.spent), needle, pole


@step()
def _slice(cells: Cells, index: Array) -> _Boxes:
    """A cell that is not in use stands in as the first, so that its nodes are inside the domain."""
    own = jnp.where(cells.width[index, 0] > 0, index, 0)
    return _Boxes(index, cells.low[own], cells.width[own])


@step()
def _entered(series: Array, boxes: _Boxes, seen: Evaluated) -> Array:
    return series.at[boxes.cell].set(_series(boxes, seen), mode="drop")


def renewal_steps(cells: Cells) -> tuple[Count, int]:
    """How many steps `renewed` takes, and the evaluations in each."""
    count = (
        (cells.width[:, 0] > 0).sum()
        if isinstance(cells.width, jax.core.Tracer)
        else int((np.asarray(cells.width)[:, 0] > 0).sum())
    )
    slots = REPLICATES * _LEAST_SLOTS
    return -(-count // slots), slots * interpolant.size(cells.low.shape[1])


def renewed(evaluator: Evaluator, cells: Cells, steps: Count) -> Array:
    """The series of the objective on these cells, with their gradient."""
    (most, dim), slots = cells.low.shape, REPLICATES * _LEAST_SLOTS
    size = _LEAST_SLOTS * interpolant.size(dim)

    def one_step(number: Count, series: Array) -> Array:
        def enter() -> Array:
            boxes = _slice(cells, number * slots + np.arange(slots, dtype=np.int32))
            return _entered(series, boxes, _evaluated(evaluator, cells, boxes, size, size))

        return control.cond(number < steps, enter, lambda: series)

    series: Any = np.zeros(
        (most, evaluator.objective.layout.width, interpolant.size(dim)), real_dtype()
    )
    return control.repeat(
        -(-most // slots), jax.checkpoint(one_step) if is_staging() else one_step, series
    )
