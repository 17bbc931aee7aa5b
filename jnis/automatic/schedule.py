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
_ROUND = (32, 2048)  # the least and most points of a round
_ROUNDS = 16  # that the pilot's budget is cut into, unless rounds are at their largest
_MOST_PILOT = 40  # rounds' worth
_QUICK_LOOK = 512  # under a tolerance, which the first look may already meet
_MOST_MAPS = 8
_POINTS_PER_AXIS = 6  # of a round, for each map and each axis


class Schedule(NamedTuple):
    """The sizes of an automatic estimator's steps."""

    pilot: int  # the most evaluations before the final stage
    size: int  # of a round
    look: int  # the size of the first look, of plain points
    maps: int  # the most in a mixture
    plan: Plan  # of the final stage

    @property
    def rounds(self) -> int:
        """The most that could run."""
        return self.pilot // self.size


def final_plan(options: Options, budget: int, dim: int, facts: Facts) -> Plan:
    """The replicates and chunks of a final stage."""
    return make_plan(options, budget, 4 * dim + facts.layout.width, FINAL_REPLICATES)


def make_schedule(options: Options, dim: int, facts: Facts, share: float) -> Schedule | None:
    """About `share` of the budget for the pilot, or None if that is too little to learn from."""
    pilot = int(share * options.n)
    if pilot < 4 * _ROUND[0]:
        return None
    size = int(np.clip(floor_power(pilot // _ROUNDS), *_ROUND))
    plan = final_plan(options, options.n - min(pilot, _MOST_PILOT * size), dim, facts)
    pilot = min(options.n - plan.total - facts.probes, _MOST_PILOT * size)
    look = size if options.tolerance is None else min(size, _QUICK_LOOK)
    maps = int(np.clip(size // (_POINTS_PER_AXIS * dim), 1, _MOST_MAPS))
    return Schedule(pilot, size, look, maps, plan)


def uniforms(design: Design, key: Array, number: Array | int, dim: int, size: int, parts: int) -> Array:
    """Step `number`'s uniforms `(d, size)`, in independent `parts`."""
    blocks = uniform_blocks(design, branch(key, number), parts, size // parts, dim)
    return xp.moveaxis(blocks(0, size // parts), 2, 0).reshape(dim, size)
