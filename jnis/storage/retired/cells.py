"""The unit cube, halved again and again into a tree of cells."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.proposals.base import Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.core.numerics import log, log_standard_normal, normal_score, normal_tails, settle
from jnis.core.pytree import Node
from jnis.core.tables import lookup


class Tree(Node):
    """C boxes. Box 0 is the cube, and a box that is no cell is halved into `first` and the next."""

    low: Array  # (C, d)
    width: Array  # (C, d): 0 for a box that is not in use
    axis: Array  # (C,): along which it is halved
    first: Array  # (C,): 0 for a cell

    @property
    def volumes(self) -> Array:
        """Of the cells, and 0 for every other box."""
        return jnp.where(self.first == 0, self.width.prod(1), 0)

    def descend(self, u: Array, cuts: Array) -> tuple[Array, Array]:
        """Each point's cell, and its place in that. The first half of a box takes `cuts` of it.

        Each halving stretches one coordinate, so points that were even in the cube stay even.
        """

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            box, u = state
            first, cut = lookup(self.first, box), lookup(cuts, box)
            along = (np.arange(len(u))[:, None] == lookup(self.axis, box)) & (first > 0)
            upper = (along & (u >= cut)).any(0)
            moved = (u - cut * upper) / abs(upper - cut)
            return jnp.where(first > 0, first + upper, box), jnp.where(along, moved, u)

        start = jnp.zeros(u.shape[1], self.first.dtype), u
        box, within = lax.while_loop(lambda state: lookup(self.first, state[0]).any(), step, start)
        eps = np.finfo(u.dtype).eps
        return box, jnp.clip(within, eps, 1 - eps)

    def find(self, u: Array) -> tuple[Array, Array]:
        """The cell that holds each point, and its place in that."""
        return self.descend(u, jnp.full(len(self.first), 0.5))

    def draw(self, u: Array, totals: Array) -> tuple[Array, Array, Array]:
        """Points whose cells have the `summed` shares `totals`, those cells, and the places."""
        cell, within = self.descend(u, lookup(totals, self.first) / totals)
        points = lookup(self.low, cell).T + lookup(self.width, cell).T * within
        return settle(points), cell, within


class Chart(Node):
    """From the unit cube to scores: a frame's normal, with its tails widened."""

    frame: Frame
    widening: Array

    def place(self, u: Array) -> tuple[Array, Array]:
        """Scores, and the log density that they have for uniform `u`."""
        e = normal_score(u, jnp.maximum(1 - u, np.finfo(u.dtype).epsneg / 2))
        y = jnp.sinh(self.widening * e) / self.widening
        return self.frame.place(y), self._log_density(e, y)

    def undo(self, z: Array) -> tuple[Array, Array]:
        """The inverse of `place`, with the same density."""
        y = self.frame.whiten(z)
        e = jnp.arcsinh(self.widening * y) / self.widening
        return normal_tails(e)[0], self._log_density(e, y)

    def _log_density(self, e: Array, y: Array) -> Array:
        return (
            log_standard_normal(e)
            - log(1 + (self.widening * y) ** 2).sum(0) / 2
            - self.frame.log_det
        )


class Cells(Proposal):
    """As a density, it is constant in each cell and follows the mass."""

    chart: Chart
    tree: Tree
    masses: Array  # (C,): `summed` shares
    log_unit: Array  # of the series
    series: Array | None  # (C, K, P), for one integrand alone, and so never kept
    residuals: Array | None  # (C,): `summed` shares for sampling what the series leave

    def draw(self, u: Array) -> Array:
        return self.chart.place(self.tree.draw(u, self.masses)[0])[0]

    def log_prob(self, z: Array) -> Array:
        u, log_density = self.chart.undo(z)
        return log_density + log(lookup(self.masses / self.tree.volumes, self.tree.find(u)[0]))
