"""Rounds of lines, which fit them and show how well they do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import in_use
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Findings, Learner, Standing
from jnis.automatic.learners import fit
from jnis.automatic.ledger import Goal, Ledger, Review, review
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.settings import ROWS
from jnis.core.compiling import step
from jnis.core.numerics import LOG_ROOT_2PI, dot, log_upper_tail, mirror, total
from jnis.core.pytree import either, put, take
from jnis.core.types import Boolean
from jnis.engine.diagnostics import flag
from jnis.engine.plan import floor_power
from jnis.engine.status import Status
from jnis.engine.sums import Batch
from jnis.rare.crossing import Crossing
from jnis.rare.learners.planes import unless_beyond
from jnis.rare.learners.search import Found, found_by
from jnis.rare.lines import COST, Crossed, Feet, Lines
from jnis.rare.settings import EVENT_ROUNDS

# Lines are given up if their checks have to correct this share of the probability.
UNSAFE = 0.2
# A line's relative variance, with this many times the share that checks correct: their finds are
# rare and heavy. Below `GOOD_LINES` no proposal of points could match the lines, and they get only
# `LINE_ROUNDS` rounds.
CHECK_PENALTY = 50.0
GOOD_LINES = 0.3
LINE_ROUNDS = 3
# The lines of each row that a refit regresses on, and the share of their gaps taken to be noise.
REGRESSED = 64
NUGGET = 0.3
# A relative tolerance that lines meet with no fit at all.
LOOSE = 0.07
_FLAT = 1e-4  # a direction in which the squared slopes are this share of the largest hardly counts
_LONGEST_SHIFT = 1.0  # of a refit, in deviations: the lines have seen no further
_RIDGE = 0.05  # on the variance of the lines along an axis: it holds back an axis that they miss


_Ran = tuple[Batch, Feet, Crossed, Array | None]  # what `Lines.run` gives


class LineFit(NamedTuple):
    """Lines, and what their last round showed."""

    lines: Lines
    ledger: Ledger
    scatter: Array  # the relative variance of a line's term, or 0 before any round
    wrong: Array  # the share of the terms that comes from the checks
    incomplete: Array  # `Found.incomplete`
    rounds: Array
    more: Array

    @property
    def roughness(self) -> Array:
        """The scatter, with an allowance for the rare and heavy finds of the checks."""
        return self.scatter + CHECK_PENALTY * self.wrong

    @property
    def good(self) -> Array:
        """Whether no proposal of points could match them."""
        return self.roughness < GOOD_LINES

    @property
    def safe(self) -> Array:
        """Whether the boundary is one that lines cross once. Uneven lines magnify any doubt."""
        return (self.wrong < UNSAFE) & (self.wrong * self.scatter < UNSAFE / 4)


@step()
def _by_line(ledger: Ledger, batch: Batch, size: Array) -> tuple[Ledger, Batch]:
    """One term for each line, and the account with its other evaluations."""
    values, logs = (a.reshape(COST, -1) for a in (batch.values, batch.log_weights))
    top, count = logs.max(0), ROWS * size
    values = jnp.where(logs > -np.inf, values * jnp.exp(logs - top), 0).sum(0)
    ledger = ledger.with_faults(batch, count)._replace(spent=ledger.spent + (COST - 1) * count)
    return ledger, Batch(batch.points[: len(top)], top, values[None])


def _bent(frame: Frame, pull: Array, curvature: Array, most: float) -> Frame:
    """`frame` with this slope and curvature added to its log density, in its own coordinates. No
    precision grows more than the `most` times."""
    axes, precisions = lax.linalg.eigh(np.eye(len(pull), dtype=pull.dtype) - curvature)
    precisions = jnp.clip(precisions, 1 / 2, most)
    mean = dot(axes, dot(pull, axes) / precisions)
    mean *= jnp.minimum(_LONGEST_SHIFT * lax.rsqrt(dot(mean, mean)), 1)
    return frame.moved(mean, axes, -jnp.log(precisions) / 2)


def _slopes(feet: Feet, crossed: Crossed, gradients: Array) -> Array:
    """Of the log of each line's probability, in its mode's axes. It is 0 where it is not known."""
    steepness = -total(gradients * feet.direction, 0)
    hazard = jnp.exp(-(crossed.t**2) / 2 - LOG_ROOT_2PI - log_upper_tail(crossed.t))
    steepness = jnp.maximum(steepness, 0.1 * jnp.sqrt(total(gradients**2, 0)))
    slopes = -mirror(feet.direction, gradients)[1:] * hazard / steepness
    return jnp.where(jnp.isfinite(total(slopes, 0)) & (crossed.t > feet.start), slopes, 0)


def _matched(frame: Frame, v: Array, slopes: Array, weights: Array) -> tuple[Frame, Array, Array]:
    """`frame` with the slopes of its log density fitted to those of the lines at points `v`.

    A gradient speaks of every axis, so as many lines as axes show a paraboloid. Also returns the
    directions in which the slopes lie, the strongest first, and how far each counts, up to 1.
    """
    axes, sizes = lax.linalg.eigh(dot(slopes * weights, slopes.T))
    axes, sizes = axes[:, ::-1], jnp.maximum(sizes[::-1], 0)
    active = jnp.where(sizes[0] > 0, sizes / (sizes + _FLAT * sizes[0]), 0)
    within, y = dot(axes * active, axes.T), frame.whiten(v)
    gaps = dot(within, dot(frame.root.T, slopes - v) + y)
    y = dot(within, y)
    centre, pull = dot(y, weights), dot(gaps, weights)
    y = y - centre[:, None]
    # The symmetric matrix of least squares solves Lyapunov's equation.
    own, variances = lax.linalg.eigh(dot(y * weights, y.T))
    moments = dot(dot(own.T, gaps * weights), dot(y.T, own))
    curvature = (moments + moments.T) / (variances + variances[:, None] + _RIDGE)
    curvature = dot(dot(own, curvature), own.T)
    return _bent(frame, pull - dot(curvature, centre), curvature, 8), axes, active


def _regressed(frame: Frame, v: Array, gaps: Array, weights: Array, within: Array) -> Frame:
    """`frame` with a quadratic added to its log density, fitted to its `gaps` at points `v`.

    A line's probability has no noise, so a few lines tell much. The regression is in its kernel
    form, whose cost does not grow with the square of the dimension. Its prior expects as much of a
    shift, of a change in every scale alike, and of any other quadratic, `within` the span
    of this projection.
    """
    y, dim = dot(within, frame.whiten(v)), jnp.maximum(total(total(within**2)), 1)
    inner, excess = dot(y.T, y), total(y * y, 0) - dim
    kernel = 1 + inner / dim + excess[:, None] * excess / (2 * dim)
    kernel += (inner**2 - excess[:, None] - excess - dim) / (dim * (dim + 1))
    root = jnp.sqrt(weights)
    system = root[:, None] * kernel * root + NUGGET * np.eye(len(root), dtype=root.dtype)
    duals = root * jax.scipy.linalg.solve(system, root * gaps, assume_a="pos")
    eye = dot(within, within)
    square = (dot(y * duals, y.T) - total(duals) * eye) / (dim * (dim + 1)) + dot(duals, excess) / (
        2 * dim
    ) * eye
    return _bent(frame, dot(y, duals) / dim, 2 * square, 8)


def _refitted(lines: Lines, ran: _Ran, used: Array, keep: Array) -> Lines:
    """Each mode's mass, slope and frame. A share `keep` of the masses is that of earlier rounds."""
    _, feet, crossed, gradients = ran
    logs = jnp.stack([log_upper_tail(crossed.t), feet.log_fitted])

    def first(a: Array) -> Array:
        return a.reshape(*a.shape[:-1], ROWS, len(used) // ROWS)[..., :REGRESSED].reshape(
            *a.shape[:-1], min(len(used), ROWS * REGRESSED)
        )

    slopes = (
        None if gradients is None or not len(feet.v) else first(_slopes(feet, crossed, gradients))
    )

    def reshaped(frame: Frame, turn: Array, gaps: Array, weights: Array) -> tuple[Frame, Array]:
        v, within = first(feet.v), jnp.asarray(np.eye(len(turn), dtype=turn.dtype))
        if slopes is not None:
            shares = fit.normalized(weights)[0]
            new, axes, active = _matched(frame, v, slopes, shares)
            change = jnp.where(weights > 0, new.log_prob(v) - frame.log_prob(v), 0)
            own = new, axes, dot(axes * active, axes.T), gaps - change + dot(change, shares)
            frame, turn, within, gaps = either(active[0] > 0, own, (frame, turn, within, gaps))
        # Bounded like this, the gaps vanish on average just when the moments match.
        gaps = jnp.where(weights > 0, 2 * jnp.tanh(gaps / 2), 0)
        return _regressed(frame, v, gaps, weights, within), turn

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
        turn = take(lines.turns, r)
        if len(feet.v):
            gaps, weights = logs[0] - logs[1] - change, count * (both[0] + both[1]) / 2
            frame, turn = reshaped(frame, turn, first(gaps), first(weights))
        new = (
            dot(both[0], jnp.where(mine, crossed.slope, 0)),
            lines.log_masses[r] + (1 - keep) * count / (count + 8) * jnp.clip(change, -3, 10),
            frame,
            turn,
        )
        old = lines.slopes, lines.log_masses, lines.frames, lines.turns
        sound = (count >= 4) & jnp.isfinite(change + frame.log_det)
        steepness, log_masses, frames, turns = lax.cond(
            sound, lambda: put(old, r, new), lambda: old
        )
        return lines.replace(slopes=steepness, log_masses=log_masses, frames=frames, turns=turns)

    return lax.fori_loop(0, lines.count, refit, lines)


@step(once=True)
def _fitted(state: LineFit, ran: _Ran, ledger: Ledger, found: Review, sizes: Array) -> LineFit:
    """`sizes` are those of a row, and of all that may be spent."""
    batch, count = ran[0], ROWS * sizes[0]
    terms = batch.values[0] * jnp.exp(batch.log_weights - found.log_units[0])
    _, tails, checks = jnp.where(jnp.isfinite(terms), terms, 0).reshape(COST, -1)
    used = in_use(sizes[0], len(tails), ROWS)
    assert batch.controls is not None
    fitted = jnp.where(used, batch.controls + 1, 0)
    mass, corrected, expected = total(jnp.stack([tails, abs(checks), fitted]))
    scatter = count * total(((tails + checks) / mass - fitted / expected) ** 2)
    # One check alone may be chance, and one round's luck is not forgotten at once.
    wrong = jnp.maximum((corrected - abs(checks).max() * (count < 64)) / mass, state.wrong / 4)
    keep = jnp.where(state.rounds > 0, 0.3, 0).astype(mass.dtype)
    lines = _refitted(state.lines, ran, used, keep)
    state = LineFit(lines, ledger, scatter, wrong, state.incomplete, state.rounds + 1, state.more)
    # Good lines gain less from another round than the final stage does.
    done = found.met | state.good & (state.rounds >= LINE_ROUNDS)
    return state._replace(
        more=(state.safe | (state.rounds < LINE_ROUNDS))
        & ~done
        & (ledger.spent + COST * count <= sizes[1])
    )


@step(once=True)
def _begin(found: Found, goal: Goal, sizes: Array) -> LineFit:
    """`sizes` are as for `_fitted`."""
    # One flat boundary meets a loose tolerance with no fit at all.
    loose = found.sound & (found.points.used.sum() == 1) & (goal.rtol > LOOSE)
    more = ~loose & (found.ledger.spent + COST * ROWS * sizes[0] <= sizes[1])
    zero = jnp.zeros_like(goal.rtol)
    ledger = found.ledger._replace(forecast=Forecast.assumed(1.0)._replace(met=loose))
    return LineFit(
        Lines.through(found.points), ledger, zero, zero, found.incomplete, jnp.int32(0), more
    )


@step(once=True)
def _judged(state: LineFit) -> tuple[Forecast, Findings]:
    """For each evaluation. What checks find is rare and heavy, so a few rounds understate it."""
    forecast = state.ledger.forecast
    finds = CHECK_PENALTY * state.wrong**2 * 2**-forecast.log_variance
    finds *= jnp.where(state.safe, 1, CHECK_PENALTY**0.5)
    # Checks may cancel much of the terms, whose size then says nothing of the probability.
    forecast = forecast._replace(
        mass_error=jnp.where(state.wrong < UNSAFE, forecast.mass_error, np.inf)
    ).times(COST * (1 + finds) / jnp.maximum(1 - state.wrong, 0.01) ** 2)
    return forecast, Findings(flag(state.incomplete, Status.MORE_MODES))


_Answer = tuple[_Ran, Ledger, Review]


class LinesLearner(Learner[LineFit]):
    """Lines through the design points, if the margin has a slope there."""

    name = "lines"

    def promising(self, pilot: Pilot, standing: Standing) -> Boolean:
        found = found_by(standing)
        return np.False_ if found is None else unless_beyond(found.has_slope, pilot, found)

    def _sizes(self, pilot: Pilot) -> np.ndarray:
        budget = pilot.budget
        size = floor_power(budget.pilot // (ROWS * COST * EVENT_ROUNDS))
        return np.array(
            [np.clip(size, 2, min(budget.size, budget.longest)), budget.pilot], np.int32
        )

    def init(self, pilot: Pilot, standing: Standing) -> LineFit:
        return _begin(found_by(standing), pilot.goal, self._sizes(pilot))

    def ask(self, pilot: Pilot, state: LineFit) -> _Answer:
        size = self._sizes(pilot)[0]
        u = pilot.uniforms(state.ledger.rounds, int(size))
        ran = state.lines.run(
            pilot.evaluator, u, int(size), ROWS, 1, not pilot.evaluator.objective.on_host
        )
        ledger, terms = _by_line(state.ledger, ran[0], size)
        return ran, *review(False, ledger, terms, ran[0].controls, size, pilot.goal)

    def tell(self, pilot: Pilot, state: LineFit, answer: _Answer) -> LineFit:
        return _fitted(state, *answer, self._sizes(pilot))

    def result(self, pilot: Pilot, state: LineFit) -> Candidate:
        return Candidate(Crossing.of(state.lines), *_judged(state))
