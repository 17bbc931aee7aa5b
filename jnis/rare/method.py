"""What the loop does besides for an event: its budget, and a last look for lost ways to fail."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.budget import Terms
from jnis.automatic.contest import Method
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Standing, train
from jnis.automatic.ledger import Ledger
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.base import Proposal
from jnis.automatic.settings import MOST_DENSE
from jnis.core.compiling import step
from jnis.core.numerics import log_standard_normal, total
from jnis.rare.crossing import Crossing, Pointwise
from jnis.rare.descent import DesignPoints
from jnis.rare.learners.search import DesignPointSearch, Found, found_by
from jnis.rare.lines import COST
from jnis.rare.settings import EVENT_ROUNDS, FAINT_FAILURE

# The pilot gets a third of the budget, in few and long rounds, which suit the small budgets that
# events often have.
_TERMS = Terms(1 / 3, first=2, cost=COST, rounds=EVENT_ROUNDS, least=32)
_HITS = 20  # a region that the final stage meets less often than this is not measured
_LEAST_HITS = 3  # with fewer, it may not show in the error bar either
_MOST_VETTING = 256


@dataclasses.dataclass(frozen=True)
class EventMethod(Method):
    """The row of the table for `probability`."""

    terms: Terms = _TERMS
    lines: bool = True  # whether they can serve

    def taken(self, proposal: Proposal) -> Proposal:
        if self.terms.cost < COST:
            return Pointwise(proposal)
        if isinstance(proposal, Crossing) and (self.lines or proposal.lines is None):
            return proposal
        return Crossing(proposal, None, np.False_)

    def vetting(self, objective: Objective, spare: int) -> int:
        share = min(spare // 16, _MOST_VETTING)
        return share * (share >= _TERMS.least and objective.dim <= MOST_DENSE)

    def vetted(self, pilot: Pilot, kept: Candidate, ledger: Ledger) -> tuple[Candidate, Ledger]:
        """With other `args`, an event may have a way to fail that the proposal has never met."""
        search = DesignPointSearch()
        state = search.init(pilot, Standing(ledger, {}))
        found = search.finished(pilot, train(search, pilot, state))
        missing = unserved(kept.sampler, found.points, np.int32(pilot.budget.spare))
        return kept._replace(findings=kept.findings._replace(missing=missing)), found.ledger

    def concluded(self, pilot: Pilot, standing: Standing) -> Standing:
        found, best = found_by(standing), standing.best
        if found is None or best is None:
            return standing
        missing = _unreached(best.sampler, best.forecast, found, np.int32(pilot.budget.spare))
        return standing._replace(
            best=best._replace(findings=best.findings._replace(missing=missing))
        )


@step(once=True)
def _unreached(sampler: Proposal, forecast: Forecast, found: Found, n: Array) -> Array:
    """The share of the probability that the first look has met where `n` draws seldom would.

    One such failure alone may be luck, and is left out. The search itself lets go of faint modes.
    """
    z, log_n = found.failures, jnp.log(n.astype(found.failures.dtype))
    log_weights = log_standard_normal(z) - sampler.log_prob(z) - forecast.log_mass
    shares = jnp.where(
        log_weights > log_n - np.log(_HITS), jnp.exp(found.log_masses - forecast.log_mass), 0
    )
    shares = jnp.where(forecast.log_variance < np.inf, shares, 0)
    return (total(shares) - shares.max()).astype(np.float32) + np.exp(-FAINT_FAILURE) / 2


@step(once=True)
def unserved(sampler: Proposal, points: DesignPoints, n: Array) -> Array:
    """The share of the half-spaces' probability that `n` draws would hardly meet."""
    distances = jnp.where(points.used, jnp.maximum(points.distances, 0), 0)
    z = points.directions.T * (distances + 0.5 / jnp.maximum(distances, 1))
    log_masses = points.log_masses()
    hits = n * jnp.exp(log_masses + sampler.log_prob(z) - log_standard_normal(z))
    shares = jnp.where(points.used & (hits < _LEAST_HITS), jax.nn.softmax(log_masses), 0)
    return total(shares).astype(np.float32)
