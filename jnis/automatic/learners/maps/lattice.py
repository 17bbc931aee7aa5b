"""Modes that are too many to list may lie on a lattice. One fine polygon an axis then holds them.

They start from the target along each axis through its heaviest mode, and from the other modes that
are known. A few rounds set their heights.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.learner import Learner, train
from jnis.automatic.learners import fit
from jnis.automatic.learners.maps.rounds import Learning, Substitute, as_in_a_round, uncovered
from jnis.automatic.learners.maps.settings import (
    FINAL_PLAIN,
    FLOOR,
    LATTICE_KNOTS,
    LATTICE_ROUNDS,
    LATTICE_SHARE,
    MAX_LOG_DENSITY_GAP,
    REACH_DEVIATIONS,
)
from jnis.automatic.learners.maps.waves import envelope
from jnis.automatic.ledger import Ledger, spend
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import Wide
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import BEND, Maps, TriangularMap
from jnis.automatic.settings import ROWS, WEIGHTY
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.pytree import take
from jnis.core.types import Count

_OUTER = LATTICE_KNOTS // 16  # knots at each end that lie over five deviations out


class _Lattice(NamedTuple):
    """The polygons, as a mixture of one map."""

    maps: Maps
    share: Array  # of the last round's points that were effective
    left: Array  # rounds
    ledger: Ledger
    more: Array


def blank(dim: int, proper: bool) -> Substitute:
    """Before any fit."""
    zero = np.zeros((), real_dtype())
    own = TriangularMap(
        Frame.standard(dim, 1),
        np.zeros((1, 2, dim, 1), zero.dtype),
        np.ones((1, dim, LATTICE_KNOTS), zero.dtype),
    )
    floor, plain = zero + FLOOR / 2 / dim, zero + FINAL_PLAIN * proper
    maps = Maps(
        own,
        np.ones(1, zero.dtype),
        np.int32(1),
        floor,
        Wide.of(),
        plain,
        zero,
        np.zeros((2, dim), zero.dtype),
    )
    return Substitute._make([maps, np.False_])


def _with_heights(maps: Maps, heights: Array) -> Maps:
    heights = fit.normalized(heights.at[:, [0, -1]].set(0))[0] * ((heights.shape[1] - 1) / 2)
    return maps.replace(maps=maps.maps.replace(heights=heights[None]))


def _knots() -> tuple[np.ndarray, np.ndarray]:
    """In their frame, and the length that each stands for."""
    v = np.linspace(-1, 1, LATTICE_KNOTS, dtype=real_dtype())[:-1]
    room = np.maximum(1 - v * v, 1e-3)
    return v * np.sqrt(BEND / room), np.sqrt(BEND / room**3) * (v[1] - v[0])


@step(0, once=True)
def _frame(proper: bool, mixture: Maps) -> Frame:
    """The prior's, or with none one around the known modes."""
    around = envelope(mixture.maps.frame, mixture.weights > 0).widened(2.0)
    return Frame.standard(len(around.mean[0]), 1) if proper else around


@step(once=True)
def _along(mixture: Maps, frame: Frame, axis: Array) -> Array:
    """The knots of one axis, on a line through the highest mode."""
    knots = frame.mean[0, :, None] + total(frame.root[0])[:, None] * _knots()[0]
    peaks = jnp.log(mixture.weights) - mixture.maps.frame.log_det
    mode = mixture.maps.frame.mean[jnp.argmax(peaks)]
    # Far out the likelihood may be costly or undefined, and the prior has no mass.
    knots = jnp.clip(knots, knots[:, _OUTER, None], knots[:, -_OUTER, None])
    return jnp.where((np.arange(len(mode)) == axis)[:, None], knots, mode[:, None])


@step(once=True)
def _entered(scans: Array, axis: Array, heights: Array, log_density: Array) -> Array:
    logs = jnp.nan_to_num(heights + log_density, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    masses = jnp.exp(logs - jnp.maximum(logs.max(), np.finfo(logs.dtype).min))
    return scans.at[axis, _OUTER:-_OUTER].set(masses[_OUTER:-_OUTER])


@step(once=True)
def _begin(maps: Maps, mixture: Maps, frame: Frame, scans: Array, ledger: Ledger) -> _Lattice:
    """Half from the `scans` along the axes, and half from the mixture's marginals."""
    frames, scale = mixture.maps.frame, total(frame.root[0])[:, None]
    knots, spacing = (scale * own for own in _knots())
    variances = total(frames.root**2)[..., None] + spacing**2 / 2
    masses = jnp.exp(
        -((frame.mean[0, :, None] + knots - frames.mean[..., None]) ** 2) / (2 * variances)
    )
    masses = dot(mixture.weights, (masses / jnp.sqrt(variances)).reshape(len(masses), -1))
    heights = fit.normalized(jnp.stack([scans, masses.reshape(scans.shape)]) * spacing)[0].sum(0)
    maps = maps.replace(maps=maps.maps.replace(frame=frame)).boxed(REACH_DEVIATIONS)
    maps = _with_heights(maps, jnp.pad(heights, ((0, 0), (0, 1))))
    return _Lattice(maps, 0 * scans[0, 0], jnp.int32(LATTICE_ROUNDS), ledger, jnp.bool_(True))


@step()
def _refitted(lattice: _Lattice, new: Round, size: Array) -> _Lattice:
    """Move the heights half way to the round's tempered weights, binned and smoothed."""
    own, log_weights = take(lattice.maps.maps, 0), new.review.log_weights
    used = jnp.where(log_weights > -np.inf, 0, log_weights)
    weights = fit.tempered(log_weights, used, ROWS * size)[0][0]
    binned = fit.binned(own, own.residuals(new.drawn.z), weights)
    smooth = (2 * binned + jnp.roll(binned, 1, 1) + jnp.roll(binned, -1, 1)) / 4
    maps = _with_heights(lattice.maps, fit.normalized(own.heights)[0] + smooth)
    left = (lattice.left - 1) * (new.review.share > LATTICE_SHARE**2)
    return _Lattice(maps, new.review.share, left, new.ledger, left > 0)


@step(0, once=True)
def _judged(count: int, state: Learning, lattice: _Lattice) -> Learning:
    """The polygons are taken if their weights are even enough, and they hold every known mode."""
    own, floor = take(lattice.maps.maps, 0), lattice.maps.floor
    log_prob = as_in_a_round(lambda z: own.log_probs(own.residuals(z), floor)[0], count)
    # A map that is far wider than the narrowest spans several modes, and is centred on none.
    volumes, weights = state.maps.maps.frame.log_det, state.maps.weights
    narrow = volumes < jnp.where(weights > 0, volumes, np.inf).min() + MAX_LOG_DENSITY_GAP
    held = uncovered(state.maps.replace(weights=weights * narrow), log_prob) < WEIGHTY
    taken = held & (lattice.share > LATTICE_SHARE)
    waves = state.waves._replace(
        missing=state.waves.missing * ~taken, unsettled=state.waves.unsettled & ~taken
    )
    notes = Substitute(lattice.maps, taken)
    return state._replace(ledger=lattice.ledger, more=state.more & ~taken, waves=waves, notes=notes)


class _Heights(Learner[_Lattice]):
    def ask(self, pilot: Pilot, state: _Lattice) -> Round:
        return pilot.run(state.ledger, state.maps, pilot.budget.size)

    def tell(self, pilot: Pilot, state: _Lattice, answer: Round) -> _Lattice:
        return _refitted(state, answer, np.int32(pilot.budget.size))


def tried(pilot: Pilot, state: Learning) -> Learning:
    """With the fitted lattice as its notes. If that is taken, the rounds are over."""
    evaluator, proper = pilot.evaluator, pilot.evaluator.objective.proper
    frame, count = _frame(proper, state.maps), LATTICE_KNOTS - 1

    def scan(axis: Count, scans: Array) -> Array:
        placed = evaluator.place(_along(state.maps, frame, control.whole(axis)))
        heights = evaluator.call(placed.x, count, 1)[1]
        return _entered(scans, control.whole(axis), heights, placed.log_density)

    scans: Any = np.zeros((evaluator.dim, count), real_dtype())
    scans = control.repeat(evaluator.dim, scan, scans)
    ledger = spend(state.ledger, np.int32(scans.size))
    lattice = _begin(state.notes.proposal, state.maps, frame, scans, ledger)
    return _judged(ROWS * pilot.budget.capacity, state, train(_Heights(), pilot, lattice))
