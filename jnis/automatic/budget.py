"""How the evaluations are divided between the pilot and the final stage."""

from typing import NamedTuple

import numpy as np

from jnis.automatic import settings
from jnis.automatic.objective import Objective
from jnis.automatic.settings import REPLICATES
from jnis.core.compiling import on_cpu
from jnis.core.types import Count
from jnis.engine.options import Options
from jnis.engine.plan import Plan, default_chunk, floor_power, stoppable
from jnis.points.designs import Sobol

_NUMBERS = 2**22  # in a round's points and values together, which bounds memory


class Terms(NamedTuple):
    """What a method asks of its budget."""

    share: float = settings.PILOT_SHARE
    row: int = settings.ROW
    first: int = settings.FIRST_ROW
    cost: int = 1  # evaluations for each uniform of the final stage
    rounds: int = settings.LEAST_ROUNDS
    least: int = (
        4 * REPLICATES * settings.LEAST_ROW
    )  # evaluations that a pilot can do anything with
    flexible: bool = False  # whether the final stage is planned long, to take what the pilot leaves


class Budget(NamedTuple):
    """The sizes of the steps. A round is `REPLICATES` rows of points."""

    spare: int  # evaluations in all
    pilot: int  # the most evaluations before the final stage; 0 if that is too few to learn from
    size: int  # of a round's rows
    longest: int  # the longest rows of any other step: short under a tolerance, which they may meet
    capacity: int  # of the arrays that hold a row
    final: Plan

    @property
    def round(self) -> int:
        """The evaluations in one."""
        return REPLICATES * self.size

    @property
    def rounds(self) -> Plan:
        """The pilot's uniforms. Each round carries on along the same Sobol sequences."""
        return Plan(Sobol(), REPLICATES, 0, self.size, self.capacity)

    @property
    def _quarter(self) -> int:
        """The steps by which a replicate can be shortened, or 0 if it cannot."""
        plan = self.final
        unit = max(floor_power(plan.length) // 4, plan.size)
        return unit if isinstance(plan.design, Sobol) and plan.length >= 2 * unit else 0

    @property
    def reserve(self) -> int:
        """The most that a pilot in trouble spends, at the cost of a shorter final stage."""
        if not self._quarter:
            return self.pilot
        least = -(-int(self.final.length * (1 - settings.RESERVE)) // self._quarter) * self._quarter
        longest = settings.LONGER * settings.MOST_ROUNDS * self.round
        return min(self.spare - REPLICATES * least, longest)

    def length_after(self, spent: Count) -> Count | None:
        """Of a replicate, once the pilot has `spent` this much. None stands for the planned one."""
        if self.reserve <= self.spare - self.final.total:
            return None
        left = (self.spare - spent) // (REPLICATES * self._quarter) * self._quarter
        return left - (left - self.final.length) * (left > self.final.length)

    def tight(self) -> "Budget":
        """With no padding. That suits a trace, which is compiled for its own `n` in any case."""
        return self._replace(
            capacity=max(self.size, self.longest),
            final=self.final._replace(capacity=self.final.size),
        )


def longest_row(objective: Objective, most: int) -> int:
    """The longest row that memory allows."""
    return min(
        most, floor_power(_NUMBERS // (REPLICATES * (objective.dim + objective.f.layout.width)))
    )


def net_length(count: int, parts: int = 2) -> int:
    """The longest replicate within `count`: a power of two and some `parts` of it.

    A short remainder would add more error than it removes.
    """
    unit = max(floor_power(count) // parts, 1)
    return count // unit * unit


def _final_plan(objective: Objective, options: Options, uniforms: int, terms: Terms) -> Plan:
    """The final stage, for at most this many `uniforms`."""
    replicates, design = min(REPLICATES, uniforms), options.design
    length, capacity = uniforms // replicates, longest_row(objective, terms.row)
    if options.chunk_size or not on_cpu():
        width = objective.dim + objective.f.layout.width
        capacity = floor_power((options.chunk_size or default_chunk(8 * width)) // replicates)
    if isinstance(design, Sobol):
        # Where evaluations are dear, a finer remainder is worth having.
        length = net_length(length, 2 if terms.cost == 1 else 4)
        size = min(length & -length, capacity)
        first = min(terms.first, size) if options.tolerance else 0
        return Plan(design, replicates, length // size, size, capacity, first)
    design = stoppable(design) if options.tolerance else design
    chunks = -(-length // (min(capacity, 4 * terms.first) if options.tolerance else capacity))
    return Plan(design, replicates, chunks, length // chunks, capacity)


def divide(
    objective: Objective, options: Options, spare: int, terms: Terms, learning: bool
) -> Budget:
    """Give a pilot its share of the `spare` evaluations, and what the final stage leaves."""
    capacity, pilot = longest_row(objective, terms.row), int(terms.share * options.n)
    size = floor_power(pilot // (REPLICATES * terms.rounds))
    size = int(np.clip(size, min(settings.LEAST_ROW, capacity), capacity))
    most = settings.MOST_ROUNDS * REPLICATES * size
    pilot = min(pilot, most) if learning and pilot >= terms.least else 0
    final = _final_plan(objective, options, min(options.n - pilot, spare) // terms.cost, terms)
    pilot = pilot and min(spare - terms.cost * final.total, most)
    if terms.flexible and pilot and isinstance(final.design, Sobol):
        unit = min(max(floor_power(final.length) // 4, 1), final.capacity)
        chunks = spare // (terms.cost * REPLICATES * unit)
        final = final._replace(chunks=chunks, size=unit, first=min(final.first, unit))
    longest = min(
        8 * terms.first if options.tolerance else capacity, size * min(terms.cost, 2), capacity
    )
    return Budget(spare, pilot, size, longest, capacity, final)
