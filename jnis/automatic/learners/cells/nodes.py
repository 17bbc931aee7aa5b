"""Evaluate the nodes of boxes, and make polynomials of them: for new cells, and for kept ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluated, Evaluator
from jnis.automatic.proposals import interpolant
from jnis.automatic.proposals.cells import Cells
from jnis.automatic.settings import ROWS
from jnis.core import control
from jnis.core.compiling import is_staging, step
from jnis.core.inputs import real_dtype
from jnis.core.types import Count
from jnis.points.bits import inside

_RENEWED = 8  # cells in each step of a renewal


class Boxes(NamedTuple):
    """Boxes to evaluate. Their nodes are dealt out to the rows of a round in turn."""

    cell: Array  # its index among the cells; out of range for a slot that is not in use
    low: Array
    width: Array


@step(0)
def _nodes(capacity: int, boxes: Boxes) -> Array:
    """Their places in the cube, in rows of this `capacity`."""
    dim = boxes.low.shape[1]
    u = interpolant.nodes(boxes.low, boxes.width).reshape(dim, -1, ROWS).mT
    u = jnp.pad(u, ((0, 0), (0, 0), (0, capacity - u.shape[2])), constant_values=0.5)
    return inside(u.reshape(dim, -1))


def finite_terms(values: Array, log_weights: Array) -> Array:
    """A fault counts as 0: it is for the samples to report."""
    good = jnp.isfinite(values) & jnp.isfinite(log_weights)
    terms = jnp.where(good, values, 0) * jnp.exp(jnp.where(good, log_weights, -np.inf))
    return jnp.where(jnp.isfinite(terms), terms, 0)


def _by_box(boxes: Boxes, rows: Array) -> Array:
    """From `(k, rows * capacity)` to `(B, k, P)`."""
    count, nodes = len(boxes.low), interpolant.size(boxes.low.shape[1])
    dealt = rows.reshape(len(rows), ROWS, -1)[..., : count * nodes // ROWS]
    return dealt.mT.reshape(len(rows), count, nodes).swapaxes(0, 1)


def series_of(boxes: Boxes, seen: Evaluated) -> Array:
    """Of the boxes, `(B, k, P)`."""
    terms = finite_terms(seen.placed.sign * seen.values, seen.placed.log_density)
    return interpolant.coefficients(boxes.low, boxes.width, _by_box(boxes, terms))


def evaluated(
    evaluator: Evaluator, cells: Cells, boxes: Boxes, slots: Count, capacity: int, unit: int = 1
) -> Evaluated:
    """At the nodes of the first `slots` boxes, a multiple of `unit`."""
    group = interpolant.size(evaluator.dim) // ROWS
    return cells.at_levels(evaluator, _nodes(capacity, boxes), slots * group, ROWS, unit * group)


@step()
def _slice(cells: Cells, index: Array) -> Boxes:
    """A cell that is not in use stands in as the first, so that its nodes are inside the domain."""
    own = jnp.where(cells.width[index, 0] > 0, index, 0)
    return Boxes(index, cells.low[own], cells.width[own])


@step()
def _entered(series: Array, boxes: Boxes, seen: Evaluated) -> Array:
    return series.at[boxes.cell].set(series_of(boxes, seen), mode="drop")


def renewal_steps(cells: Cells) -> tuple[Count, int]:
    """How many steps `renewed` takes, and the evaluations in each."""
    if isinstance(cells.width, jax.core.Tracer):
        count: Count = (cells.width[:, 0] > 0).sum(dtype=np.int32)
    else:
        count = int((np.asarray(cells.width)[:, 0] > 0).sum())
    return -(-count // _RENEWED), _RENEWED * interpolant.size(cells.low.shape[1])


def renewed(evaluator: Evaluator, cells: Cells, steps: Count) -> Array:
    """The series of the objective on these cells, with their gradient."""
    most, nodes = len(cells.low), interpolant.size(evaluator.dim)

    def one_step(number: Count, series: Array) -> Array:
        def enter() -> Array:
            boxes = _slice(cells, number * _RENEWED + np.arange(_RENEWED, dtype=np.int32))
            seen = evaluated(evaluator, cells, boxes, _RENEWED, _RENEWED * nodes // ROWS)
            return _entered(series, boxes, seen)

        return control.cond(number < steps, enter, lambda: series)

    series: Any = np.zeros((most, evaluator.objective.layout.width, nodes), real_dtype())
    return control.repeat(
        -(-most // _RENEWED), jax.checkpoint(one_step) if is_staging() else one_step, series
    )


def reweighted(evaluator: Evaluator, cells: Cells) -> Array:
    """The cells' series, with the gradient of the distribution's score. This calls nothing."""
    assert cells.series is not None
    (most, dim), boxes = cells.low.shape, _slice(cells, np.arange(len(cells.low), dtype=np.int32))
    levels = inside(interpolant.nodes(boxes.low, boxes.width).reshape(dim, -1))
    scores = evaluator.place(cells.chart.draw(levels)).log_density
    cell = np.arange(most, dtype=np.int32).repeat(interpolant.size(dim))
    within = (levels - boxes.low[cell].T) / boxes.width[cell].T
    terms = interpolant.interpolate(cells.series, cell, within)
    terms *= jnp.exp(scores - jax.lax.stop_gradient(scores))
    by_cell = terms.reshape(len(terms), most, -1).swapaxes(0, 1)
    return interpolant.coefficients(boxes.low, boxes.width, by_cell)
