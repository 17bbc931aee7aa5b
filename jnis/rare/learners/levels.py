"""Maps of an event, which approach it through levels of its margin."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.learner import Candidate, Findings, Standing
from jnis.automatic.learners.maps import rounds
from jnis.automatic.learners.maps.phases import capacities
from jnis.automatic.learners.maps.rounds import Learning, Rounds
from jnis.automatic.learners.maps.settings import ROUND_PLAIN
from jnis.automatic.learners.maps.waves import Located
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import chosen
from jnis.automatic.proposals.frames import Frame
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.pytree import either
from jnis.core.types import Boolean
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status
from jnis.rare.crossing import Crossing
from jnis.rare.descent import length
from jnis.rare.learners.planes import unless_beyond
from jnis.rare.learners.search import Found, found_by
from jnis.rare.levels import lowered
from jnis.rare.radial import Radial
from jnis.rare.settings import POINTS_VARIANCE

# `FLOOR` in the final stage of an event. No slope leads the maps along a thin band of failures, and
# only the floor reaches the band's far parts.
EVENT_FLOOR = 0.8


_OUTWEIGHED = 100


class _Notes(NamedTuple):
    """What the rounds of points show besides."""

    radial: Radial  # fitted to the newest
    radial_wins: Array  # whether it would have done better there than the maps
    nearest: Array  # of the failing points, or NaN
    sloped: Array  # whether the nearest design point has a slope, and so is the better one
    design: tuple[Array, Array]  # that point, and the direction to it
    incomplete: Array  # `Found.incomplete`


@step(once=True)
def _first_maps(state: Learning, found: Found, design: tuple[Array, Array]) -> Learning:
    """A normal at each design point, if they are sound and there is room for all."""
    points, (most, dim) = found.points, state.maps.maps.frame.mean.shape
    count = points.used.sum(dtype=np.int32)
    # They are no place to start from if the first look has met far more probability elsewhere.
    masses = jnp.exp(found.log_masses - points.log_masses().max())
    elsewhere = total(masses) - masses.max() > _OUTWEIGHED * count
    count *= found.sound & (count <= most) & ~elsewhere
    centres = points.directions[:most] * jnp.clip(points.distances[:most], 0, 40)[:, None]
    frames = Frame.standard(dim, most).replace(
        mean=jnp.where(np.arange(most)[:, None] < count, centres, 0)
    )
    log_masses = points.log_masses()[:most]
    state = rounds.at_modes(state, Located(frames, log_masses - log_masses.max(), count), most)
    share = jnp.where(count > 0, ROUND_PLAIN, state.maps.plain_share)
    sloped = points.used[0] & (points.slopes[jnp.argmin(points.distances)] > 0)
    notes = _Notes(
        Radial(share, share),
        jnp.bool_(False),
        centres[0] + np.nan,
        sloped,
        design,
        found.incomplete,
    )
    return state._replace(maps=state.maps.replace(plain_share=share), notes=notes)


@step()
def _aim(new: Round, state: Learning) -> tuple[Array, Array, _Notes]:
    """The points below a level of `g`."""
    margins, z = new.seen.values.min(0), new.drawn.z
    level, logs = lowered(margins, new.log_weights, state.level)
    failing = (margins <= 0) & jnp.isfinite(new.log_weights)
    radial, radial_wins = Radial.beside(new.drawn, logs)
    radii = jnp.where(failing, total(z * z, 0), np.inf)
    nearest = z[:, jnp.argmin(radii)]
    earlier = state.notes.nearest
    nearest = jnp.where(
        failing.any() & ~(dot(earlier, earlier) < dot(nearest, nearest)), nearest, earlier
    )
    return (
        logs,
        level,
        state.notes._replace(
            radial=radial, radial_wins=radial_wins & (level <= 0), nearest=nearest
        ),
    )


@step(once=True)
def _findings(level: Array, notes: _Notes) -> Findings:
    """With no slope to follow, the nearest failure has to stand for the design point."""
    sampled = ~notes.sloped & ~jnp.isnan(notes.nearest[0])
    design = either(sampled, (notes.nearest, notes.nearest / length(notes.nearest)), notes.design)
    # A proposal that looks in every direction misses no mode.
    status = flag(notes.incomplete & ~notes.radial_wins, Status.MORE_MODES)
    return Findings(status=status | flag(level > 0, Status.LEVEL_NOT_REACHED), design=design)


class LevelsLearner(Rounds):
    """An event that lies in every direction gets a density on its radius in place of the maps."""

    name = "maps"
    hope = POINTS_VARIANCE

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        return unless_beyond(super().promising(pilot, standing), pilot, found_by(standing))

    def init(self, pilot: Pilot, standing: Standing) -> Learning:
        dim, limit = pilot.evaluator.dim, pilot.budget.limit(control.read(standing.ledger.spent))
        state = rounds.start(dim, capacities(dim)[2], standing.ledger, limit)
        return _first_maps(
            state, found_by(standing), standing.best and standing.best.findings.design
        )

    def aim(self, new: Round, state: Learning) -> tuple[Array, Array, _Notes]:
        return _aim(new, state)

    def result(self, pilot: Pilot, state: Learning) -> Candidate:
        maps = rounds.final_maps(True, state, np.asarray(EVENT_FLOOR, real_dtype()))
        sampler = Crossing.of(chosen(state.notes.radial_wins, state.notes.radial, maps))
        return Candidate(sampler, state.ledger.forecast, _findings(state.level, state.notes))
