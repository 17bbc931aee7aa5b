"""Maps of a loss's tails, which come to the furthest level through those before it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Standing
from jnis.automatic.learners.maps import rounds
from jnis.automatic.learners.maps.phases import capacities
from jnis.automatic.learners.maps.rounds import Learning, Rounds
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.settings import ROWS
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.rare.learners.levels import EVENT_FLOOR
from jnis.tails.loss import Reach, tail_round

SHARE = 0.7  # of the pilot. The rest is for the planes


class Notes(NamedTuple):
    """Of the last round."""

    reach: Reach
    z: Array
    log_weights: Array  # of its aim
    log_proposal: Array


@step(once=True)
def if_reached(forecast: Forecast, reach: Reach) -> Forecast:
    """Rounds that fall short of the levels say nothing of the error there."""
    return forecast.times(jnp.where(reach.shortfall > 0, np.inf, 1).astype(forecast.gain.dtype))


class TailMaps(Rounds):
    """They suit any shape, but need a round for each factor of ten in a probability."""

    name = "maps"

    def init(self, pilot: Pilot, standing: Standing) -> Learning:
        objective: Any = pilot.evaluator.objective
        dim, zeros = objective.dim, np.zeros(ROWS * pilot.budget.capacity, real_dtype())
        state = rounds.start(
            dim, capacities(dim)[2], standing.ledger, int(SHARE * pilot.budget.pilot)
        )
        notes = Notes._make([Reach.none(objective.aims), np.tile(zeros, (dim, 1)), zeros, zeros])
        return state._replace(notes=notes)

    def ask(self, pilot: Pilot, state: Learning) -> Any:
        objective: Any = pilot.evaluator.objective
        return tail_round(pilot, state.ledger, state.maps, Reach.none(objective.aims))

    def tell(self, pilot: Pilot, state: Learning, answer: Any) -> Learning:
        new, reach = answer
        notes = Notes(reach, new.drawn.z, new.review.log_weights, new.drawn.log_proposal)
        return super().tell(pilot, state._replace(notes=notes), new)

    def aim(self, new: Round, state: Learning) -> tuple[Array, Array, None]:
        return new.review.log_weights, state.notes.reach.shortfall, None

    def result(self, pilot: Pilot, state: Learning) -> Candidate:
        maps = rounds.final_maps(
            True, state._replace(notes=None), np.asarray(EVENT_FLOOR, real_dtype())
        )
        return Candidate(maps, if_reached(state.ledger.forecast, state.notes.reach))
