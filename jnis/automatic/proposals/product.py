"""A product of one polygon an axis, on the unit cube: the cheapest proposal to draw from.

The knots sit at equal steps of the uniform, and the map's slope is a polygon between them. So a
draw needs no search, and the density is continuous.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.proposals.base import Drawn, Proposal
from jnis.core.compiling import apart, step
from jnis.core.inversion import Polygons, trapezoid_sums
from jnis.core.numerics import (
    log,
    log_standard_normal,
    normal_score,
    normal_tails,
    total,
)
from jnis.core.tables import lookup
from jnis.core.types import (
    Count,
)
from jnis.engine.sums import Batch
from jnis.points.bits import inside


class Product(Proposal):
    """Its points are normal scores e, or with a `widening` a they are `sinh(a e) / a`."""

    slopes: Array  # (d, K + 1): of the map from uniforms, at the knots. Their mean is 1
    widening: Array | None  # for a flat prior, whose scores have no scale of their own

    def knots(self) -> Array:
        """Where the knots lie in the cube, `(d, K + 1)`."""
        return trapezoid_sums(self.slopes) / (self.slopes.shape[1] - 1)

    def cells(self, u: Array) -> tuple[Array, Array]:
        """Each uniform's left knot, indexing all axes' knots, and its fraction of the cell."""
        dim, count = self.slopes.shape
        cell = (u * (count - 1)).astype(np.int32)
        return cell + count * np.arange(dim, dtype=np.int32)[:, None], u * (count - 1) - cell

    @step(hot=True)
    def levels(self, u: Array) -> tuple[Array, Array, Array]:
        """Points in the cube, their log density there, and a control of zeros."""
        (cell, fraction), count = self.cells(u), self.slopes.shape[1]
        tables = self.slopes.ravel(), self.slopes.ravel()[1:], self.knots().ravel()
        left, right, edge = (lookup(table, cell) for table in tables)
        slope = left + fraction * (right - left)
        levels = inside(edge + fraction * (left + slope) / (2 * count - 2))
        # The product of four slopes stays within the range of float32, and saves three logarithms.
        groups = (
            [functools.reduce(jnp.multiply, slope[i : i + 4]) for i in range(0, len(u), 4)]
            if len(u) <= 16
            else slope
        )
        return levels, -total(log(jnp.asarray(groups)), 0), jnp.zeros_like(u[0])

    def _log_link(self, e: Array) -> Array:
        """The log density of the points of plain scores e."""
        own = 0 if self.widening is None else total(log(jnp.cosh(self.widening * e)), 0)
        return log_standard_normal(e) - own

    @step(2, hot=True)
    def ask(self, u: Array, controls: int = 1) -> Drawn:
        levels, log_density, control = self.levels(u)
        e = normal_score(levels, 1 - levels)
        z = e if self.widening is None else jnp.sinh(self.widening * e) / self.widening
        return Drawn(z, log_density + self._log_link(e), control)

    def draw(self, u: Array) -> Array:
        return self.ask(u).z

    def log_prob(self, z: Array) -> Array:
        e = z if self.widening is None else jnp.arcsinh(self.widening * z) / self.widening
        (dim, count), polygons = self.slopes.shape, Polygons.on_even_knots(self.slopes)
        first = count * np.arange(dim, dtype=np.int32)[:, None]
        slopes = polygons.inverted(first, normal_tails(e)[0] * (count - 1))[2]
        return self._log_link(e) - total(log(slopes), 0)

    def samples_plainly(self) -> bool:
        return True  # `sample` only spares a cube the detour through the scores

    def sample(self, evaluator: Evaluator, u: Array, size: Count, rows: int, group: int) -> Batch:
        if not evaluator.objective.from_cube or self.widening is not None:
            return super().sample(evaluator, u, size, rows, group)
        levels, log_density, control = apart(lambda: self.levels(u))
        seen = evaluator.at_levels(levels, size, rows, group)
        return evaluator.weigh(seen, log_density, size, rows)._replace(controls=control)
