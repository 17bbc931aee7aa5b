"""Plain points. They come first, and unless a learner beats them their net goes on."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jnis.automatic.learner import Candidate, Learner, Standing
from jnis.automatic.ledger import Ledger
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import Wide
from jnis.automatic.settings import ROWS
from jnis.core.compiling import is_padded
from jnis.core.inputs import real_dtype
from jnis.core.types import Boolean
from jnis.engine.loop import net_rows, row_starts


class Look(NamedTuple):
    """The first points of the plain net."""

    look: Round
    ledger: Ledger
    more: Boolean = np.False_


@dataclasses.dataclass(frozen=True)
class Plain(Learner[Look]):
    """It has nothing to learn, and so takes no step after its first look."""

    name = "plain"
    with_slopes: bool = False  # whether a later learner needs the look's gradients

    def init(self, pilot: Pilot, standing: Standing) -> Look:
        size = pilot.budget.look
        capacity = pilot.budget.capacity if is_padded() else size
        firsts = row_starts(ROWS, np.arange(ROWS, dtype=np.int32), pilot.plain_start, size)
        width = pilot.evaluator.objective.layout.width
        log_units = np.zeros(width, real_dtype()) if self.with_slopes else None
        look = pilot.run(
            standing.ledger,
            Wide.of(),
            size,
            net_rows(capacity, pilot.keys.plain, firsts),
            log_units,
        )
        return Look(look, look.ledger)

    def result(self, pilot: Pilot, state: Look) -> Candidate:
        return Candidate(Wide.of(), state.ledger.forecast)
