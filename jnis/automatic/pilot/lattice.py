"""Modes that are too many to list may lie on a lattice. One fine polygon an axis then holds them.

The polygons start from the modes that are known, and a few rounds set their heights.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic import settings
from jnis.automatic.pilot import fit
from jnis.automatic.pilot.ledger import Ledger
from jnis.automatic.pilot.rounds import Learning, Pilot, Round, is_proper
from jnis.automatic.pilot.waves import Known, envelope
from jnis.automatic.proposals.base import Wide
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import BEND, PER_LEADER, Maps, TriangularMap
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.pytree import take


class Lattice(NamedTuple):
    """The polygons, as a mixture of one map."""

    maps: Maps
    share: Array  # of the last round's points that were effective
    taken: Array  # whether they replace the mixture


def blank(dim: int, proper: bool) -> Lattice:
    """Before any fit."""
    zero = np.zeros((), real_dtype())
    own = TriangularMap(
        Frame.standard(dim, 1),
        np.zeros((1, 2, dim, 1 + PER_LEADER), zero.dtype),
        np.ones((1, dim, settings.LATTICE_KNOTS), zero.dtype),
    )
    floor, plain = zero + settings.FINAL_FLOOR[0] / dim, zero + settings.FINAL_PLAIN * proper
    maps = Maps(own, np.ones(1, zero.dtype), np.int32(1), floor, Wide.of(), plain, zero)
    return Lattice._make([maps, zero, np.False_])


def _with_heights(maps: Maps, heights: Array) -> Maps:
    heights = fit.normalized(heights.at[:, [0, -1]].set(0))[0] * ((heights.shape[1] - 1) / 2)
    return maps.replace(maps=maps.maps.replace(heights=heights[None]))


@step(once=True)
def _begin(lattice: Lattice, mixture: Maps) -> Lattice:
    """With the marginals of the mixture's normals."""
    frames, maps = mixture.maps.frame, lattice.maps
    frame = envelope(frames, mixture.weights > 0)
    v = np.linspace(-1, 1, settings.LATTICE_KNOTS, dtype=frame.mean.dtype)
    room = np.maximum(1 - v * v, 1e-6)
    scale = total(frame.root[0])[:, None]
    knots = frame.mean[0, :, None] + scale * (v * np.sqrt(BEND / room))
    spacing = scale * (np.sqrt(BEND / room**3) * (v[1] - v[0]))
    variances = total(frames.root**2)[..., None] + spacing**2 / 2
    masses = jnp.exp(-((knots - frames.mean[..., None]) ** 2) / (2 * variances))
    masses *= spacing / jnp.sqrt(variances)
    heights = dot(jnp.sqrt(mixture.weights), masses.reshape(len(masses), -1)).reshape(knots.shape)
    maps = maps.replace(maps=maps.maps.replace(frame=frame))
    return lattice._replace(maps=_with_heights(maps, heights))


@step()
def _told(lattice: Lattice, new: Round, size: Array) -> Lattice:
    """Move the heights half way to the round's tempered weights, binned and smoothed."""
    own, log_weights = take(lattice.maps.maps, 0), new.review.log_weights
    used = jnp.where(log_weights > -np.inf, 0, log_weights)
    weights = fit.tempered(log_weights, used, REPLICATES * size)[0][0]
    binned = fit.binned(own, own.residuals(new.drawn.z), weights)
    smooth = (2 * binned + jnp.roll(binned, 1, 1) + jnp.roll(binned, -1, 1)) / 4
    maps = _with_heights(lattice.maps, fit.normalized(own.heights)[0] + smooth)
    return lattice._replace(maps=maps, share=new.review.share)


@step(once=True)
def _judged(state: Learning, lattice: Lattice, ledger: Ledger) -> Learning:
    """The polygons are taken if their weights are even enough, and they hold every known mode."""
    frames, weights = state.maps.maps.frame, state.maps.weights
    known = Known(frames, jnp.log(weights), 0 * weights[0], state.waves.heaviest)
    gaps = known.log_densities(frames.mean.T).max(0) - lattice.maps.log_prob(frames.mean.T)
    held = (weights < settings.FRUITFUL) | (gaps < settings.TOWERING)
    taken = held.all() & (lattice.share > settings.LATTICE_SHARE)
    waves = state.waves._replace(
        missing=state.waves.missing * ~taken, unsettled=state.waves.unsettled & ~taken
    )
    notes = lattice._replace(taken=taken)
    return state._replace(ledger=ledger, more=state.more & ~taken, waves=waves, notes=notes)


def tried(pilot: Pilot, state: Learning) -> Learning:
    """With the fitted lattice as its notes. If that is taken, the rounds are over."""
    size = pilot.budget.size

    def one_round(_: int, carried: tuple[Lattice, Ledger]) -> tuple[Lattice, Ledger]:
        new = pilot.run(carried[1], carried[0].maps, size)
        return _told(carried[0], new, np.int32(size)), new.ledger

    first = _begin(blank(pilot.evaluator.dim, is_proper(pilot.evaluator)), state.maps)
    return _judged(state, *control.repeat(settings.LATTICE_ROUNDS, one_round, (first, state.ledger)))
