"""Divide a budget of points into replicates and chunks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jnis.core.compiling import on_cpu
from jnis.core.types import Count
from jnis.engine.options import Options
from jnis.points import designs
from jnis.points.sets import NAMED


class Plan(NamedTuple):
    """`replicates` independent copies of `design`, each as long as `chunks` blocks of `size`."""

    design: designs.Design
    replicates: int
    chunks: int
    size: int
    # If not 0, the kernel takes a chunk of every replicate at once, each in a row of this length.
    # Its compiled steps then serve any `size`.
    capacity: int = 0
    # If not 0, chunks double from this size, so that a run can stop early or go on from anywhere.
    first: int = 0

    @property
    def length(self) -> int:
        """Of a replicate."""
        return self.chunks * self.size

    @property
    def total(self) -> int:
        """The number of points."""
        return self.replicates * self.length

    @property
    def steps(self) -> int:
        """The chunks of a replicate, short ones included."""
        doublings = (self.size // self.first).bit_length() - 1 if self.first else 0
        return self.chunks + 2 * doublings

    def size_at(self, start: Count, end: Count) -> Count:
        """Of the chunk that begins at `start`, in replicates that `end` there."""
        if not self.first:
            return self.size
        if isinstance(start, int):
            return max(min(start & -start, self.size, floor_power(int(end) - start)), self.first)
        room = 1 << 31 - lax.clz(jnp.maximum(jnp.int32(end) - start, 1))
        return jnp.clip(jnp.minimum(start & -start, room), self.first, self.size)

    @property
    def whole(self) -> bool:
        """Whether the replicates are the rows of one net."""
        return isinstance(self.design, designs.WholeNet)

    @property
    def independent(self) -> bool:
        """Whether the points are independent, so that their own variance gives the error."""
        return type(self.design) is designs.Random


def floor_power(count: int) -> int:
    """The largest power of two that is at most `count`, or 1."""
    return 1 << max(count.bit_length() - 1, 0)


def default_chunk(width: int) -> int:
    """Points at once, of `width` numbers each: few fit a CPU's cache; an accelerator wants many."""
    points, numbers = (2**12, 2**18) if on_cpu() else (2**20, 2**27)
    return min(points, max(16, floor_power(numbers // width)))


def stoppable(design: designs.Design) -> designs.Design:
    """`design` in a form of which every chunk is uniform, as a part of a stratified set is not."""
    for function, named in NAMED.values():
        if design == named and type(design) in (designs.Stratified, designs.LatinHypercube):
            return designs.Blockwise(function)
    return design


def make_plan(options: Options, count: int, width: int, replicates: int = 8) -> Plan:
    """Use as much of `count` as fits in at least `replicates` equal replicates."""
    design, limit = options.design, options.chunk_size or default_chunk(width)
    if options.tolerance is not None:
        # A stopping rule needs a steadier error bar, and chances to stop.
        replicates, design = max(replicates, 12), stoppable(design)
        limit = min(limit, max(64, count // replicates // 16), 1024 if count < 2**24 else limit)
    replicates = min(replicates, count)
    if isinstance(design, designs.Sobol):
        length = floor_power(count // replicates)
        size = min(length, floor_power(limit))
        return Plan(design, count // length, length // size, size)
    if type(design) is not designs.Random:
        replicates = max(replicates, min(16, count // 8))
    length = count // replicates
    chunks = -(-length // limit)
    return Plan(design, replicates, chunks, length // chunks)
