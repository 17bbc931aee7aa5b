"""Divide a budget of points into replicates and chunks."""

from typing import NamedTuple

import jax

from jnis.arrays import hosted
from jnis.engine.options import Options
from jnis.points import designs
from jnis.points.sets import NAMED


class Plan(NamedTuple):
    """`replicates` independent copies of `design`, each `chunks` blocks of `size` points."""

    design: designs.Design
    replicates: int
    chunks: int
    size: int

    @property
    def total(self) -> int:
        """The number of points."""
        return self.replicates * self.chunks * self.size

    @property
    def independent(self) -> bool:
        """Whether the points are independent, so that their own variance gives the error."""
        return type(self.design) is designs.Random


def floor_power(count: int) -> int:
    """The largest power of two that is at most `count`, or 1."""
    return 1 << max(count.bit_length() - 1, 0)


def default_chunk(width: int) -> int:
    """Points at once, of `width` numbers each: few fit a CPU's cache; an accelerator wants many."""
    points, numbers = (2**12, 2**18) if jax.default_backend() == "cpu" else (2**18, 2**25)
    return min(points, max(16, floor_power(numbers // width)))


def make_plan(
    options: Options, count: int, width: int, replicates: int = 8, first: int = 64
) -> Plan:
    """Use as much of `count` as fits in at least `replicates` equal replicates.

    On the host steps can grow, so under a tolerance each replicate starts with `first` points.
    """
    design, limit = options.design, options.chunk_size or default_chunk(width)
    if options.tolerance is not None:
        # A stopping rule needs a steadier error bar, and chances to stop.
        replicates = max(replicates, 12)
        limit = min(limit, max(64, count // replicates // 16), 1024 if count < 2**24 else limit)
        if hosted() and isinstance(design, designs.Sobol) and count >= 16 * replicates * first:
            size = floor_power(min(limit, first))
            return Plan(design, replicates, count // replicates // size, size)
        for function, named in NAMED.values():
            if design == named and type(design) in (designs.Stratified, designs.LatinHypercube):
                design = designs.Blockwise(function)  # a part of such a set is not uniform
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
