"""One axis of a `Partition`: its cells, and the shape of the density within each."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.numerics import log
from jnis.core.pytree import Node
from jnis.core.tables import lookup, search


class Axis(Node):
    """Cell 0 lies below the first edge, and the last cell above the last edge.

    The fields of shape `(2,)` are for the lower end and the upper end.
    """

    edges: Array
    limits: Array  # (2,)
    shape: Array  # (2,): the Pareto ξ at an infinite end, the power a at a finite one
    scale: Array  # (2,): the Pareto σ at an infinite end, the cell's width at a finite one

    def cell(self, x: Array) -> Array:
        """The cell that holds each `x`."""
        return search(lambda cell: lookup(self.edges, cell - 1), x, len(self.edges) + 1)

    def _parts(self, cell: Array) -> tuple[Array, ...]:
        """Whether `cell` is an end cell, which end, and its inner edge, limit, shape and scale."""
        ends = (self.edges[np.array([0, -1])], self.limits, self.shape, self.scale)
        at_end = (cell == 0) | (cell == len(self.edges))
        return at_end, jnp.where(cell > 0, 1, -1), *(jnp.where(cell > 0, e[1], e[0]) for e in ends)

    def _body(self, cell: Array) -> tuple[Array, Array]:
        index = jnp.clip(cell, 1, len(self.edges) - 1)
        start = lookup(self.edges, index - 1)
        return start, lookup(self.edges, index) - start

    def point(self, cell: Array, share: Array) -> Array:
        """The point with this `share` of its cell's mass below it."""
        info = np.finfo(self.edges.dtype)
        at_end, sign, inner, limit, shape, scale = self._parts(cell)
        log_beyond = log(jnp.where(sign > 0, 1 - share, share))
        reach = jnp.minimum(-shape * log_beyond, np.log(info.max) / 4)
        tail = inner + sign * scale * jnp.expm1(reach) / shape
        gap = jnp.maximum(info.eps * abs(limit), info.tiny**0.5 * scale)
        head = limit - sign * jnp.maximum(scale * jnp.exp(log_beyond / shape), gap)
        start, width = self._body(cell)
        return jnp.where(at_end, jnp.where(jnp.isinf(limit), tail, head), start + share * width)

    def log_density(self, cell: Array, x: Array) -> Array:
        """The log density of `x` given its cell."""
        at_end, _, inner, limit, shape, scale = self._parts(cell)
        tail = -(1 + 1 / shape) * jnp.log1p(shape * abs(x - inner) / scale)
        distance = jnp.where(jnp.isinf(limit), 1, abs(limit - x) / scale)
        head = log(shape) + (shape - 1) * log(jnp.maximum(distance, np.finfo(x.dtype).tiny))
        end = jnp.where(jnp.isinf(limit), tail, head)
        return jnp.where(at_end, end, 0) - log(jnp.where(at_end, scale, self._body(cell)[1]))
