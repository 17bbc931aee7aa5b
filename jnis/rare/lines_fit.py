"""Rounds of lines, which fit them and show how well they do."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.evaluator import in_use
from jnis.automatic.pilot import fit
from jnis.automatic.pilot.ledger import Ledger, Review, review
from jnis.automatic.pilot.rounds import Pilot
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.numerics import dot, log, normal_tails, total
from jnis.core.pytree import put, take
from jnis.engine.sums import Batch
from jnis.rare.lines import COST, Crossed, Feet, Lines


class LineFit(NamedTuple):
    """Lines, and what their last round showed."""

    lines: Lines
    ledger: Ledger
    scatter: Array  # the relative variance of a line's term, or 0 before any round
    wrong: Array  # the share of the terms that comes from the checks
    met: Array  # whether the tolerance is in reach
    more: Array

    @property
    def safe(self) -> Array:
        """Whether the boundary is one that lines cross once. Uneven lines magnify any doubt."""
        return (self.wrong < settings.UNSAFE) & (self.wrong * self.scatter < settings.UNSAFE / 4)


@step()
def _by_line(ledger: Ledger, batch: Batch, size: Array) -> tuple[Ledger, Batch]:
    """One term for each line, and the account with its other evaluations."""
    values, logs, pardoned = (a.reshape(COST, -1) for a in (batch.values, batch.log_weights, batch.excused))
    top = logs.max(0)
    values = jnp.where(logs > -np.inf, values * jnp.exp(logs - top), 0)
    points = batch.points.reshape(COST, len(top), -1)
    points = jnp.where(jnp.isnan(values[:1].T), points[0], jnp.where(jnp.isnan(values[1:2].T), points[1], points[2]))
    ledger = ledger._replace(spent=ledger.spent + (COST - 1) * REPLICATES * size)
    values = values.sum(0)
    return ledger, Batch(points, top, values[None], excused=pardoned.any(0) & ~jnp.isnan(values))


def _refitted(lines: Lines, feet: Feet, crossed: Crossed, used: Array, keep: Array) -> Lines:
    """Each mode's mass, slope and frame. A share `keep` of the masses is that of earlier rounds."""
    logs = jnp.stack([log(normal_tails(crossed.t)[1]), feet.log_fitted]) + feet.log_ratio

    def refit(r: Array, lines: Lines) -> Lines:
        mine = used & (feet.mode == r)
        own, count = jnp.where(mine, logs, -np.inf), total(mine.astype(logs.dtype))
        masses = total(jnp.exp(own - lines.log_masses[r]))
        weights, frame = fit.tempered(*own, count)[0], take(lines.frames, r)
        if len(feet.v):
            frame = fit.refitted_frame(frame, fit.Weighted(feet.v, weights), count)[0]
        log_mass = lines.log_masses[r] + (1 - keep) * jnp.log(masses[0] / masses[1])
        old, new = (lines.slopes, lines.log_masses, lines.frames), (dot(weights[0], jnp.where(mine, crossed.slope, 0)), log_mass, frame)
        sound = (count >= 8) & jnp.isfinite(log_mass + frame.log_det)
        slopes, log_masses, frames = lax.cond(sound, lambda: put(old, r, new), lambda: old)
        return lines.replace(slopes=slopes, log_masses=log_masses, frames=frames)

    return lax.fori_loop(0, lines.count, refit, lines)


@step()
def _told(state: LineFit, ran: tuple[Batch, Feet, Crossed], ledger: Ledger, found: Review, sizes: Array) -> LineFit:
    """`sizes` are those of a row, of all that may be spent, and of that if the lines are good."""
    (batch, feet, crossed), count = ran, REPLICATES * sizes[0]
    terms = batch.values[0] * jnp.exp(batch.log_weights - found.log_units[0])
    _, tails, checks = jnp.where(jnp.isfinite(terms), terms, 0).reshape(COST, -1)
    mass, corrected = total(jnp.stack([tails, abs(checks)]))
    # One check alone may be chance, and one round's luck is not forgotten at once.
    wrong = jnp.maximum((corrected - abs(checks).max() * (count < 64)) / mass, state.wrong / 2)
    keep = jnp.where(state.ledger.rounds > 0, 0.3, 0).astype(mass.dtype)
    lines = _refitted(state.lines, feet, crossed, in_use(sizes[0], len(tails), REPLICATES), keep)
    state = LineFit(lines, ledger, 1 / found.share - 1, wrong, found.met, state.more)
    limit = jnp.where(state.scatter < settings.GOOD_LINES, sizes[2], sizes[1])
    return state._replace(more=state.safe & ~found.met & (ledger.spent + COST * count <= limit))


def fit_lines(pilot: Pilot, state: LineFit, size: int, budget: int) -> LineFit:
    """Rounds with rows of this `size`, until `budget` is spent in all or the lines do badly."""
    sizes = np.int32([size, budget, pilot.budget.pilot])

    def one_round(state: LineFit) -> LineFit:
        ran = state.lines.run(pilot.evaluator, pilot.uniforms(state.ledger.rounds), size, REPLICATES, 1)
        reviewed = review(False, *_by_line(state.ledger, ran[0], sizes[0]), ran[0].controls, sizes[0], pilot.goal)
        return _told(state, ran, *reviewed, sizes)

    return control.while_loop(lambda state: state.more, one_round, state)
