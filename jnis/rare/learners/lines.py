"""Rounds of lines, which fit them and show how well they do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.evaluator import in_use
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Learner, Standing
from jnis.automatic.learners import fit
from jnis.automatic.ledger import Goal, Ledger, Review, review
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.settings import ROWS
from jnis.core.compiling import step
from jnis.core.numerics import dot, log_upper_tail, total
from jnis.core.pytree import put, take
from jnis.core.types import Boolean
from jnis.engine.plan import floor_power
from jnis.engine.sums import Batch
from jnis.rare.crossing import Crossing
from jnis.rare.learners.search import Found, found_by
from jnis.rare.lines import COST, Crossed, Feet, Lines


class LineFit(NamedTuple):
    """Lines, and what their last round showed."""

    lines: Lines
    ledger: Ledger
    scatter: Array  # the relative variance of a line's term, or 0 before any round
    wrong: Array  # the share of the terms that comes from the checks
    rounds: Array
    more: Array

    @property
    def roughness(self) -> Array:
        """The scatter, with an allowance for the rare and heavy finds of the checks."""
        return self.scatter + settings.CHECK_PENALTY * self.wrong

    @property
    def good(self) -> Array:
        """Whether no proposal of points could match them."""
        return self.roughness < settings.GOOD_LINES

    @property
    def safe(self) -> Array:
        """Whether the boundary is one that lines cross once. Uneven lines magnify any doubt."""
        return (self.wrong < settings.UNSAFE) & (self.wrong * self.scatter < settings.UNSAFE / 4)


@step()
def _by_line(ledger: Ledger, batch: Batch, size: Array) -> tuple[Ledger, Batch]:
    """One term for each line, and the account with its other evaluations."""
    values, logs = (a.reshape(COST, -1) for a in (batch.values, batch.log_weights))
    top, count = logs.max(0), ROWS * size
    values = jnp.where(logs > -np.inf, values * jnp.exp(logs - top), 0).sum(0)
    ledger = ledger.with_faults(batch, count)._replace(spent=ledger.spent + (COST - 1) * count)
    return ledger, Batch(batch.points[: len(top)], top, values[None])


def _regressed(frame: Frame, v: Array, gaps: Array, weights: Array) -> Frame:
    """`frame` with a quadratic added to its log density, fitted to its `gaps` at points `v`.

    A line's probability has no noise, so a few lines tell much. The regression is in its kernel
    form, whose cost does not grow with the square of the dimension. Its prior expects as much of a
    shift, of a change in every scale alike, and of any other quadratic.
    """
    y, dim = frame.whiten(v), len(v)
    inner, excess = dot(y.T, y), total(y * y, 0) - dim
    kernel = 1 + inner / dim + excess[:, None] * excess / (2 * dim)
    kernel += (inner**2 - excess[:, None] - excess - dim) / (dim * (dim + 1))
    root = jnp.sqrt(weights)
    system = root[:, None] * kernel * root + settings.NUGGET * np.eye(len(root), dtype=root.dtype)
    duals = root * jax.scipy.linalg.solve(system, root * gaps, assume_a="pos")
    eye = np.eye(dim, dtype=root.dtype)
    square = (dot(y * duals, y.T) - total(duals) * eye) / (dim * (dim + 1)) + dot(duals, excess) / (
        2 * dim
    ) * eye
    axes, precisions = lax.linalg.eigh(eye - 2 * square)
    precisions = jnp.clip(precisions, 1 / 2, 8)
    mean = dot(axes, dot(dot(y, duals) / dim, axes) / precisions)
    return frame.moved(mean, axes, -jnp.log(precisions) / 2)


def _refitted(lines: Lines, feet: Feet, crossed: Crossed, used: Array, keep: Array) -> Lines:
    """Each mode's mass, slope and frame. A share `keep` of the masses is that of earlier rounds."""
    logs = jnp.stack([log_upper_tail(crossed.t), feet.log_fitted])

    def first(a: Array) -> Array:
        return a.reshape(*a.shape[:-1], ROWS, len(used) // ROWS)[..., : settings.REGRESSED].reshape(
            *a.shape[:-1], min(len(used), ROWS * settings.REGRESSED)
        )

    def refit(r: Array, lines: Lines) -> Lines:
        mine = used & (feet.mode == r)
        both, masses = fit.normalized(
            jnp.where(mine, jnp.exp(logs + feet.log_ratio - lines.log_masses[r]), 0)
        )
        count, frame, change = (
            total(mine.astype(logs.dtype)),
            take(lines.frames, r),
            jnp.log(masses[0] / masses[1]),
        )
        if len(feet.v):
            # Bounded like this, the gaps vanish on average just when the moments match.
            gaps = jnp.where(mine, 2 * jnp.tanh((logs[0] - logs[1] - change) / 2), 0)
            frame = _regressed(frame, *map(first, (feet.v, gaps, count * (both[0] + both[1]) / 2)))
        new = (
            dot(both[0], jnp.where(mine, crossed.slope, 0)),
            lines.log_masses[r] + (1 - keep) * count / (count + 8) * jnp.clip(change, -3, 10),
            frame,
        )
        old = lines.slopes, lines.log_masses, lines.frames
        sound = (count >= 4) & jnp.isfinite(change + frame.log_det)
        slopes, log_masses, frames = lax.cond(sound, lambda: put(old, r, new), lambda: old)
        return lines.replace(slopes=slopes, log_masses=log_masses, frames=frames)

    return lax.fori_loop(0, lines.count, refit, lines)


@step()
def _fitted(
    state: LineFit, ran: tuple[Batch, Feet, Crossed], ledger: Ledger, found: Review, sizes: Array
) -> LineFit:
    """`sizes` are those of a row, and of all that may be spent."""
    (batch, feet, crossed), count = ran, ROWS * sizes[0]
    terms = batch.values[0] * jnp.exp(batch.log_weights - found.log_units[0])
    _, tails, checks = jnp.where(jnp.isfinite(terms), terms, 0).reshape(COST, -1)
    used = in_use(sizes[0], len(tails), ROWS)
    assert batch.controls is not None
    fitted = jnp.where(used, batch.controls + 1, 0)
    mass, corrected, expected = total(jnp.stack([tails, abs(checks), fitted]))
    scatter = count * total(((tails + checks) / mass - fitted / expected) ** 2)
    # One check alone may be chance, and one round's luck is not forgotten at once.
    wrong = jnp.maximum((corrected - abs(checks).max() * (count < 64)) / mass, state.wrong / 2)
    keep = jnp.where(state.rounds > 0, 0.3, 0).astype(mass.dtype)
    lines = _refitted(state.lines, feet, crossed, used, keep)
    state = LineFit(lines, ledger, scatter, wrong, state.rounds + 1, state.more)
    # Good lines gain less from another round than the final stage does.
    done = found.met | state.good & (state.rounds >= settings.LINE_ROUNDS)
    return state._replace(more=state.safe & ~done & (ledger.spent + COST * count <= sizes[1]))


@step(once=True)
def _begin(found: Found, goal: Goal, sizes: Array) -> LineFit:
    """`sizes` are as for `_fitted`."""
    # One flat boundary meets a loose tolerance with no fit at all.
    loose = found.sound & (found.points.used.sum() == 1) & (goal.rtol > settings.LOOSE)
    more = ~loose & (found.ledger.spent + COST * ROWS * sizes[0] <= sizes[1])
    zero = jnp.zeros_like(goal.rtol)
    ledger = found.ledger._replace(forecast=Forecast.assumed(1.0)._replace(met=loose))
    return LineFit(Lines.through(found.points), ledger, zero, zero, jnp.int32(0), more)


@step(once=True)
def _forecast(state: LineFit) -> Forecast:
    """For each evaluation. What the checks find is rare and heavy, so a few rounds understate it."""
    forecast = state.ledger.forecast
    finds = settings.CHECK_PENALTY * state.wrong**2 * 2**-forecast.log_variance
    return forecast.times(COST * (1 + finds))


_Answer = tuple[tuple[Batch, Feet, Crossed], Ledger, Review]


class LinesLearner(Learner[LineFit]):
    """Lines through the design points, if the margin has a slope there."""

    name = "lines"

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        found = found_by(standing)
        return np.False_ if found is None else found.has_slope

    def _sizes(self, pilot: Pilot) -> np.ndarray:
        budget = pilot.budget
        size = floor_power(budget.pilot // (ROWS * COST * settings.EVENT_ROUNDS))
        return np.array(
            [np.clip(size, 2, min(budget.size, budget.longest)), budget.pilot], np.int32
        )

    def init(self, pilot: Pilot, standing: Standing) -> LineFit:
        return _begin(found_by(standing), pilot.goal, self._sizes(pilot))

    def ask(self, pilot: Pilot, state: LineFit) -> _Answer:
        size = self._sizes(pilot)[0]
        u = pilot.uniforms(state.ledger.rounds, int(size))
        ran = state.lines.run(pilot.evaluator, u, int(size), ROWS, 1)
        ledger, terms = _by_line(state.ledger, ran[0], size)
        return ran, *review(False, ledger, terms, ran[0].controls, size, pilot.goal)

    def tell(self, pilot: Pilot, state: LineFit, answer: _Answer) -> LineFit:
        return _fitted(state, *answer, self._sizes(pilot))

    def result(self, pilot: Pilot, state: LineFit) -> Candidate:
        return Candidate(Crossing.of(state.lines), _forecast(state))
