"""A loss as an objective, and rounds of points that aim at its tails."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import in_use
from jnis.automatic.ledger import Ledger, review
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import Proposal
from jnis.automatic.settings import ELITE, ROWS
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.pytree import Node, either
from jnis.engine.ranks import Levels, Ranked
from jnis.engine.sums import Batch

_MOST_EXCESS = 30.0  # the most that a point counts for in a shortfall's aim, in mean excesses


class Aims(Node, static=("sides", "excess")):
    """What is asked of a loss."""

    levels: Levels  # their tails are not known if there are `thresholds`
    thresholds: Array | None
    sides: tuple[int, ...]  # the signs of the tails that are of interest
    excess: bool = False  # whether the loss beyond a level counts too


class Loss(Objective):
    """`f` gives one real number."""

    aims: Aims = None  # type: ignore[assignment]
    kind: ClassVar[str] = "loss"


class Reach(NamedTuple):
    """How far a round has come towards each level."""

    cuts: Array  # (J,): the loss beyond which the round aims
    masses: Array  # the probability beyond each
    shortfall: Array  # 0 once every level has been reached, and 1 until then

    @classmethod
    def none(cls, aims: Aims) -> "Reach":
        """Before any round."""
        ones = np.ones(np.shape(aims.levels.signs), real_dtype())
        return cls._make([ones, ones, ones[0]])


@step()
def _aimed(aims: Aims, batch: Batch, size: Array, last: Reach, keep: Array) -> tuple[Batch, Reach]:
    """The batch with the function whose proposal serves all levels alike, `sqrt(Σ 1 / mass²)` over
    those that a point is beyond. Until they are reached, it is beyond the round's own elite."""
    loss, (tails, signs), count = batch.values[0], aims.levels, ROWS * size
    live = in_use(size, len(loss), ROWS) & jnp.isfinite(loss) & (batch.log_weights > -np.inf)
    weights = jnp.where(live, jnp.exp(batch.log_weights), 0) / count
    cuts = Ranked.of(loss, weights).at(tails, signs) if aims.thresholds is None else aims.thresholds
    elite = Ranked.of(loss, live / count).at(ELITE / len(aims.sides) + 0 * tails, signs)

    def beyond(cuts: Array) -> Array:
        return live & (signs[:, None] * (loss - cuts[:, None]) >= 0)

    # Several levels share the points, so the furthest gets fewer than an elite.
    # Once reached it needs fewer still, or luck would send the rounds back on their way.
    needed = ELITE * count / len(aims.sides) / min(len(cuts) + 1, 6)
    reached = beyond(cuts).sum(1) >= jnp.where(last.shortfall > 0, needed, needed / 4)
    behind = ((signs == signs[:, None]) & ~reached).any(1)
    # A loss that is flat at its elite has to be passed, or the rounds would stay on that atom.
    tied = beyond(elite).sum(1) > 5 * ELITE * count / len(aims.sides)
    further = jnp.where(
        beyond(elite) & (loss != elite[:, None]), signs[:, None] * loss, np.inf
    ).min(1)
    cuts = jnp.where(behind, jnp.where(tied & (further < np.inf), signs * further, elite), cuts)
    own = Reach(cuts, dot(1.0 * beyond(cuts), weights), behind.any().astype(loss.dtype))
    reach = either(keep & (last.shortfall == 0), last, own)
    terms = jnp.where(beyond(reach.cuts), 1 / reach.masses[:, None], 0)
    if aims.excess:
        excess = jnp.where(terms > 0, loss - reach.cuts[:, None], 0)
        excess /= dot(excess * terms, weights)[:, None] + np.finfo(loss.dtype).tiny
        terms *= jnp.hypot(1, jnp.minimum(excess, _MOST_EXCESS))
    unit = terms.max()
    aim = unit * jnp.sqrt(total((terms / unit) ** 2, 0))
    return batch._replace(
        values=jnp.where(live | (batch.log_weights == -np.inf), jnp.nan_to_num(aim), loss)[None]
    ), reach


def tail_round(
    pilot: Pilot, ledger: Ledger, proposal: Proposal, last: Reach, keep: bool
) -> tuple[Round, Reach]:
    """A round that aims at its own estimate of the levels, or may `keep` the `last` one."""
    evaluator, size = pilot.evaluator, pilot.budget.size
    objective: Any = evaluator.objective
    drawn = proposal.ask(pilot.uniforms(ledger.rounds), 1)
    seen = evaluator.evaluate(drawn.z, size, ROWS)
    batch = evaluator.weigh(seen, drawn.log_proposal, size, ROWS)
    batch, reach = _aimed(objective.aims, batch, np.int32(size), last, np.bool_(keep))
    ledger, found = review(False, ledger, batch, drawn.control, np.int32(size), pilot.goal)
    return Round(ledger, drawn, seen, batch.values, batch.log_weights, found), reach
