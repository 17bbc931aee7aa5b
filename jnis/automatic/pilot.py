"""What every learner has at hand: the problem, the budget, and rounds of points."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jnis.automatic.budget import Budget
from jnis.automatic.evaluator import Evaluated, Evaluator
from jnis.automatic.ledger import Goal, Ledger, Review, review
from jnis.automatic.proposals.base import Drawn, Proposal
from jnis.automatic.settings import ROWS
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.types import Count, EitherArray
from jnis.engine.loop import net_rows, row_starts
from jnis.points import whole_net
from jnis.points.bits import branch


class Round(NamedTuple):
    """An evaluated round."""

    ledger: Ledger
    drawn: Drawn
    seen: Evaluated
    values: Array
    log_weights: Array
    review: Review
    slopes: Array | None = None  # of the log of the target, if they were asked for


class Keys(NamedTuple):
    """The independent random numbers of one stage."""

    words: Array  # a key, for all but the nets
    rounds: Array  # the scramble of the pilot's net
    plain: Array  # that of the net of plain points
    learned: Array  # that of the final net of any other sampler


@step(0, once=True)
def keys_of(dim: int, key: Array, stage: Array) -> Keys:
    """A run that is resumed has a further `stage`."""
    words = branch(key, stage)
    return Keys(words, *whole_net.scrambles(words, 3, dim))


class Pilot(NamedTuple):
    """The only spender before the final stage."""

    evaluator: Evaluator
    goal: Goal
    # The surrogate draws no rounds, and has none of the rest.
    budget: Budget = None  # type: ignore[assignment]
    keys: Keys = None  # type: ignore[assignment]
    plain_start: Count = 0  # the place in the rows of the plain net at which its look begins
    resumed: bool = False  # whether an earlier stage has called the function

    def uniforms(self, number: Count, size: int | None = None) -> Array:
        """Of round `number`, from -1 on, in rows of this `size` or else the usual one."""
        budget, rows = self.budget, np.arange(ROWS, dtype=np.int32)
        start = (control.read(number) + 1) * max(budget.size, budget.longest)
        return net_rows(
            budget.capacity, self.keys.rounds, row_starts(ROWS, rows, start, size or budget.size)
        )

    def run(
        self,
        ledger: Ledger,
        proposal: Proposal,
        size: int,
        u: Array | None = None,
        log_units: EitherArray | None = None,
    ) -> Round:
        """Draw, evaluate and review a round, from the next uniforms unless others are given.

        With the sizes of the outputs, `log_units`, the round has gradients too.
        """
        evaluator, objective, slopes = self.evaluator, self.evaluator.objective, None
        u = self.uniforms(ledger.rounds, size) if u is None else u
        drawn = proposal.ask(u, proposal.controls(objective))
        if log_units is None:
            seen = proposal.evaluated(evaluator, drawn.z, size, ROWS)
        else:
            seen, slopes = evaluator.with_slopes(drawn.z, size, ROWS, log_units)
        batch = evaluator.weigh(seen, drawn.log_proposal, size, ROWS)
        ledger, found = review(
            objective.self_normalized, ledger, batch, drawn.control, np.int32(size), self.goal
        )
        return Round(ledger, drawn, seen, batch.values, batch.log_weights, found, slopes)
