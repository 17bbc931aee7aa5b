"""What the loop does besides for an event: its budget, and a last look for lost ways to fail."""

import dataclasses

import numpy as np
from jax import Array

from jnis.automatic import settings
from jnis.automatic.budget import Terms
from jnis.automatic.contest import Method
from jnis.automatic.learner import Standing
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.base import Proposal
from jnis.core.compiling import step
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status
from jnis.rare.crossing import Crossing
from jnis.rare.learners.search import Found, found_by
from jnis.rare.lines import COST

# The pilot gets a third of the budget, in few and long rounds, which suit the small budgets that
# events often have.
_TERMS = Terms(1 / 3, first=2, cost=COST, rounds=settings.EVENT_ROUNDS, least=32)


@dataclasses.dataclass(frozen=True)
class EventMethod(Method):
    """The row of the table for `probability`."""

    terms: Terms = _TERMS
    lines: bool = True  # whether they can serve

    def taken(self, proposal: Proposal) -> Proposal:
        if isinstance(proposal, Crossing) and (self.lines or proposal.lines is None):
            return proposal
        return Crossing(proposal, None, np.False_)

    def concluded(self, pilot: Pilot, standing: Standing) -> Standing:
        found, best = found_by(standing), standing.best
        if found is None or best is None:
            return standing
        status = _with_lost(best.findings.status, found)
        return standing._replace(best=best._replace(findings=best.findings._replace(status=status)))


@step(once=True)
def _with_lost(status: Array, found: Found) -> Array:
    return status | flag(found.incomplete, Status.MORE_MODES)
