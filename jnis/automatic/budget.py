"""How the evaluations are divided between the pilot and the final stage."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jnis.automatic.objective import Objective
from jnis.automatic.settings import LEAST_ROUNDS, ROWS
from jnis.core.compiling import on_cpu
from jnis.core.types import Count
from jnis.engine.options import Options
from jnis.engine.plan import Plan, default_chunk, floor_power, stoppable
from jnis.points.designs import Sobol, WholeNet

# The longest row. A round then fits in a CPU's cache, and still shows the shape of a dozen axes.
ROW = 256
# Beyond this many the maps have learned what they can, and the final stage gains more.
MOST_ROUNDS = 64
# With shorter rows a round shows no shape, and the whole budget goes to plain points.
LEAST_ROW = 4
# The row with which a run starts under a tolerance: the least whose error bar can be believed.
FIRST_ROW = 32
# While modes or heavy weights keep turning up, a pilot may have this many times as many.
LONGER = 8
_NUMBERS = 2**22  # in a round's points and values together, which bounds memory
# An accelerator takes as long for a few points as for many. Its rounds are longer and fewer, and
# its final chunks double up to this share of the net.
_WIDE_ROW, _WIDE_NUMBERS, _WIDE_ROUNDS, _WIDE_SHARE = 2**15, 2**24, 6, 1 / 2
# A pilot in trouble may take all but this share of the budget. So may any pilot, until it has the
# evaluations that a search and a few rounds need.
_LEAST_FINAL, _FULL_PILOT = 3 / 8, 2048
# A learner has at least this share of a pilot, however much those before it have spent.
_OWN_SHARE = 5 / 8
_LOOK_SHARE = 1 / 16  # of the budget: the plain points that show whether learning could gain
LEAST_NET = 2 * ROWS  # uniforms. With fewer, each is a replicate of its own


class Terms(NamedTuple):
    """What a method asks of its budget."""

    share: float = 1 / 4  # the pilot's usual one
    row: int = ROW
    first: int = FIRST_ROW
    cost: int = 1  # evaluations for each uniform of the final stage
    rounds: int = LEAST_ROUNDS
    least: int = 4 * ROWS * LEAST_ROW  # evaluations that a pilot can do anything with


def net_length(count: Any, parts: int, least: int = 1) -> Any:
    """The longest row within `count`: a power of two and some `parts` of it, each `least` or more.

    A short remainder would add more error than it removes.
    """
    if isinstance(count, int):
        return max(count, 0) & -max(floor_power(count) // parts, least)
    return count & -jnp.maximum(1 << 32 - parts.bit_length() - lax.clz(count | parts), least)


class Budget(NamedTuple):
    """The sizes of the steps. A round is `ROWS` rows of points."""

    spare: int  # evaluations in all
    pilot: int  # the usual most before the final stage; 0 if that is too few to learn from
    reserve: int  # the most that a pilot in trouble spends, at the cost of a shorter final stage
    size: int  # of a round's rows
    look: int  # of the rows of the first plain points
    longest: int  # the longest rows of any other step: short under a tolerance, which they may meet
    capacity: int  # of the arrays that hold a row
    cost: int  # evaluations for each uniform of the final stage
    final: Plan  # with no pilot, if it is one net

    @property
    def round(self) -> int:
        """The evaluations in one."""
        return ROWS * self.size

    def length_after(self, spent: Count, start: Count = 0) -> Any:
        """Of the final net's rows, if they have reached `start` and the pilot has `spent` this."""
        left, each = self.spare - spent, ROWS * self.cost
        left = (
            left // each if isinstance(left, int) else lax.div(jnp.maximum(left, 0), np.int32(each))
        )
        return net_length(start + left, _parts(self.cost), self.final.first or self.final.size)

    def limit(self, spent: Count) -> Any:
        """Of the spending, for a learner that starts from here. It leaves the final net whole."""
        if not self.final.whole:
            return self.pilot
        length = self.length_after(spent + int(_OWN_SHARE * self.pilot))
        clip = np.clip if isinstance(length, int) else jnp.clip
        most = spent + MOST_ROUNDS * self.round
        limit = clip(self.spare - ROWS * self.cost * length, self.pilot, self.reserve)
        return clip(limit, 0, most).astype(np.int32)

    def tight(self) -> "Budget":
        """With no padding. See `is_padded`."""
        return self._replace(
            capacity=max(self.size, self.longest),
            final=self.final._replace(capacity=self.final.size),
        )


def _parts(cost: int) -> int:
    """Where a uniform costs several evaluations, a finer remainder is worth having."""
    return 2 if cost == 1 else 8


def longest_row(objective: Objective, most: int) -> int:
    """The longest row that memory allows."""
    most, numbers = (most, _NUMBERS) if on_cpu() else (_WIDE_ROW, _WIDE_NUMBERS)
    return min(most, floor_power(numbers // (ROWS * (objective.dim + objective.f.layout.width))))


def _final_plan(
    objective: Objective, options: Options, uniforms: int, look: int, terms: Terms, unit: int
) -> Plan:
    """The final stage, for at most this many `uniforms`. A net's first chunk is the `look`."""
    replicates, design = min(ROWS, uniforms), options.design
    length, capacity = uniforms // replicates, longest_row(objective, terms.row)
    if options.chunk_size or not on_cpu():
        width = objective.dim + objective.f.layout.width
        capacity = floor_power((options.chunk_size or default_chunk(8 * width)) // replicates)
    if isinstance(design, Sobol) and uniforms >= LEAST_NET:
        size = min(floor_power(int(_LOOK_SHARE * length)), capacity)
        size = min(size, look) if unit else size
        first = min(look, terms.first if options.tolerance else size, unit or size)
        if not on_cpu():
            first = min(look, size, unit or size)
            size = size if unit else min(floor_power(int(_WIDE_SHARE * length)), capacity)
        return Plan(WholeNet(), ROWS, length // size, size, capacity, first * (first < size))
    design = stoppable(design) if options.tolerance else design
    checked = 4 * terms.first if on_cpu() else max(4 * terms.first, -(-length // 16))
    chunks = -(-length // (min(capacity, checked) if options.tolerance else capacity))
    return Plan(design, replicates, chunks, length // chunks, capacity)


def divide(
    objective: Objective, options: Options, spare: int, terms: Terms, learning: bool, unit: int
) -> Budget:
    """Give a pilot its share of the `spare` evaluations, and what the final stage leaves.

    If a net goes on from an earlier run, its rows have reached a multiple of `unit`.
    """
    capacity, most = longest_row(objective, terms.row), int(spare * (1 - _LEAST_FINAL))
    pilot = max(int(terms.share * spare), min(most, _FULL_PILOT) * (terms.cost == 1))
    size = floor_power((pilot + 1) // (ROWS * terms.rounds))
    if not on_cpu() and size >= ROW:
        size = floor_power((pilot + 1) // (ROWS * min(terms.rounds, _WIDE_ROUNDS)))
    size = int(np.clip(size, min(LEAST_ROW, capacity), capacity))
    longest = min(
        8 * terms.first if options.tolerance and on_cpu() else capacity, size * min(terms.cost, 2)
    )
    look = int(np.clip(floor_power(int(_LOOK_SHARE * spare) // ROWS), size, capacity))
    look = min(look, max(terms.first, LEAST_ROW)) if options.tolerance and on_cpu() else look
    usual = MOST_ROUNDS * ROWS * size
    pilot = min(pilot, usual) if learning and pilot >= terms.least else 0
    final = _final_plan(objective, options, spare // terms.cost, look, terms, unit)
    if not final.whole:
        final = _final_plan(objective, options, (spare - pilot) // terms.cost, look, terms, unit)
    budget = Budget(
        spare, pilot, pilot, size, look, min(longest, capacity), capacity, terms.cost, final
    )
    budget = budget if on_cpu() else budget.tight()
    if not final.whole:
        return budget

    def leaving(least: int) -> int:
        """All that the final net does not take, if the pilot spends at `least` this much."""
        return spare - ROWS * terms.cost * max(
            budget.length_after(least), final.first or final.size
        )

    reserve = min(leaving(most), LONGER * usual)
    return budget._replace(pilot=pilot and min(leaving(pilot), usual, reserve), reserve=reserve)
