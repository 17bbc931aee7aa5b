"""Fit a `Conditional` proposal to the gradients of a large posterior.

With hundreds of parameters a round's weights tell next to nothing, but a gradient speaks of every
axis. The followers take Newton steps on the ELBO, given the leaders. Once they fit, the weights
vary mostly with the leaders, and fit those as they do any map.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import in_use
from jnis.automatic.learner import Learner, train
from jnis.automatic.learners import fit
from jnis.automatic.learners.maps.rounds import Learning, Substitute, uncovered
from jnis.automatic.learners.maps.settings import EMPHASIS
from jnis.automatic.ledger import Ledger, Review, review, spend
from jnis.automatic.pilot import Pilot
from jnis.automatic.proposals.base import Wide
from jnis.automatic.proposals.conditional import (
    FEATURES,
    LEADERS,
    Conditional,
    Parts,
    skewed,
    weighed,
)
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps, TriangularMap
from jnis.automatic.settings import ELITE, ROWS
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, log, normal_score, total
from jnis.core.pytree import either, put, stacked, take
from jnis.core.tables import lookup

# The leaders start up to this much wider than the ELBO has them, with this floor on each axis.
LEADER_ROOM = 1.5
LEADER_FLOOR = 0.1
# Rounds that fit the followers alone, and the last ones, which average.
FOLLOWER_ROUNDS = 8
AVERAGED_ROUNDS = 10
# The share of a Newton step that is taken, and the most deviations that one gradient counts for.
# Whole steps diverge.
NEWTON_RATE = 0.7
LONGEST_GAP = 3.0
# A step is undone if it doubles the misfit. The misfit that it is held to rises by at most this
# factor in a round, so that a slow divergence is caught too.
DRIFT = 1.1
# The ridge on a step's regression, which keeps the polynomials tame where points are few.
RIDGE = 1e-2
# Followers that stretch alike can turn freely, so a pair's step is damped and bounded.
PAIR_DAMPING = 0.1
PAIR_TRUST = 0.3
# Partial correlations below this may be noise of the search.
FAINT_CORRELATION = 0.01
# With more, a follower's short tail would be too light.
MOST_SKEW = 0.7
# Under a standard normal: the mean of the skew's own term, and the Fisher information in the skew.
_SKEW_MEAN, _SKEW_INFORMATION = 0.22, 0.4


class _Fitting(NamedTuple):
    proposal: Conditional
    earlier: Conditional  # before the last step
    misfit: Array  # of that one, if it has not risen by more than `DRIFT`
    trust: Array  # the share of a step that is taken
    axis_misfits: Array  # (d,): each axis's part in the misfit
    ledger: Ledger
    rounds: Array
    more: Array


def _leaders_in(frame: Frame) -> Maps:
    zero = np.zeros((), real_dtype())
    stack, floor = TriangularMap.normal(frame), zero + LEADER_FLOOR
    return Maps(stack, np.ones(1, zero.dtype), np.int32(1), floor, Wide.of(), zero, zero)


def blank(dim: int) -> Substitute:
    """Before any fit."""
    zeros = np.zeros((dim - LEADERS, FEATURES), real_dtype())
    frames = Frame.standard(LEADERS), Frame.standard(dim - LEADERS)
    order, leaders = np.arange(dim, dtype=np.int32), _leaders_in(Frame.standard(LEADERS, 1))
    own = Conditional(order, leaders, frames[0], zeros, zeros, zeros[:, 0], frames[1])
    return Substitute._make([own, np.False_])


def _frame_of(mean: Array, root: Array) -> Frame:
    factors, _, order = lax.linalg.lu(root)
    inverse = jnp.eye(len(root), dtype=root.dtype)[order]
    for lower in (True, False):
        inverse = lax.linalg.triangular_solve(
            factors, inverse, left_side=True, lower=lower, unit_diagonal=lower
        )
    return Frame(mean, root, inverse, total(jnp.log(abs(jnp.diagonal(factors)))))


@step()
def _around(maps: Maps, u: Array) -> tuple[Frame, Array]:
    """The heaviest map's frame, and points of its normal."""
    frame = take(maps.maps.frame, jnp.argmax(maps.weights))
    return frame, frame.place(normal_score(u, 1 - u))


def _leading(offsets: Array, pulls: Array, gaps: Array, scalars: Array) -> tuple[Array, Array]:
    """The axes whose gradients are the least like a normal's, and how far each leads, from 0 to 1.

    A leader also bends the gradients of its followers, so that part is taken out before the next.
    Sites that are `scalars` come first, as one round's gradients can miss a true leader.
    """

    def scores_of(gaps: Array) -> Array:
        return total(jnp.log1p(gaps**2)) + 1e-9

    def choose(number: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gaps, chosen, leads = carried
        scores = jnp.where((chosen[:, None] == np.arange(len(gaps))).any(0), 0, scores_of(gaps))
        axis = jnp.argmax(scores + scores.max() * (scalars & (scores > 0))).astype(np.int32)
        own = offsets[axis] * lax.rsqrt((offsets[axis] ** 2).mean())
        for factor in (own, own**2 - 1):
            for term in (factor * offsets, factor * pulls, factor + 0 * pulls):
                gaps -= term * (total(term * gaps) / total(term**2))[:, None]
        return gaps, chosen.at[number].set(axis), leads.at[number].set(scores[axis])

    start = gaps, jnp.full(LEADERS, -1, np.int32), jnp.zeros(LEADERS, gaps.dtype)
    gaps, chosen, leads = lax.fori_loop(0, LEADERS, choose, start)
    return chosen, jnp.maximum(leads - jnp.median(scores_of(gaps)), 0) / leads.max()


@step()
def _begin(frame: Frame, z: Array, slopes: Array, size: Array, scalars: Array) -> Conditional:
    """The frame's normal, from the gradients at its points."""
    precision = dot(frame.inverse.T, frame.inverse)
    used = in_use(size, z.shape[1], ROWS) & jnp.isfinite(total(slopes, 0))
    offsets = jnp.where(used, z - frame.mean[:, None], 0)
    pulls = dot(precision, offsets)
    gaps = jnp.where(used, slopes + pulls, 0) * lax.rsqrt(jnp.diagonal(precision))[:, None]
    first, leads = _leading(offsets, pulls, gaps, scalars)
    others = (first[:, None] != np.arange(len(z))).all(0)
    rest = jnp.nonzero(others, size=len(z) - LEADERS)[0].astype(np.int32)
    root = lax.linalg.cholesky(dot(frame.root[first], frame.root[first].T))
    # The ELBO makes a leader far too narrow, and the more so the more it leads.
    widths = 1 + LEADER_ROOM * jnp.sqrt(leads)
    standard = _frame_of(frame.mean[first], root * widths)
    linear = dot(frame.root[rest], dot(standard.inverse, frame.root[first]).T) * widths**2
    shift = jnp.hstack([frame.mean[rest, None], linear])
    shift = jnp.pad(shift, ((0, 0), (0, FEATURES - shift.shape[1])))
    # A scale stretches the precision's principal axes, each by itself, and hardly turns them.
    # Faint correlations are left to the rounds, so that independent axes are not mixed.
    own = precision[rest][:, rest]
    diagonal = jnp.diagonal(own)
    clear = own**2 > FAINT_CORRELATION**2 * diagonal * diagonal[:, None]
    axes = lax.linalg.eigh(jnp.where(clear, own, 0))[0]
    values = total(axes * dot(own, axes), 0)
    mixing = _frame_of(0 * values, axes * lax.rsqrt(jnp.maximum(values, 1e-30)))
    leaders = _leaders_in(stacked(standard))
    return Conditional(
        jnp.append(first, rest), leaders, standard, shift, 0 * shift, 0 * values, mixing
    )


def _gaps(own: Conditional, parts: Parts, slopes: Array, used: Array) -> tuple[Array, Array, Array]:
    """The target's gradient less the proposal's, in the followers' own units.

    Also returns the weight of each point in a step, and the usual squared length of a gap.
    """
    _, slope, bend = skewed(parts.e, own.skews)
    pulls = parts.scales * dot(own.mixing.root.T, lookup(slopes, own.order[LEADERS:]))
    gaps = pulls + (parts.e + bend / slope) / slope
    sizes = total(gaps**2, 0)
    sound = used & jnp.isfinite(sizes)
    sizes, count = jnp.where(sound, sizes, 0), total(sound.astype(sizes.dtype))
    usual = jnp.exp(total(jnp.where(sound, log(sizes + 1e-12), 0)) / count)
    # Points of the leaders' floor, and those that fit badly, must not undo the fit elsewhere.
    weights = sound * jnp.sqrt((1 + parts.leaders.control) / (1 + sizes / (4 * usual)))
    return jnp.where(sound, gaps, 0), fit.normalized(jnp.nan_to_num(weights))[0], usual


def _followers(
    own: Conditional, parts: Parts, gaps: Array, weights: Array, rate: Array
) -> Conditional:
    """After a share `rate` of a Newton step."""
    _, features, e, scales, _ = parts
    t, weighted = skewed(e, own.skews)[0], features * weights
    # Far from the fit a Newton step overshoots, so a gap counts for at most a few deviations.
    gaps /= jnp.sqrt(1 + (gaps / LONGEST_GAP) ** 2)
    gram = dot(weighted, features.T)
    unmix = fit.inverse_root(gram + jnp.diag(RIDGE * jnp.diagonal(gram) + 1e-6))
    regression = dot(dot(unmix.T, unmix), weighted).T
    term = skewed(e, jnp.ones_like(own.skews))[0] - e - _SKEW_MEAN
    skews = dot(gaps * term, weights) / _SKEW_INFORMATION
    skews = jnp.clip(own.skews + rate * skews, -MOST_SKEW, MOST_SKEW)
    moves = rate * gaps - _SKEW_MEAN * (skews - own.skews)[:, None]
    shift = dot(own.mixing.root, dot(scales * moves, regression))
    stretch = dot(jnp.clip(gaps * t, -8, 8), regression) * rate / 2

    # Each pair of followers turns and shears by itself, as in Pham's independent components.
    moments = dot(gaps / scales * weights, (scales * t).T)
    ratios = dot(weights * (1 + own.skews[:, None] ** 2) / scales**2, (scales**2).T)
    ratios *= 1 + PAIR_DAMPING
    pairs = (ratios.T * moments - moments.T) / (ratios * ratios.T - 1)
    pairs *= 1 - np.eye(len(e), dtype=e.dtype)
    pairs *= jnp.minimum(rate / 2, PAIR_TRUST * lax.rsqrt(total(pairs**2).max()))
    root = own.mixing.root + dot(own.mixing.root, pairs + dot(pairs, pairs) / 2)
    mixing = _frame_of(own.mixing.mean, root)
    return own.replace(
        shift=own.shift + shift, stretch=own.stretch + stretch, skews=skews, mixing=mixing
    )


def _leaders(maps: Maps, parts: Parts, log_weights: Array, used: Array) -> Maps:
    z, log_proposal, _, log_maps = parts.leaders
    assert log_maps is not None
    count, old = total(used.astype(z.dtype)), take(maps.maps, 0)
    log_own = jnp.where(used, log_maps[1] - log_proposal, -np.inf)
    points = fit.Weighted(z, fit.tempered(log_weights, log_own, count)[0])
    emphasis = jnp.minimum(jnp.exp(log_maps[0] - log_maps[1]), EMPHASIS)
    new = fit.improved(old, old.residuals(z), points, emphasis)
    return maps.replace(maps=put(maps.maps, 0, new))


@step()
def _stepped(
    state: _Fitting, parts: Parts, slopes: Array, reviewed: tuple[Ledger, Review], sizes: Array
) -> _Fitting:
    """Take a step, or undo the last if it did harm. `sizes` are those of a row and of the pilot."""
    (ledger, found), own = reviewed, state.proposal
    used = in_use(sizes[0], slopes.shape[1], ROWS)
    left = (sizes[1] - ledger.spent) // (ROWS * sizes[0])
    gaps, weights, misfit = _gaps(own, parts, slopes, used)
    # The last rounds take ever shorter steps, and so average their noise away.
    late = jnp.maximum(AVERAGED_ROUNDS - left, 0).astype(slopes.dtype)
    new = _followers(own, parts, gaps, weights, state.trust / (1 / NEWTON_RATE + late / 2))
    leaders = _leaders(own.leaders, parts, found.log_weights, used)
    # Until the followers fit, the weights would pull the leaders to wherever they happen to.
    ready = (state.rounds >= FOLLOWER_ROUNDS) | (found.share > ELITE)
    new = new.replace(leaders=either(ready, leaders, own.leaders))

    harmed = ~(misfit < 2 * state.misfit + 0.1)
    by_axis = dot(own.mixing.inverse.T, gaps / parts.scales)
    by_axis *= lax.rsqrt(dot(own.mixing.inverse.T**2, parts.scales**-2))
    axis_misfits = dot(jnp.log1p(by_axis**2), weights)
    return _Fitting(
        either(harmed, state.earlier, new),
        either(harmed, state.earlier, own),
        jnp.where(harmed, 1.5 * state.misfit, jnp.minimum(misfit, DRIFT * state.misfit)),
        jnp.where(harmed, state.trust / 2, jnp.minimum(1.25 * state.trust, 1)),
        jnp.zeros_like(state.axis_misfits).at[own.order[LEADERS:]].set(axis_misfits),
        ledger,
        state.rounds + 1,
        (left > 0) & ~found.met,
    )


@step(once=True)
def _concluded(state: Learning, fitted: _Fitting) -> Learning:
    """The weights of such a fit are always a little uneven, and the error bar allows for that."""
    missing = uncovered(state.maps, fitted.proposal.log_prob)
    waves = state.waves._replace(
        missing=missing, unsettled=jnp.bool_(True), axis_misfits=fitted.axis_misfits
    )
    notes = Substitute(fitted.proposal, jnp.bool_(True))
    return state._replace(ledger=fitted.ledger, more=jnp.bool_(False), waves=waves, notes=notes)


_Answer = tuple[Parts, Array, tuple[Ledger, Review]]


class _Followers(Learner[_Fitting]):
    def ask(self, pilot: Pilot, state: _Fitting) -> _Answer:
        evaluator, size = pilot.evaluator, pilot.budget.size
        drawn, parts = state.proposal.in_parts(pilot.uniforms(state.ledger.rounds))
        seen, slopes = evaluator.with_slopes(drawn.z, size, ROWS)
        batch = weighed(evaluator, seen, drawn, parts, size, ROWS)
        return (
            parts,
            slopes,
            review(True, state.ledger, batch, drawn.control, np.int32(size), pilot.goal),
        )

    def tell(self, pilot: Pilot, state: _Fitting, answer: _Answer) -> _Fitting:
        return _stepped(
            state, *answer, np.array([pilot.budget.size, pilot.budget.reserve], np.int32)
        )


def tried(pilot: Pilot, state: Learning) -> Learning:
    """Spend the rest of the pilot and its reserve on a substitute for the maps."""
    evaluator, size = pilot.evaluator, np.int32(pilot.budget.size)
    frame, z = _around(state.maps, pilot.uniforms(-1))
    scalars = evaluator.objective.scalars
    scalars = np.zeros(evaluator.dim, bool) if scalars is None else scalars
    own = _begin(frame, z, evaluator.with_slopes(z, size, ROWS)[1], size, scalars)
    ledger, one = spend(state.ledger, ROWS * size), np.ones((), real_dtype())
    start = [own, own, np.inf * one, one, state.waves.axis_misfits, ledger, np.int32(0), np.True_]
    return _concluded(state, train(_Followers(), pilot, _Fitting._make(start)))
