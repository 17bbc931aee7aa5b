"""How the budget is divided."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import xp
from jnis.automatic.objective import Facts
from jnis.engine.loop import uniform_blocks
from jnis.engine.options import Options
from jnis.engine.plan import Plan, floor_power, make_plan
from jnis.points.bits import branch
from jnis.points.designs import Design

FINAL_REPLICATES = 6  # fewer give too rough an error bar; more cut the nets shorter
PARTS = 8  # the replicates of a trial
_LARGEST_ROUND = 2048
_ROUNDS = 16  # that a quarter of the budget is cut into, unless rounds are at their largest
_TELLING = 128  # points, from which a round shows a shape
_MOST_PILOT = 40  # rounds' worth
_MOST_MAPS = 8
_POINTS_PER_AXIS = 6  # of a round, for each map and each axis


class Schedule(NamedTuple):
    """The sizes of an automatic estimator's steps."""

    pilot: int  # the most evaluations before the final stage
    size: int  # of a round
    look: int  # the first look's size: short under a tolerance, which it may already meet
    maps: int  # the most in a mixture
    caution: float
    plan: Plan  # of the final stage

    @property
    def rounds(self) -> int:
        """The most that could run."""
        return self.pilot // self.size


class Terms(NamedTuple):
    """What a method asks of its schedule."""

    share: float  # of the budget, for the pilot
    cost: int = 1  # evaluations for each uniform of the final stage
    least: int = 32  # points in a round
    first: int = 64  # uniforms with which a replicate starts, under a tolerance
    rounds: int = _ROUNDS  # fewer, if a small budget needs rounds of at least `_TELLING` points
    caution: float = 1.0  # the misfit that the rounds' proposals are guarded against


def final_plan(options: Options, budget: int, dim: int, facts: Facts, terms: Terms) -> Plan:
    """The replicates and chunks of a final stage."""
    width = terms.cost * (4 * dim + facts.outputs)
    return make_plan(options, budget // terms.cost, width, FINAL_REPLICATES, terms.first)


def make_schedule(options: Options, dim: int, facts: Facts, terms: Terms) -> Schedule | None:
    """The sizes of the steps, or None if the budget is too little to learn from."""
    pilot = int(terms.share * options.n)
    if pilot < 4 * terms.least:
        return None
    quarter = min(pilot, options.n // 4)
    size = max(quarter // _ROUNDS, min(quarter // terms.rounds, _TELLING))
    size = int(np.clip(floor_power(size), terms.least, _LARGEST_ROUND))
    plan = final_plan(options, options.n - min(pilot, _MOST_PILOT * size), dim, facts, terms)
    pilot = min(options.n - terms.cost * plan.total - facts.probes, _MOST_PILOT * size)
    look = size if options.tolerance is None else min(size, 8 * terms.first)
    maps = int(np.clip(size // (_POINTS_PER_AXIS * dim), 1, _MOST_MAPS))
    return Schedule(pilot, size, look, maps, terms.caution, plan)


def uniforms(
    design: Design, key: Array, number: Array | int, dim: int, size: int, parts: int
) -> Array:
    """Step `number`'s uniforms `(d, size)`, in independent `parts`."""
    blocks = uniform_blocks(design, branch(key, number), parts, size // parts, dim)
    return xp.moveaxis(blocks(0, size // parts), 2, 0).reshape(dim, size)
