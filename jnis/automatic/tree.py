"""The unit cube, halved again and again into cells."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import hosted, only, put, while_loop, xp
from jnis.numerics import settle
from jnis.pytree import Node
from jnis.tables import lookup


class Tree(Node):
    """C boxes. Box 0 is the cube, and a box that is no cell is halved into `first` and the next."""

    low: Array  # (C, d)
    width: Array  # (C, d): 0 for a box that is not in use
    axis: Array  # (C,): along which it is halved
    first: Array  # (C,): 0 for a cell

    @classmethod
    def even(cls, dim: int, cells: int, capacity: int) -> "Tree":
        """A power of two of equal `cells`, which are the last boxes in use."""
        zeros = xp.zeros(capacity, np.int32)
        tree = cls(xp.zeros((capacity, dim)), put(xp.zeros((capacity, dim)), 0, 1), zeros, zeros)
        for level in range(cells.bit_length() - 1):
            boxes = np.arange(2**level - 1, 2 ** (level + 1) - 1)
            tree = tree.halved(boxes, np.full(len(boxes), level % dim), boxes[-1] + 1)
        return tree

    def halved(self, boxes: Any, axes: Any, free: Any) -> "Tree":
        """With `boxes` halved along `axes`, into the boxes from number `free` on."""
        along = axes[:, None] == np.arange(self.low.shape[1])
        width = self.width[boxes] / (1 + along)
        low = xp.stack([self.low[boxes], self.low[boxes] + along * width], 1).reshape(
            -1, width.shape[1]
        )
        new = free + np.arange(2 * len(boxes))
        return Tree(
            put(self.low, new, low),
            put(self.width, new, xp.repeat(width, 2, 0)),
            put(self.axis, boxes, axes),
            put(self.first, boxes, new[::2]),
        )

    @property
    def volumes(self) -> Array:
        """Of the cells, and 0 for every other box."""
        return xp.where(self.first == 0, self.width.prod(1), 0)

    def summed(self, shares: Array) -> Array:
        """For every box, the total of its cells' `shares`."""

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            totals = state[0]
            new = xp.where(
                self.first > 0, lookup(totals, self.first) + lookup(totals, self.first + 1), shares
            )
            return new, (new > totals).any()

        return while_loop(lambda state: state[1], step, (shares, xp.asarray(True)))[0]

    def descend(self, u: Array, cuts: Array) -> tuple[Array, Array]:
        """Each point's cell, and its place in that. The first half of a box takes `cuts` of it.

        Each halving stretches one coordinate, so points that were even in the cube stay even.
        """
        dim, count = u.shape

        class Descent(NamedTuple):
            box: Array
            u: Array  # flat
            inner: Array

        def step(state: Descent) -> Descent:
            index = np.flatnonzero(state.inner) if hosted() else np.arange(count)
            box = only(state.inner, state.box)
            at, first, cut = (
                lookup(self.axis, box) * count + index,
                lookup(self.first, box),
                lookup(cuts, box),
            )
            own = lookup(state.u, at)
            upper = own >= cut
            moved, below = (own - cut * upper) / abs(upper - cut), first + upper
            if not hosted():
                moved, below = xp.where(state.inner, moved, own), xp.where(state.inner, below, box)
            box = put(state.box, index, below, reuse=True)
            return Descent(box, put(state.u, at, moved, reuse=True), lookup(self.first, box) > 0)

        state = Descent(xp.zeros(count, np.int32), u.flatten(), xp.ones(count, bool))
        box, within, _ = while_loop(lambda state: state.inner.any(), step, state)
        eps = np.finfo(u.dtype).eps
        return box, xp.clip(within.reshape(dim, count), eps, 1 - eps)

    def find(self, u: Array) -> tuple[Array, Array]:
        """The cell that holds each point, and its place in that."""
        return self.descend(u, xp.full(len(self.first), 0.5))

    def draw(self, u: Array, totals: Array) -> tuple[Array, Array, Array]:
        """Points whose cells have the `summed` shares `totals`, those cells, and the places."""
        cell, within = self.descend(u, lookup(totals, self.first) / totals)
        points = lookup(self.low, cell).T + lookup(self.width, cell).T * within
        return settle(points), cell, within
