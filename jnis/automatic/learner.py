"""The protocol of a learner, and the loop that trains any of them."""

import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.forecast import Forecast
from jnis.automatic.ledger import Goal, Ledger
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Keys, Pilot, Round
from jnis.automatic.proposals.base import Proposal
from jnis.core import control
from jnis.core.compiling import compiled, is_staging, on_cpu, step
from jnis.core.inputs import real_dtype
from jnis.core.pytree import Static
from jnis.core.types import Boolean, Count, EitherArray, PyTree, Real

State = TypeVar("State")  # a named tuple, with `more` to say whether another step is to come

# A trial cuts short the net that stands. It is made only if a proposal could remove this share of
# the variance.
_REMOVABLE = 0.5
# A learned sampler is a little rough itself. Its relative MSE from n points in d dimensions is
# seldom below this times d² / n³, so a net that is heading below that is left alone.
_ROUGHNESS = 120.0


class Findings(NamedTuple):
    """What a learner has seen that the final points will not show."""

    status: Count = np.int32(0)
    needle: Boolean = np.False_  # whether the target is 0 but for a region that is seldom met
    neck: Boolean = np.False_  # whether it is a funnel, whose neck the sampler may not reach
    uneven: Boolean = np.False_  # whether heavy weights kept turning up
    missing: Real = np.float32(0)  # the share of the mass in modes that may not have been found
    draws: PyTree = None  # a `DrawsCheck`, if the user gave draws
    axis_misfits: Array | None = None  # each axis's part in what the sampler gets wrong
    design: tuple[Array, Array] | None = None  # of an event: a design point, and its direction


class Candidate(NamedTuple):
    """A learner's result."""

    sampler: Proposal
    forecast: Forecast
    findings: Findings = Findings()


class Standing(NamedTuple):
    """How the learners stand, after some have had their turn."""

    ledger: Ledger
    states: dict[str, Any]  # their last, by name
    best: Candidate | None = None
    name: EitherArray | None = None  # of its learner: see `spelled`
    look: Round | None = None  # the first plain points
    plain_stands: Boolean = np.False_  # whether they are the best, so that their net goes on

    @property
    def forecast(self) -> Forecast:
        """Of the best."""
        return Forecast.assumed() if self.best is None else self.best.forecast


@step(once=True)
def _has_headroom(forecast: Forecast, spent: Array, sizes: Array, hope: Array) -> Array:
    room, n, dim = sizes
    uneven = ~(forecast.unevenness < jnp.minimum(_REMOVABLE * 2**forecast.log_variance, 1))
    uneven &= ~(forecast.headroom < hope)
    reachable = _ROUGHNESS * (dim / n.astype(hope.dtype)) ** 2 / n
    return uneven & ~(forecast.error(n, forecast) < reachable) & ~forecast.met & (spent <= room)


@dataclasses.dataclass(frozen=True)
class Learner(Generic[State]):
    """A way to find a sampler. The table in `jnis/interface/table.py` lists them.

    All arithmetic belongs in compiled steps, which these methods only join.
    """

    name: ClassVar[str]
    hope: ClassVar[float] = 0.05  # the relative variance that it leaves when it does well
    noise: ClassVar[float] = 0.0  # what a short pilot adds to that, times n / d
    remembers: ClassVar[bool] = False  # whether a resumed run hands its last state to `init`

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        """Whether it is worth a turn: by default, if a better proposal could gain much."""
        budget = pilot.budget
        sizes = budget.reserve - 2 * budget.round, budget.spare, pilot.evaluator.dim
        return _has_headroom(
            standing.forecast,
            standing.ledger.spent,
            np.array(sizes, np.int32),
            np.asarray(self.hope + self.noise * pilot.evaluator.dim / budget.spare, real_dtype()),
        )

    def init(self, pilot: Pilot, standing: Standing) -> State:
        """The state before its first step."""
        raise NotImplementedError

    def ask(self, pilot: Pilot, state: State) -> Any:
        """Choose the next points, and have the pilot evaluate them."""
        raise NotImplementedError

    def tell(self, pilot: Pilot, state: State, answer: Any) -> State:
        """Learn from what `ask` gave, and say whether `more` steps would gain."""
        raise NotImplementedError

    def finished(self, pilot: Pilot, state: State) -> Any:
        """What `result` and later learners get of its last state. It has the `ledger`."""
        return state

    def result(self, pilot: Pilot, state: Any) -> Candidate:
        """Its sampler, with the forecast of its last rounds."""
        raise NotImplementedError


def train(learner: Learner[State], pilot: Pilot, state: State) -> State:
    """Ask and tell in turn, while the learner is gaining and the budget lasts."""

    def one_step(state: State) -> State:
        return learner.tell(pilot, state, learner.ask(pilot, state))

    own: Any = state
    if own.more is np.False_:
        return state
    objective = pilot.evaluator.objective
    if on_cpu() or is_staging() or objective.on_host or pilot.budget is None:
        return control.while_loop(lambda own: own.more, one_step, own)
    # An accelerator would wait while each flag is read back, so it runs the whole loop itself.
    fixed = Static((learner, pilot.budget, pilot.resumed))
    return _trained(fixed, objective, pilot.goal, pilot.keys, pilot.plain_start, state)


@compiled
def _trained(
    fixed: Any, objective: Objective, goal: Goal, keys: Keys, start: Count, state: State
) -> State:
    learner, budget, resumed = fixed
    return train(learner, Pilot(Evaluator(objective), goal, budget, keys, start, resumed), state)
