"""Give each learner its turn, and keep the sampler that measures best."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.budget import Terms
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Findings, Learner, Standing, train
from jnis.automatic.learners.plain import Plain
from jnis.automatic.ledger import Ledger
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.base import Proposal, chosen
from jnis.automatic.units import in_units
from jnis.core.compiling import step
from jnis.core.inputs import is_traced
from jnis.core.pytree import either
from jnis.core.types import Boolean, Tree
from jnis.engine.estimate import spelled


@dataclasses.dataclass(frozen=True)
class Method:
    """A row of the table of learners."""

    learners: tuple[Learner[Any], ...]  # cheapest first
    terms: Terms = Terms()  # noqa: RUF009
    # Finds the coordinates that the learners work in, and opens the account.
    coordinates: Callable[[Pilot], tuple[Pilot, Ledger]] = in_units
    modelled: bool = False  # whether a polynomial may serve as the final stage's control

    def taken(self, proposal: Proposal) -> Proposal:
        """A kept proposal, or plain points, in the form that its final stage draws from."""
        return proposal

    def vetting(self, objective: Objective, spare: int) -> int:
        """The evaluations that go to see whether a kept proposal still suits."""
        return 0

    def vetted(self, pilot: Pilot, kept: Candidate, ledger: Ledger) -> tuple[Candidate, Ledger]:
        """With what they show."""
        raise NotImplementedError

    def concluded(self, pilot: Pilot, standing: Standing) -> Standing:
        """With any findings that only the winner can be asked for."""
        return standing


@step(once=True)
def beats(new: Forecast, old: Forecast, spent: Array, spare: Array, carried: Array) -> Array:
    """Whether the `new` sampler would have the smaller error, from the evaluations left.

    The `old` one has the evaluations that its net has `carried` besides.
    """
    own = new.error(spare - spent, old)
    return ~(old.error(spare - spent + carried, new) < own) & ~jnp.isnan(own)


def picked(is_first: Boolean, first: Tree, second: Any) -> Tree:
    """`either`, which outside a trace compiles nothing."""
    if is_traced(is_first):
        return either(is_first, first, second)
    return first if is_first else second


def better(wins: Boolean, new: Candidate, old: Candidate) -> Candidate:
    """The `new` candidate if it `wins`. A finding that only one of them has is kept."""
    findings = (
        own if other is None else other if own is None else picked(wins, own, other)
        for own, other in zip(new.findings, old.findings, strict=True)
    )
    forecast = picked(wins, new.forecast, old.forecast)
    return Candidate(chosen(wins, new.sampler, old.sampler), forecast, Findings._make(findings))


def _turn(learner: Learner[Any], pilot: Pilot, standing: Standing, wanted: Boolean) -> Standing:
    """Under a trace, a learner that is not `wanted` takes no step, and cannot win."""
    fresh = standing._replace(ledger=standing.ledger._replace(forecast=Forecast.assumed()))
    state = learner.init(pilot, fresh)
    if is_traced(wanted):
        state = state._replace(more=state.more & wanted)
    state = learner.finished(pilot, train(learner, pilot, state))
    standing = standing._replace(
        ledger=state.ledger, states=standing.states | {learner.name: state}
    )
    new, name, old = learner.result(pilot, state), spelled(learner.name), standing.best
    if old is None:
        is_plain = isinstance(learner, Plain)
        look = state.look if is_plain else None
        return standing._replace(best=new, name=name, look=look, plain_stands=np.bool_(is_plain))
    wins = beats(
        new.forecast, old.forecast, state.ledger.spent, np.int32(pilot.budget.spare), np.int32(0)
    )
    wins = wins & wanted if is_traced(wanted) else wins
    return standing._replace(
        best=better(wins, new, old),
        name=picked(wins, name, standing.name),
        plain_stands=picked(wins, np.False_, standing.plain_stands),
    )


def contest(method: Method, pilot: Pilot, standing: Standing) -> Standing:
    """The standing after every learner that is promising has had its turn."""
    for learner in method.learners:
        # There must be a sampler, so the first learner gets its turn in any case.
        wanted = np.True_ if standing.best is None else learner.promising(pilot, standing)
        if is_traced(wanted) or wanted:
            standing = _turn(learner, pilot, standing, wanted)
    return method.concluded(pilot, standing)
