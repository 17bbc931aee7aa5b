"""Find the scale of an integrand on each infinite axis."""

import numpy as np
from jax import Array

from jnis.arrays import cond, held, put, repeat, xp
from jnis.automatic.evaluator import BLOCK, Evaluator
from jnis.distributions.box import Box
from jnis.inputs import real_dtype
from jnis.numerics import log, log_sum_exp, normal_score
from jnis.points.bits import branch, mix, random_words, to_uniform

_DECADES = 24  # either side of 1
_LOG_RUNGS = np.linspace(-1, 1, BLOCK // 2) * _DECADES * np.log(10)
_WIDER = 0.63  # -E log|Z|, so that a standard normal's unit is 1


def with_units(evaluator: Evaluator, key: Array, budget: int) -> tuple[Evaluator, Array]:
    """The evaluator on a box whose units suit the integrand, and the evaluations spent.

    A ladder through all infinite axes at once finds some of the mass. From there, each axis gets a
    ladder of its own, while the budget lasts.
    """
    objective = evaluator.objective
    box, dim = objective.base, evaluator.dim
    if not isinstance(box, Box) or objective.self_normalized or budget < BLOCK:
        return evaluator, xp.int32(0)
    infinite, rungs = box.infinite()[:, None], xp.asarray(_LOG_RUNGS)
    given = xp.asarray(box.unit), xp.asarray(box.reach)

    def log_masses(points: Array) -> Array:
        """For each output, per unit of log volume. NaN where the formula breaks down."""
        sizes = abs(held(evaluator.sight(points, natural=True).values))
        logs = log(sizes) + xp.where(infinite, log(abs(points)), 0).sum(0)
        return xp.where(sizes < np.inf, logs, np.nan)

    def relative(logs: Array) -> Array:
        """With each output's peak at 1, and the outputs summed."""
        logs = xp.where(xp.isnan(logs), -np.inf, logs)
        return log_sum_exp(logs - xp.nan_to_num(logs.max(1, keepdims=True), neginf=0))

    def sweep(axis: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, unit, reach = state
        points = put(best[:, None] * xp.ones(BLOCK), axis, xp.append(xp.exp(rungs), -xp.exp(rungs)))
        logs = log_masses(points)
        mass = xp.exp(relative(logs)).reshape(2, -1)
        found = mass.sum() > 0
        middle = (mass**2 * rungs).sum() / (mass**2).sum()
        # Past a rung where the formula works and gives next to nothing, its overflow is no fault.
        heavy = (mass > np.finfo(real_dtype()).eps).any(0)
        ends = xp.stack([xp.argmax(heavy) - 1, len(rungs) - xp.argmax(heavy[::-1])])
        inside = xp.clip(ends, 0, len(rungs) - 1)
        works = ~xp.isnan(logs).any(0).reshape(2, -1).any(0)[inside] & (inside == ends) & found
        return (
            xp.where(found, points[:, xp.argmax(mass.ravel())], best),
            put(unit, axis, xp.where(found, xp.exp(middle + _WIDER), unit[axis])),
            put(reach, (slice(None), axis), xp.where(works, xp.exp(rungs[inside]), reach[:, axis])),
        )

    def search() -> tuple[Array, Array, Array]:
        words = random_words(branch(key, 2**31), (2, dim, BLOCK))
        jitter, u = to_uniform(words, mix(words))
        # Half of the points have one scale on every axis, and half a scale for each.
        scales = xp.where(np.arange(BLOCK) % 2, rungs[-1] * (2 * jitter - 1), xp.repeat(rungs, 2))
        points = normal_score(u, 1 - u) * xp.where(infinite, xp.exp(scales), 1)
        heights = relative(log_masses(points))
        best = xp.argmax(heights)
        unit = xp.exp(xp.where(infinite[:, 0] & (heights[best] > -np.inf), scales[:, best], 0))
        # Axes with scales far apart mislead each other at first, so they get a second turn.
        turns = xp.minimum(
            xp.minimum(infinite.sum(), 2), (budget - BLOCK) // (BLOCK * infinite.sum())
        )

        def turn(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return cond(infinite[step % dim, 0], lambda: sweep(step % dim, state), lambda: state)

        _, unit, reach = repeat(turns * dim, turn, (points[:, best], unit, given[1]))
        return unit, reach, xp.int32(BLOCK * (1 + turns * infinite.sum()))

    unit, reach, spent = cond(infinite.any(), search, lambda: (*given, xp.int32(0)))
    box = box.replace(unit=unit.astype(real_dtype()), reach=reach.astype(real_dtype()))
    return Evaluator(objective.replace(base=box), evaluator.facts), spent
