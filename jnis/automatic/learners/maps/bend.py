"""Bend a posterior's first map along a parabola, if that explains the gradients around it.

Rounds learn such a curve slowly, and only along an axis of the frame. Gradients show it at once:
if the other axes follow the square of a leader, the gradient's cubic part points along the leader,
and its other components are linear in the leader, its square and the other axes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners import fit
from jnis.automatic.learners.maps.phases import capacities
from jnis.automatic.learners.maps.rounds import Learning
from jnis.automatic.learners.maps.settings import REACH_DEVIATIONS, REACH_GROWTH, ROUND_PLAIN
from jnis.automatic.learners.maps.waves import FIRST
from jnis.automatic.ledger import spend
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import Wide
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.settings import FINALISTS
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import LOG_ROOT_2PI, dot, log_standard_normal, total, with_first_row
from jnis.core.pytree import either, put, take
from jnis.core.types import Count

# A misfit is the gradient's mean square error, in deviations. A bend must leave less than this
# share of the best normal's, both where it was fitted and at points of its own.
_LEFT = 0.25
_SLIGHT = 0.05  # a misfit that the rounds mend as well


def _probes(dim: int) -> np.ndarray:
    """Pairs of opposite points `(d, m)` with covariance I: some more pairs than axes."""
    pairs = -(-2 * (dim + 4) // FINALISTS) * FINALISTS // 2
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, dim)))[0].T * pairs**0.5
    return np.hstack([half, -half]).astype(real_dtype())


class _Bent(NamedTuple):
    """`frame.place(y)` of normal y, after `y[1] += curvature * (y[0]² - 1) / 2`."""

    frame: Frame
    curvature: Array

    def _rise(self, y: Array) -> Array:
        return (np.arange(len(y)) == 1)[:, None] * (self.curvature * (y[0] ** 2 - 1) / 2)

    def place(self, y: Array) -> Array:
        return self.frame.place(y + self._rise(y))

    def straightened(self, z: Array) -> Array:
        y = self.frame.whiten(z)
        return y - self._rise(y)

    def misfit(self, z: Array, slopes: Array) -> Array:
        y, own = self.straightened(z), dot(self.frame.root.T, slopes)
        own = with_first_row(own[0] + self.curvature * y[0] * own[1], own)
        return ((own + y) ** 2).sum(0).mean()


class _Bending(NamedTuple):
    """The first step fits the bend, and the second checks it."""

    bent: _Bent
    z: Array  # the next points, padded to the search's capacity
    normal_misfit: Array
    normal_elbo: Array
    gain: Array  # in ELBO
    holds: Array
    steps: Array
    more: Array


def _regressed(targets: Array, terms: Array) -> Array:
    """Least-squares coefficients `(k, T)`."""
    unmix = fit.inverse_root(dot(terms, terms.T))
    return dot(dot(dot(targets, terms.T), unmix.T), unmix)


def _fitted(frame: Frame, slopes: Array) -> tuple[_Bent, Array]:
    """From the gradients at the `frame`'s probes. Also returns the best normal's misfit."""
    probes, slopes = _probes(len(slopes)), dot(frame.root.T, slopes)
    linear, count = np.vstack([probes, np.ones_like(probes[0])]), probes.shape[1]
    rest = dot(slopes, np.eye(count, dtype=probes.dtype) - linear.T @ linear / count)
    cubic = jnp.subtract(*jnp.split(rest, 2, 1))
    axes = lax.linalg.eigh(-dot(cubic, cubic.T), symmetrize_input=False)[0]
    y, slopes = dot(axes.T, jnp.stack([probes, slopes]))
    powers = jnp.stack([jnp.ones_like(y[0]), y[0], y[0] ** 2])
    found = _regressed(slopes[1:], jnp.vstack([powers, y[1:]]))
    # Given the leader t, the others have this root of a covariance, and a mean of `ridge @ powers`.
    root = fit.inverse_root(-(found[:, 3:] + found[:, 3:].T) / 2).T
    ridge = dot(root, dot(root.T, found[:, :3]))
    # The gradient along that ridge is the leader's own.
    tangents = ridge[:, 1:2] + 2 * ridge[:, 2:] * y[0]
    along = slopes[0] + total(tangents * slopes[1:], 0)
    # The probes have a mean of 0 and a variance of 1, so this is a regression on the leader.
    variance = -1 / (along * y[0]).mean()
    # A far longer leader is a guess, and a likelihood may be ruinously slow out there.
    variance = jnp.where(variance < REACH_DEVIATIONS**2, variance, np.nan)
    mean, std = variance * along.mean(), jnp.sqrt(variance)
    bend = 2 * variance * dot(root.T, found[:, 2])
    # A reflection turns the whole bend to the second axis.
    curvature = jnp.sqrt(total(bend**2)) * jnp.where(bend[0] > 0, -1, 1)
    mirror = bend - curvature * (np.arange(len(bend)) == 0)
    root -= 2 * dot(root, mirror)[:, None] * mirror / total(mirror**2)
    centre = jnp.append(mean, dot(ridge, jnp.stack([1, mean, mean**2 + variance])))
    tangent = std * jnp.append(1, ridge[:, 1] + 2 * mean * ridge[:, 2])
    root = dot(axes, jnp.hstack([tangent[:, None], jnp.pad(root, ((1, 0), (0, 0)))]))
    unmix = fit.inverse_root(dot(root.T, root))  # for the new root's inverse and determinant
    new = Frame(
        frame.place(dot(axes, centre)[:, None])[:, 0],
        dot(frame.root, root),
        dot(dot(dot(unmix.T, unmix), root.T), frame.inverse),
        frame.log_det - total(jnp.log(jnp.diagonal(unmix))),
    )
    return _Bent(new, curvature), (rest**2).sum(0).mean()


def _padded(z: Array) -> Array:
    return jnp.pad(z, ((0, 0), (0, capacities(len(z))[1] - z.shape[1])))


@step(once=True)
def _begin(state: Learning) -> _Bending:
    frame, zero = take(state.maps.maps.frame, 0), jnp.zeros((), real_dtype())
    z = _padded(frame.place(jnp.asarray(_probes(len(frame.mean)))))
    wanted = ~state.waves.no_gradient
    return _Bending(_Bent(frame, zero), z, zero, zero, zero, jnp.bool_(False), jnp.int32(0), wanted)


@step(once=True)
def _told(old: _Bending, heights: Array, slopes: Array) -> _Bending:
    y, first = _probes(len(slopes)), old.steps == 0
    z, heights, slopes = (own[..., : y.shape[1]] for own in (old.z, heights, slopes))
    elbo = heights.mean() + old.bent.frame.log_det
    bent, misfit, normal_elbo = either(
        first,
        (*_fitted(old.bent.frame, slopes), elbo),
        (old.bent, old.normal_misfit, old.normal_elbo),
    )
    holds = (
        (bent.misfit(z, slopes) < _LEFT * misfit) & (misfit > _SLIGHT) & (elbo >= normal_elbo - 1)
    )
    z = bent.place(jnp.asarray(y))
    more = first & holds
    gain = elbo - normal_elbo
    return _Bending(
        bent, _padded(z), misfit, normal_elbo, gain, holds & ~first, old.steps + 1, more
    )


@step(0, once=True)
def _taken(proper: bool, state: Learning, found: _Bending) -> Learning:
    """With the bend as the first map, and no others if they only lie along it."""
    maps, bent, (frame, curvature) = state.maps, found.bent, found.bent
    frames, slots = maps.maps.frame, np.arange(len(maps.weights))
    weights = maps.weights * jnp.exp(jnp.clip(found.gain, 0, 20) * (slots == 0))
    own = log_standard_normal(bent.straightened(frames.mean.T)) - frame.log_det
    peaks = jnp.log(weights / weights[0]) - frames.log_det - len(frame.mean) * LOG_ROOT_2PI
    alone = ((peaks < own + 1) | (slots == 0) | (slots >= maps.count)).all()
    weights *= (slots == 0) | ~alone
    # The frame has the bent axis's whole deviation, since bounds and searches go by it.
    log_std = jnp.log1p(curvature**2 / 2) / 2
    logs = log_std * (np.arange(len(frame.mean)) == 1)
    frame = frame.moved(0 * logs, jnp.asarray(np.eye(len(logs), dtype=logs.dtype)), logs)
    first, scaled = take(maps.maps, 0), curvature * jnp.exp(-log_std)
    # The second axis is shifted by a constant and by the leader's square, and is stretched.
    places = np.zeros((*first.coefficients.shape, 2), logs.dtype)
    places[0, 1, 0, 0], places[0, 1, 2, 0], places[1, 1, 0, 1] = -0.5, 1, -1
    terms = dot(places, jnp.stack([scaled, log_std]))
    maps = maps.replace(
        maps=put(maps.maps, 0, first.replace(frame=frame, coefficients=terms)),
        weights=weights / total(weights),
        count=jnp.where(alone, 1, maps.count),
        plain=Wide.of(),
        plain_share=np.asarray(ROUND_PLAIN * proper, logs.dtype),
    )
    reach = jnp.full(len(logs), REACH_GROWTH * REACH_DEVIATIONS, logs.dtype)
    return state._replace(
        maps=maps, fresh=state.fresh * (slots > 0), informed=jnp.bool_(True), reach=reach
    )


@step(once=True)
def _charged(state: Learning, cost: Array, last: Array) -> Learning:
    """No round starts after the spending has passed `last`."""
    ledger = spend(state.ledger, cost)
    return state._replace(ledger=ledger, more=state.more & (ledger.spent <= last))


def tried(pilot: Pilot, group: int, state: Learning, look: Round, wave: Count) -> Learning:
    """After the first wave, if the pilot can pay for it. The search's `group` shares its code."""
    count, budget = _probes(pilot.evaluator.dim).shape[1], pilot.budget
    proper, wanted = pilot.evaluator.objective.proper, control.read(wave) == FIRST
    wanted &= control.read(state.ledger.spent) + 2 * count <= budget.reserve

    def one_step(own: _Bending) -> _Bending:
        return _told(own, *pilot.evaluator.slopes(own.z, count, group, look.review.log_units))

    def bent() -> Learning:
        found = control.while_loop(lambda own: own.more, one_step, _begin(state))
        new = control.cond(found.holds, lambda: _taken(proper, state, found), lambda: state)
        cost = control.whole(control.read(found.steps) * count)
        return _charged(new, cost, np.int32(budget.reserve - budget.round))

    return control.cond(wanted, bent, lambda: state)
