"""Find the scale of an integrand on each infinite axis.

A ladder through all infinite axes at once finds some of the mass. From there each axis gets a
ladder of its own, and then a second, since axes with scales far apart mislead each other at first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.budget import Budget
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learner import Learner, train
from jnis.automatic.ledger import Ledger
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot
from jnis.core.compiling import step
from jnis.core.numerics import largest, log, log_sum_exp, total
from jnis.distributions.box import Box
from jnis.engine.precision import LOST
from jnis.points.bits import mix, random_words, to_uniform

# With this `Box.bend`, the real line is straight out to three of its units.
LINE_BEND = 0.003
# Its unit is this many times the integrand's width along the axis, as a tilted ridge goes further.
LINE_ROOM = 5.0
_RUNGS = 128  # on each side of 0
_LOG_RUNGS = np.linspace(-24, 24, _RUNGS) * np.log(10)
_WIDER = 0.63  # -E log|Z|, so that a standard normal's unit is 1


class _Ladder(NamedTuple):
    offsets: Array  # (d, 2 rungs): to evaluate next
    axis: Array  # along which they lie, or -1 for all
    unit: Array
    reach: Array
    spent: Array
    more: Array
    cut_off: Array  # (d,): see `Ledger`


@step(once=True)
def _begin(box: Box, key: Array) -> _Ladder:
    words = random_words(key, (2, box.dim, 2 * _RUNGS))
    jitter, u = to_uniform(words, mix(words))
    rungs = _LOG_RUNGS.astype(u.dtype)
    # Half of the points have one scale on every axis, and half a scale for each.
    scales = jnp.where(np.arange(2 * _RUNGS) % 2, rungs[-1] * (2 * jitter - 1), np.repeat(rungs, 2))
    offsets = (4 * u - 2) * jnp.where(box.infinite()[:, None], jnp.exp(scales), 1)
    rest = jnp.int32(0), box.infinite().any(), jnp.zeros(box.dim, bool)
    return _Ladder(offsets, jnp.int32(-1), box.unit, box.reach, *rest)


@step()
def _climbed(state: _Ladder, box: Box, values: Array, budget: Array) -> _Ladder:
    infinite, rungs, axes = box.infinite(), _LOG_RUNGS.astype(values.dtype), np.arange(box.dim)
    # Each output's mass per unit of log volume, with its peak at 1.
    logs = log(abs(values)) + total(jnp.where(infinite[:, None], log(abs(state.offsets)), 0), 0)
    logs = jnp.where(logs < np.inf, logs, -np.inf)
    logs -= jnp.maximum(logs.max(1, keepdims=True), np.finfo(logs.dtype).min)
    mass = jnp.exp(logs[0] if len(logs) == 1 else log_sum_exp(logs))
    best = state.offsets[:, largest(mass, 1)[0]]

    squares = mass[:_RUNGS] ** 2 + mass[_RUNGS:] ** 2
    weight, moment = total(jnp.stack([squares, squares * rungs]))
    own = jnp.where(state.axis < 0, abs(best), jnp.exp(moment / weight + _WIDER))
    found = (weight > 0) & infinite & ((axes == state.axis) | (state.axis < 0))
    # Past a rung where the formula works and gives next to nothing, its overflow is no fault.
    heavy, places = squares > np.finfo(mass.dtype).eps ** 2, np.arange(_RUNGS, dtype=np.int32)
    outwards = np.array([-1, 1], np.int32)
    ends = (jnp.where(heavy, outwards[:, None] * places, -_RUNGS).max(1) + 1) * outwards
    broken = ~jnp.isfinite(total(values, 0)).reshape(2, -1).all(0)
    works = (ends >= 0) & (ends < _RUNGS) & ~broken[ends] & (state.axis >= 0)
    reach = jnp.where(
        works[:, None] & found, jnp.exp(jnp.asarray(rungs)[ends])[:, None], state.reach
    )

    # Points reach about as many units as a uniform has floats.
    beyond = rungs > jnp.log(own / np.finfo(mass.dtype).eps).min()
    outer, whole = total(jnp.stack([beyond, jnp.ones_like(beyond)]) * total(mass.reshape(2, -1), 0))
    cut_off = jnp.where(found & (state.axis >= 0), outer > LOST * whole, state.cut_off)
    spent = state.spent + 2 * _RUNGS
    turns = jnp.minimum(
        jnp.minimum(infinite.sum(), 2), (budget // (2 * _RUNGS) - 1) // infinite.sum()
    )
    axis = (
        jnp.where(infinite, (axes - state.axis - 1) % box.dim, box.dim).min() + state.axis + 1
    ) % box.dim
    ladder = np.append(np.exp(rungs), -np.exp(rungs))
    offsets = jnp.where((axes == axis)[:, None], ladder, best[:, None])
    more = spent <= 2 * _RUNGS * turns * infinite.sum()
    return _Ladder(
        offsets,
        axis.astype(np.int32),
        jnp.where(found, own, state.unit),
        reach,
        spent,
        more,
        cut_off,
    )


@step(once=True)
def _straightened(box: Box, unit: Array) -> tuple[Array, Array]:
    """The units and the bend with which the real line suits the maps."""
    whole = jnp.isinf(box.start) & jnp.isinf(box.end)
    bend = jnp.asarray(LINE_BEND, unit.dtype)
    return jnp.where(whole, LINE_ROOM * unit, unit), bend


class _Ladders(Learner[_Ladder]):
    def ask(self, pilot: Pilot, state: _Ladder) -> Array:
        return pilot.evaluator.call(pilot.evaluator.at_offsets(state.offsets), 2 * _RUNGS, 1)[0]

    def tell(self, pilot: Pilot, state: _Ladder, answer: Array) -> _Ladder:
        box: Any = pilot.evaluator.objective.base
        return _climbed(state, box.box(), answer, np.int32(pilot.budget.pilot // 4))


def in_units(pilot: Pilot, straight: bool = False) -> tuple[Pilot, Ledger]:
    """The pilot on a box whose infinite axes have units that suit the integrand, and its account.

    Maps want the real line `straight`. Cells and the product do better on its smoother usual form.
    """
    objective, base = pilot.evaluator.objective, pilot.evaluator.objective.base
    ledger = Ledger.empty(objective.dim, objective.layout.width)
    if not (isinstance(base, Box) and seeks_units(objective, pilot.budget)):
        return pilot, ledger
    state = train(_Ladders(), pilot, _begin(base.box(), pilot.keys.words))
    unit, bend = _straightened(base.box(), state.unit) if straight else (state.unit, None)
    found = objective.on(base.replace(unit=unit, reach=state.reach, bend=bend))
    return pilot._replace(evaluator=Evaluator(found)), ledger._replace(
        spent=state.spent, cut_off=state.cut_off
    )


def in_straight_units(pilot: Pilot) -> tuple[Pilot, Ledger]:
    """`in_units`, for maps."""
    return in_units(pilot, True)


def seeks_units(objective: Objective, budget: Budget) -> bool:
    """Whether there may be an infinite axis, and the pilot can pay for a ladder."""
    infinite = isinstance(objective.base, Box) and not objective.domain.finite
    return infinite and not objective.self_normalized and budget.pilot >= 8 * _RUNGS
