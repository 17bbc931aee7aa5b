"""Rounds of lines, which fit them and show how well they do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.evaluator import in_use
from jnis.automatic.pilot import fit
from jnis.automatic.pilot.ledger import Ledger, Review, review
from jnis.automatic.pilot.rounds import Pilot
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.numerics import dot, log_upper_tail, total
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
    top, count = logs.max(0), REPLICATES * size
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
        return a.reshape(*a.shape[:-1], REPLICATES, len(used) // REPLICATES)[
            ..., : settings.REGRESSED
        ].reshape(*a.shape[:-1], min(len(used), REPLICATES * settings.REGRESSED))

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
def _told(
    state: LineFit, ran: tuple[Batch, Feet, Crossed], ledger: Ledger, found: Review, sizes: Array
) -> LineFit:
    """`sizes` are those of a row, and of all that may be spent."""
    (batch, feet, crossed), count = ran, REPLICATES * sizes[0]
    terms = batch.values[0] * jnp.exp(batch.log_weights - found.log_units[0])
    _, tails, checks = jnp.where(jnp.isfinite(terms), terms, 0).reshape(COST, -1)
    used = in_use(sizes[0], len(tails), REPLICATES)
    assert batch.controls is not None
    fitted = jnp.where(used, batch.controls + 1, 0)
    mass, corrected, expected = total(jnp.stack([tails, abs(checks), fitted]))
    scatter = count * total(((tails + checks) / mass - fitted / expected) ** 2)
    # One check alone may be chance, and one round's luck is not forgotten at once.
    wrong = jnp.maximum((corrected - abs(checks).max() * (count < 64)) / mass, state.wrong / 2)
    keep = jnp.where(state.ledger.rounds > 0, 0.3, 0).astype(mass.dtype)
    lines = _refitted(state.lines, feet, crossed, used, keep)
    state = LineFit(lines, ledger, scatter, wrong, found.met, state.more)
    # Good lines gain less from another round than the final stage does.
    done = found.met | state.good & (ledger.rounds >= settings.LINE_ROUNDS)
    return state._replace(more=state.safe & ~done & (ledger.spent + COST * count <= sizes[1]))


def fit_lines(pilot: Pilot, state: LineFit, size: int, budget: int) -> LineFit:
    """Rounds with rows of this `size`, until `budget` is spent in all or the lines do badly."""
    sizes = np.array([size, budget], np.int32)

    def one_round(state: LineFit) -> LineFit:
        ran = state.lines.run(
            pilot.evaluator, pilot.uniforms(state.ledger.rounds), size, REPLICATES, 1
        )
        reviewed = review(
            False, *_by_line(state.ledger, ran[0], sizes[0]), ran[0].controls, sizes[0], pilot.goal
        )
        return _told(state, ran, *reviewed, sizes)

    return control.while_loop(lambda state: state.more, one_round, state)
