"""Adaptive cells with a sampled residual, in few dimensions.

The weighted integrand is interpolated in each cell, and the interpolant's integral is exact. The
final stage samples only what it leaves, so the estimate is unbiased and has the usual error bar.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import Evaluated, Evaluator
from jnis.automatic.proposals import interpolant
from jnis.automatic.proposals.base import Proposal, Wide
from jnis.automatic.proposals.pieces import Pieces
from jnis.core.compiling import step
from jnis.core.numerics import dot, log, normal_tails, with_first_row
from jnis.core.tables import lookup, search
from jnis.core.types import Count, Real
from jnis.engine.sums import Batch
from jnis.points.bits import inside

GRAIN = 2**20  # a cell's share is a whole number of these parts, which float32 holds exactly

_less = step()(jnp.subtract)


class Residual(NamedTuple):
    """Where to sample what the interpolants leave."""

    ends: Array  # (C + 1,): the running total of the cells' shares
    pieces: Pieces | None  # one axis needs none, as cutting alone finds a jump to the last digit
    unresolved: Array  # see `Proposal.unresolved`


class Cells(Proposal):
    """Boxes that fill the unit cube of `chart`. As a density, it is constant in each."""

    chart: Wide
    low: Array  # (C, d)
    width: Array  # (C, d): 0 for a cell that is not in use
    ends: Array  # (C + 1,): the running total of the cells' shares, by mass
    series: Array | None = None  # (C, k, P): for one integrand alone, and so never kept
    residual: Residual | None = None  # likewise

    def _locate(self, u: Array, ends: Array) -> tuple[Array, Array, Array]:
        """Each uniform's cell, its place in that, and the cell's density."""
        cell = search(lambda cell: lookup(ends, cell), u[0], len(self.low))
        start, share = lookup(ends, cell), lookup(ends, cell + 1) - lookup(ends, cell)
        eps = np.finfo(u.dtype).eps
        within = jnp.clip(with_first_row((u[0] - start) / share, u), eps, 1 - eps)
        return cell, within, share / lookup(self.width, cell).prod(1)

    def _in_cube(self, cell: Array, within: Array) -> Array:
        return lookup(self.low, cell).T + lookup(self.width, cell).T * within

    def draw(self, u: Array) -> Array:
        return self.chart.draw(self._in_cube(*self._locate(u, self.ends)[:2]))

    def log_prob(self, z: Array) -> Array:
        u = normal_tails(z / self.chart.spread)[0].clip(max=1 - np.finfo(z.dtype).epsneg)

        def density(cell: Array, found: Array) -> Array:
            low, width = self.low[cell, :, None], self.width[cell, :, None]
            own = (self.ends[cell + 1] - self.ends[cell]) / width.prod()
            return jnp.where(((u >= low) & (u < low + width)).all(0), own, found)

        return log(lax.fori_loop(0, len(self.low), density, 0 * u[0])) + self.chart.log_prob(z)

    @step()
    def _ask(self, u: Array) -> tuple[Array, Array, Array, tuple[Array, Array] | None]:
        """Points in the cube, their log density there, a control of zeros, and any baseline."""
        ends, pieces = (self.ends, None) if self.residual is None else self.residual[:2]
        cell, within, density = self._locate(u, ends)
        places: tuple[Array, ...] = (within,)
        if pieces is not None:
            within, own, places = pieces.locate(cell, within)
            density *= own
        drawn = inside(self._in_cube(cell, within)), log(density), jnp.zeros_like(density)
        if self.series is None:
            return *drawn, None
        means = self.series[..., 0] if pieces is None else pieces.means(self.series, len(u))
        baseline = interpolant.interpolate(self.series, cell, *places) / density
        baseline -= dot(self.width.prod(1), means)[:, None]
        return *drawn, (baseline, jnp.zeros((), u.dtype))

    def at_levels(
        self, evaluator: Evaluator, levels: Array, size: Count, *layout: int
    ) -> Evaluated:
        """`Evaluator.evaluate` at points of the cube, with the density for each unit of that."""
        if evaluator.objective.from_cube:
            return evaluator.at_levels(levels, size, *layout)
        z, log_chart, *_ = self.chart.ask(levels)
        seen = evaluator.evaluate(z, size, *layout)
        log_density = _less(seen.placed.log_density, log_chart)
        return seen._replace(placed=seen.placed._replace(log_density=log_density))

    def sample(self, evaluator: Evaluator, u: Array, size: Count, rows: int, group: int) -> Batch:
        levels, log_density, control, baseline = self._ask(u)
        seen = self.at_levels(evaluator, levels, size, rows, group)
        batch = evaluator.weigh(seen, log_density, size, rows)
        return batch._replace(controls=control, baseline=baseline)

    def cuttable(self) -> Array:
        """Along which axes each cell is. A much thinner one holds too few floats to be sampled."""
        return self.width > np.finfo(self.width.dtype).eps ** 0.65 * (self.low + self.width)

    def unresolved(self) -> Real:
        return super().unresolved() if self.residual is None else self.residual.unresolved

    def kept(self) -> Self:
        return self.replace(series=None, residual=None)
