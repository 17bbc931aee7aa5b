"""Adaptive cells with a sampled residual, in few dimensions.

The weighted integrand is interpolated in each cell, and the interpolant's integral is exact. The
final stage samples only what it leaves, so the estimate is unbiased and has the usual error bar.
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from jnis.arrays import bin_sum, held, hosted, largest, put, while_loop, xp
from jnis.automatic import interpolant
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.frames import Frames
from jnis.automatic.tree import Tree
from jnis.compiling import tangent_only
from jnis.distributions.box import Box
from jnis.engine.plan import floor_power
from jnis.engine.sums import Batch
from jnis.inputs import real_dtype
from jnis.numerics import dot, log, log_standard_normal, normal_score, normal_tails
from jnis.pytree import Node, either, take
from jnis.tables import lookup

if TYPE_CHECKING:
    from jnis.automatic.learn import Pilot

MAX_DIM = 3
MAX_OUTPUTS = 32  # each needs its own coefficients in every cell
_ROUNDS = 40  # halvings in a row that a singular point needs
_MOST_HALVED = 16  # cells in a round
_WITNESSES = 1024
_NARROW = 1e-3  # the effective share of plain points below which the cells go into a frame
# Of the points: by the residual's size, by mass, by volume, and evenly.
_RESIDUAL_SHARES = (0.65, 0.15, 0.1, 0.1)
_MASS_SHARES = (0.05, 0.8, 0.1, 0.05)


class Chart(Node):
    """From the unit cube to scores: a frame's normal, with its tails widened."""

    frame: Frames
    widening: Array

    def place(self, u: Array) -> tuple[Array, Array]:
        """Scores, and the log density that they have for uniform `u`."""
        e = normal_score(u, xp.maximum(1 - u, np.finfo(u.dtype).epsneg / 2))
        y = xp.sinh(self.widening * e) / self.widening
        return self.frame.place(y), self._log_density(e, y)

    def undo(self, z: Array) -> tuple[Array, Array]:
        """The inverse of `place`, with the same density."""
        y = self.frame.whiten(z)
        e = xp.arcsinh(self.widening * y) / self.widening
        return normal_tails(e)[0], self._log_density(e, y)

    def _log_density(self, e: Array, y: Array) -> Array:
        return (
            log_standard_normal(e)
            - log(1 + (self.widening * y) ** 2).sum(0) / 2
            - self.frame.log_det
        )


def _chart(pilot: "Pilot", evaluator: Evaluator) -> Chart:
    """A box's own cube; twice a distribution's scores, to tame its ends; or a narrow target's."""
    objective = evaluator.objective
    own = Frames.standard(pilot.dim).widened(1 if isinstance(objective.base, Box) else 2)
    narrow = pilot.pool.informed & (
        objective.self_normalized or (pilot.dim > 1) & (pilot.plain_share() < _NARROW)
    )
    return either(
        narrow, Chart(pilot.whole().widened(1.5), xp.asarray(0.7)), Chart(own, xp.asarray(1e-9))
    )


def _terms(batch: Batch, log_unit: Array, normalized: bool) -> Array:
    """What the final stage sums, `(K, m)`. A fault counts as 0: it is for samples to report."""
    values = (
        xp.concatenate([batch.values, xp.ones_like(batch.values[:1])])
        if normalized
        else batch.values
    )
    good = xp.isfinite(values).all(0) & xp.isfinite(batch.log_weights)
    return xp.where(good, values, 0) * xp.exp(xp.where(good, batch.log_weights - log_unit, -np.inf))


class Cells(Candidate):
    """As a density, it is constant in each cell and follows the mass."""

    chart: Chart
    tree: Tree
    masses: Array  # (C,): `summed` shares
    log_unit: Array  # of the series
    series: Array | None  # (C, K, P), for one integrand alone, and so never kept
    residuals: Array | None  # (C,): `summed` shares for sampling what the series leave
    defended: ClassVar[bool] = False
    own_terms: ClassVar[bool] = True

    def draw(self, u: Array) -> Array:
        return self.chart.place(self.tree.draw(u, self.masses)[0])[0]

    def log_prob(self, z: Array) -> Array:
        u, log_density = self.chart.undo(z)
        return log_density + log(lookup(self.masses / self.tree.volumes, self.tree.find(u)[0]))

    def sample(self, u: Array, evaluator: Evaluator) -> Batch:
        totals = self.masses if self.residuals is None else self.residuals
        points, cell, within = self.tree.draw(u, totals)
        z, log_density = self.chart.place(points)
        volumes = self.tree.volumes
        density = lookup(totals / volumes, cell)
        batch = evaluator.weigh(z, log_density + log(density))._replace(
            controls=xp.zeros_like(u[0])
        )
        if self.series is None:
            return batch
        integral = (self.series[..., 0] * volumes[:, None]).sum(0)
        baseline = interpolant.interpolate(self.series, cell, within) / density - integral[:, None]
        return batch._replace(baseline=(baseline, self.log_unit))

    def _series_of(self, boxes: Array, evaluator: Evaluator) -> Array:
        batch = evaluator.weigh(*self.chart.place(interpolant.nodes(self.tree, boxes, self.order)))
        terms = _terms(batch, self.log_unit, evaluator.objective.self_normalized)
        return interpolant.coefficients(self.tree, boxes, terms, self.order)

    def _renewed(self, evaluator: Evaluator, log_unit: Array | None = None) -> Self:
        """With series evaluated afresh. Half of the boxes are cells, at most."""
        count, normalized = len(self.masses), evaluator.objective.self_normalized
        boxes = largest(self.tree.volumes, (count + 1) // 2)
        boxes = xp.where(self.tree.volumes[boxes] > 0, boxes, 0)
        batch = evaluator.weigh(*self.chart.place(interpolant.nodes(self.tree, boxes, self.order)))
        if log_unit is None:
            log_unit = xp.nan_to_num(held(xp.nanmax(batch.log_weights)), neginf=0) * normalized
        series = interpolant.coefficients(
            self.tree, boxes, _terms(batch, log_unit, normalized), self.order
        )
        return self.replace(
            series=put(xp.zeros((count, *series.shape[1:])), boxes, series), log_unit=log_unit
        )

    def renewal(self, budget: int) -> int:
        cost = (len(self.masses) + 1) // 2 * self.order**self.dim
        return cost if 2 * cost <= budget else 0

    def prepared(self, evaluator: Evaluator, budget: int) -> Self:
        if self.series is not None:
            # A gradient needs the series' own, or it would have all the variance of the integrand.
            slope = (
                0
                if hosted()
                else tangent_only(lambda: self._renewed(evaluator, self.log_unit).series)
            )
            return self.replace(series=self.series + slope)
        if not self.renewal(budget) or evaluator.facts.layout.width > MAX_OUTPUTS:
            return self
        return self._renewed(evaluator).shared(0)

    def kept(self) -> Self:
        return self.replace(series=None, residuals=None)

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.tree.low.shape[1]

    @property
    def order(self) -> int:
        """Nodes on each axis."""
        if self.series is None:
            return interpolant.order(self.dim)
        return interpolant.order_of(self.series, self.dim)

    def scaled(self, array: Array) -> Array:
        """`array` `(..., K)` relative to the integral of each row's size."""
        assert self.series is not None
        sizes = (abs(held(self.series)).max(-1) * self.tree.volumes[:, None]).sum(0)
        return array / xp.where(sizes > 0, sizes, 1)

    def shared(self, missed: Any) -> Self:
        """With shares from the series, and from what they have `missed` in each cell."""
        assert self.series is not None
        series, volumes = held(self.series), self.tree.volumes
        rough = self.scaled(interpolant.roughness(series, self.dim).sum(-1)).sum(-1) * volumes
        mass = self.scaled(abs(series).max(-1)).sum(-1) * volumes
        parts = [rough + missed, mass + missed, volumes, 1.0 * (volumes > 0)]
        parts = [xp.where(part.sum() > 0, part / part.sum(), volumes) for part in parts]
        masses, residuals = (
            self.tree.summed(dot(xp.asarray(shares), xp.stack(parts)))
            for shares in (_MASS_SHARES, _RESIDUAL_SHARES)
        )
        return self.replace(masses=masses, residuals=residuals)


class _Refinement(NamedTuple):
    cells: Cells
    rough: Array  # (C, K, d)
    missed: Array  # (C,): at the witnesses
    cell: Array  # of each witness
    rounds: Array
    left: Array  # the residual's size, relative to the integral's


def least_budget(dim: int) -> int:
    """The evaluations from which cells are worth refining."""
    return 10 * interpolant.order(dim) ** dim


def refine(
    pilot: "Pilot", evaluator: Evaluator, most: int, budget: Array, wanted: Any, smooth: bool | None
) -> tuple[Cells, Array]:
    """Halve the roughest cells, until `budget` is spent or the residual is below `wanted`.

    The last round's points are witnesses: a cell that misses one of them is rough too.
    Returns the evaluations spent as well, which are at `most` that many.
    """
    dim, normalized = pilot.dim, evaluator.objective.self_normalized
    nodes = interpolant.order(dim, smooth) ** dim
    count = min(floor_power(round(most / (1.5 * _ROUNDS * nodes))), _MOST_HALVED)
    cost = 2 * count * nodes
    capacity = 2 * count * (min(most // cost, 2 * _ROUNDS) + 1) - 1
    log_unit = xp.where(pilot.pool.informed & normalized, pilot.pool.log_mass(), 0)
    chart, eps = _chart(pilot, evaluator), np.finfo(real_dtype()).eps

    witnesses = pilot.last
    assert witnesses is not None
    u, log_density = chart.undo(witnesses.z)
    worth = xp.exp(log_density - witnesses.log_proposal) / len(log_density)
    log_weights = witnesses.log_weights + witnesses.log_proposal - log_density
    seen = _terms(Batch(u.T, log_weights, witnesses.values), log_unit, normalized)
    u, worth, seen = (part[..., :_WITNESSES] for part in (u, worth, seen))

    def examined(state: _Refinement, tree: Tree, free: Any) -> _Refinement:
        """With the series and roughness of the new boxes, from number `free` on."""
        boxes, cells = free + np.arange(2 * count), state.cells.replace(tree=tree)
        new = held(cells._series_of(boxes, evaluator))
        series = put(cells.series, boxes, new, reuse=True)
        cells = cells.replace(series=series)
        within = (u - lookup(tree.low, state.cell).T) / lookup(tree.width, state.cell).T
        gaps = abs(interpolant.interpolate(series, state.cell, within) - seen) * worth
        missed = bin_sum(state.cell, xp.nan_to_num(cells.scaled(gaps.T).sum(1)), capacity)
        rough = put(state.rough, boxes, interpolant.roughness(new, dim), reuse=True)
        return state._replace(cells=cells, rough=rough, missed=missed, rounds=state.rounds + 1)

    def one_round(state: _Refinement) -> _Refinement:
        tree = state.cells.tree
        rough = state.cells.scaled(state.rough.mT).sum(-1) * tree.volumes[:, None]
        # A witness does not say along which axis it was missed.
        rough += (
            state.missed[:, None] * tree.width / xp.maximum(tree.width.sum(1, keepdims=True), 1e-30)
        )
        # A much thinner cell holds too few floats to be sampled.
        halvable = (tree.volumes[:, None] > 0) & (tree.width > eps**0.65 * (tree.low + tree.width))
        rough = xp.where(halvable, rough + eps * 1e-3 * tree.volumes[:, None] * tree.width, -1)
        boxes = largest(xp.maximum(rough, 0).sum(1), count)
        free = 2 * count * (state.rounds + 1) - 1
        tree = tree.halved(boxes, xp.argmax(rough[boxes], 1), free)
        first, axis = lookup(tree.first, state.cell), lookup(tree.axis, state.cell)
        upper = u[axis, np.arange(u.shape[1])] >= tree.low[first + 1, axis]
        state = state._replace(
            cell=xp.where(first > 0, first + upper, state.cell), left=xp.maximum(rough, 0).sum()
        )
        return examined(state, tree, free)

    def unfinished(state: _Refinement) -> Array:
        room = (2 * count * (state.rounds + 2) - 1 <= capacity) & (
            (state.rounds + 1) * cost <= budget
        )
        return room & (state.left > xp.maximum(wanted, 100 * eps))

    tree, zeros = Tree.even(dim, 2 * count, capacity), xp.zeros(capacity)
    cells = Cells(chart, tree, zeros, log_unit, xp.zeros((capacity, len(seen), nodes)), zeros)
    state = _Refinement(
        cells,
        xp.zeros((capacity, len(seen), dim)),
        zeros,
        tree.find(u)[0],
        xp.int32(0),
        xp.ones(()),
    )
    state = while_loop(unfinished, one_round, examined(state, tree, 2 * count - 1))
    cells = state.cells.shared(state.missed)
    if hosted():
        used = slice(2 * count * (state.rounds + 1) - 1)
        cells = cells.replace(
            **{
                name: take(getattr(cells, name), used)
                for name in ("tree", "masses", "series", "residuals")
            }
        )
    return cells, state.rounds * cost
