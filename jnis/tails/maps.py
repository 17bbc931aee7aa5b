"""Maps of a loss's tails, which come to the furthest level through those before it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Standing
from jnis.automatic.learners import fit
from jnis.automatic.learners.maps import rounds
from jnis.automatic.learners.maps.phases import capacities
from jnis.automatic.learners.maps.rounds import Learning, Rounds
from jnis.automatic.learners.maps.settings import ROUND_PLAIN
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps, TriangularMap
from jnis.automatic.settings import ELITE, ROWS, WEIGHTY
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, largest, total
from jnis.core.pytree import either, put, stacked, take
from jnis.tails.loss import Reach, tail_round

SHARE = 0.8  # of the pilot. The rest is for the planes

_SETTLING = 4  # rounds at the levels themselves, before the polygons take over from the frame
_MEMORY = 0.3, 0.8  # the weight of earlier rounds in the frame: on the way, and at the levels
_FLATTENING = 0.3
_FLOOR = 0.3  # see `FLOOR` of the maps
_HEAVIEST = 0.03  # of a point's weight in a round


class Notes(NamedTuple):
    """Of the last round."""

    reach: Reach
    z: Array
    log_weights: Array  # of its aim
    log_proposal: Array
    moments: Array  # (d + 1, d + 1): of 1 and z under the aims, summed over effective points
    settling: Array  # the rounds in which the frame is still to be fitted


@step()
def _reframed(state: Learning, earlier: Learning) -> Learning:
    """With the first map as the normal of the tails' moments, as far as they differ from N(0, I).

    Steps from one frame to the next would add up their noise on the axes that do not matter.
    """
    notes, dim = state.notes, len(state.notes.z)
    # On the way, flatter weights keep more points effective, and lean further out.
    weights = jax.nn.softmax(
        notes.log_weights * jnp.where(notes.reach.shortfall > 0, _FLATTENING, 1)
    )
    weights = fit.normalized(jnp.minimum(jnp.nan_to_num(weights), _HEAVIEST))[0]
    rows = jnp.vstack([jnp.ones_like(weights), notes.z])
    memory = jnp.where(notes.reach.shortfall > 0, *_MEMORY)
    moments = memory * notes.moments + dot(rows * weights, rows.T) / (total(weights**2) + 1e-9)
    count = moments[0, 0] + 1e-9
    mean = moments[0, 1:] / count
    axes, variances = lax.linalg.eigh(moments[1:, 1:] / count - mean * mean[:, None])
    # Noise alone spreads the eigenvalues over a band (Marchenko and Pastur).
    logs = jnp.log(jnp.maximum(variances, 1e-8))
    band = 2 * jnp.log1p(jnp.sign(logs) * jnp.minimum(jnp.sqrt(dim / count), 0.8))
    logs = jnp.where(abs(logs) > 1.2 * abs(band), logs - 0.3 * band, 0)
    mean *= fit.garrote(jnp.sqrt(dot(mean, mean)), dim / count)
    order = largest(abs(logs) + dot(mean, axes) ** 2, dim)
    axes, lengths = axes[:, order], jnp.exp(logs[order] / 2)
    frame = Frame(mean, axes * lengths, (axes / lengths).T, total(logs) / 2)
    maps = put(state.maps.maps, 0, take(TriangularMap.normal(stacked(frame)), 0))
    settling = notes.settling - (notes.reach.shortfall == 0)
    maps = either(weights.max() > 0, maps, earlier.maps.maps)
    notes = notes._replace(moments=moments, settling=settling.astype(np.int32))
    return state._replace(maps=state.maps.replace(maps=maps), notes=notes)


@step(once=True)
def if_reached(forecast: Forecast, reach: Reach) -> Forecast:
    """Rounds that fall short of the levels say nothing of the error there."""
    return forecast.times(jnp.where(reach.shortfall > 0, np.inf, 1).astype(forecast.gain.dtype))


@step(once=True)
def _with_bulk(maps: Maps, reach: Reach) -> Maps:
    """A level in the bulk, beside a far one, is served by the rounds' share of plain points."""
    both = (reach.masses.max() > ELITE / 2) & (reach.masses.min() < WEIGHTY / 2)
    return maps.replace(plain_share=jnp.maximum(maps.plain_share, both * np.float32(ROUND_PLAIN)))


class TailMaps(Rounds):
    """They suit any shape, but need a round for each factor of ten in a probability."""

    name = "maps"

    def init(self, pilot: Pilot, standing: Standing) -> Learning:
        objective: Any = pilot.evaluator.objective
        dim, zeros = objective.dim, np.zeros(ROWS * pilot.budget.capacity, real_dtype())
        state = rounds.start(
            dim, capacities(dim)[2], standing.ledger, int(SHARE * pilot.budget.pilot)
        )
        rest = np.zeros((dim + 1, dim + 1), zeros.dtype), np.int32(_SETTLING)
        notes = Notes._make(
            [Reach.none(objective.aims), np.tile(zeros, (dim, 1)), zeros, zeros, *rest]
        )
        maps = state.maps.replace(floor=np.asarray(_FLOOR / dim**0.5, zeros.dtype))
        return state._replace(maps=maps, notes=notes, fresh=0 * state.fresh)

    def ask(self, pilot: Pilot, state: Learning) -> Any:
        return tail_round(pilot, state.ledger, state.maps, state.notes.reach, keep=False)

    def tell(self, pilot: Pilot, state: Learning, answer: Any) -> Learning:
        new, reach = answer
        notes = Notes(
            reach, new.drawn.z, new.review.log_weights, new.drawn.log_proposal, *state.notes[4:]
        )
        told = super().tell(pilot, state._replace(notes=notes), new)
        return control.cond(
            control.read(notes.settling) > 0, lambda: _reframed(told, state), lambda: told
        )

    def aim(self, new: Round, state: Learning) -> tuple[Array, Array, None]:
        return new.review.log_weights, state.notes.reach.shortfall, None

    def result(self, pilot: Pilot, state: Learning) -> Candidate:
        maps = rounds.final_maps(True, state._replace(notes=None), np.asarray(_FLOOR, real_dtype()))
        reach = state.notes.reach
        return Candidate(_with_bulk(maps, reach), if_reached(state.ledger.forecast, reach))
