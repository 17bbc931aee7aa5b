"""Rounds of lines, which fit them and show how well they do."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jnis.arrays import held, hosted, put, while_loop, xp
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.rounds import Trial, judge
from jnis.automatic.schedule import PARTS, uniforms
from jnis.engine.options import Options
from jnis.engine.plan import floor_power
from jnis.engine.sharding import zeros_like_output
from jnis.rare.lines import COST, Lines

_ROUNDS = 4  # that the room is cut into; rounding leaves up to twice as many
_MOST_LINES = 1024  # in a round
_FIRST = 2000  # the number of their uniforms
_GOOD = 0.3  # a relative variance of one line's term; three points from a fitted map have about 1
_UNSAFE = 0.2  # the share of the probability that the checks have to correct


class LineFit(NamedTuple):
    """Lines, and what their last round showed."""

    lines: Lines
    size: int  # lines in a round
    spent: Array
    scatter: Array  # the relative variance of a line's term, or 0 before any round
    wrong: Array  # the share of the terms that comes from the checks
    trial: Trial

    @property
    def good(self) -> Array:
        """Whether no proposal of points could match them."""
        return (self.scatter < _GOOD) & ~self.unsafe

    @property
    def unsafe(self) -> Array:
        """Whether the boundary is not one that lines cross once. Uneven lines magnify that."""
        return ~((self.wrong < _UNSAFE) & (self.wrong * self.scatter < _UNSAFE / 4))


def fit_lines(
    evaluator: Evaluator, lines: Lines, room: int, budget: Array, options: Options
) -> LineFit:
    """Spend up to `budget`, which is at most `room`, and stop early if the lines do badly."""
    count = int(np.clip(floor_power(room // (COST * (_ROUNDS + 2))), 2 * PARTS, _MOST_LINES))
    cost, most = COST * count, 2 * _ROUNDS

    def run(lines: Lines, number: Any) -> Any:
        u = uniforms(options.design, options.key, _FIRST + number, evaluator.dim, count, PARTS)
        return held(lines.run(u, evaluator))

    def one_round(state: tuple[LineFit, Any]) -> tuple[LineFit, Any]:
        fit, kept = state
        number = fit.spent // cost
        batch, *new = run(fit.lines, number)
        if hosted():
            kept = (
                new if kept is None else jax.tree.map(lambda *a: np.concatenate(a, -1), kept, new)
            )
        else:
            place = (..., number * count + np.arange(count))
            kept = jax.tree.map(lambda old, own: put(old, place, own), kept, new)
        # Later rounds were drawn better, and count for more.
        say = np.arange(len(kept[0].mode)) // count + 1.0
        say = xp.where(say <= number + 1, say, 0)
        terms = xp.nan_to_num(batch.values[0] * xp.exp(batch.log_weights - batch.log_weights.max()))
        _, tails, checks = terms.reshape(COST, count)
        scatter = (tails + checks).var() / tails.mean() ** 2
        # One check alone may be chance, and one round's luck is not forgotten at once.
        wrong = (abs(checks).sum() - abs(checks).max() * (count < 8 * PARTS)) / tails.sum()
        wrong = xp.maximum(wrong, fit.wrong / 2)
        lines = fit.lines.refitted(kept[0], kept[1], say / say.sum())
        trial = judge(batch, False, options)[1]
        return LineFit(lines, count, xp.int32(fit.spent + cost), scatter, wrong, trial), kept

    def unfinished(state: tuple[LineFit, Any]) -> Array:
        fit = state[0]
        promising = ~fit.unsafe & ((fit.spent < _ROUNDS * cost) | (fit.scatter < 10 * _GOOD))
        promising &= (fit.spent == 0) | ~(fit.trial.need <= fit.spent)
        return promising & (fit.spent + cost <= xp.minimum(budget, most * cost))

    kept = None
    if not hosted():
        kept = jax.tree.map(
            lambda a: xp.tile(a, most), zeros_like_output(lambda: list(run(lines, 0)[1:]))
        )
    start = LineFit(
        lines, count, xp.int32(0), xp.zeros(()), xp.zeros(()), Trial(*[xp.zeros(())] * 4)
    )
    return while_loop(unfinished, one_round, (start, kept))[0]._replace(size=count)
