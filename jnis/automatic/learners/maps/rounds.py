"""The pilot's rounds: draw from the mixture of maps, and refit it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import in_use
from jnis.automatic.learner import Learner
from jnis.automatic.learners import fit
from jnis.automatic.learners.maps import waves
from jnis.automatic.learners.maps.settings import (
    EMPHASIS,
    EVENNESS,
    FINAL_PLAIN,
    FLOOR,
    MAX_LOG_DENSITY_GAP,
    REACH_DEVIATIONS,
    REACH_GROWTH,
    ROUND_PLAIN,
)
from jnis.automatic.learners.maps.waves import (
    FIRST,
    NONE,
    Form,
    Found,
    Known,
    Located,
    Seen,
    Sizes,
    Waves,
)
from jnis.automatic.ledger import Ledger
from jnis.automatic.pilot import Pilot, Round
from jnis.automatic.proposals.base import Drawn, Proposal, Wide
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps, TriangularMap
from jnis.automatic.settings import LEAST_ROUNDS, NEEDLE_ROUNDS, NEGLIGIBLE, ROWS, WEIGHTY
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import LOG_ROOT_2PI, dot, largest, log_standard_normal, total
from jnis.core.pytree import put, take
from jnis.core.tables import lookup
from jnis.core.types import (
    Boolean,
    Count,
    EitherArray,
    PyTree,
)

# A frame has found its place once a round moves it by less than the root of this, in deviations.
ARRIVED = 0.3
# A point is a stray if the maps give it this much less log density than the plain share does.
STRAY = 8.0
_SPREADS = np.array([2, 1, 4, 1, 8, 1], np.float32)  # of plain points, in turn, while all miss


class Learning(NamedTuple):
    """The state of the rounds."""

    maps: Maps
    fresh: Array  # (R,): for how many more rounds each frame may still be looking for its place
    ledger: Ledger
    more: Array  # whether another round is to come
    informed: Array  # whether the maps have been located, or fitted to anything
    limit: Array  # of the spending, unless there is trouble
    needle: Array  # whether the target is 0 but for a region that plain points seldom meet
    level: Array  # that an event's rounds have come down to
    waves: Waves
    reach: Array  # (d,): of the maps' bounds, in deviations
    notes: PyTree = None  # of the aim
    look: Round | None = None  # plain points that stand for the first round
    # False if another sampler is good already, and only has to be checked for having lost a mode.
    contested: Boolean = np.True_
    draws: PyTree = None  # a `DrawsCheck`, if the user gave draws


class Fitting(NamedTuple):
    """What a round asks of the maps."""

    usable: Array  # whether any point has weight
    stray: Array  # whether a heavy point is one that no map reaches
    wave: Any  # the kind of search that is to follow
    known: Any  # `Known`, for that search


class Searcher(NamedTuple):
    """How the rounds may search."""

    run: Callable[[Round, Known, Count, Count], Found]  # from the kind of wave, and what is spent
    reserve: int  # this and the next two are those of `Sizes`
    wave: int
    maps: int
    if_stuck: Callable[[Learning], Learning] | None = None  # it may leave a `Substitute` as notes
    large: bool = False  # whether maps are stuck if their weights are poor, or else if modes abound
    # Improves on what a wave of some kind has found, after a round.
    refined: Callable[[Learning, Round, Count], Learning] = lambda state, *_: state


class Substitute(NamedTuple):
    """A proposal for a posterior that maps do not suit."""

    proposal: Proposal
    taken: Array


def start(dim: int, most: int, ledger: Ledger, limit: Count, due: np.int32 = NONE) -> Learning:
    """With plain points, and room for `most` maps."""
    zero = np.zeros((), real_dtype())
    stack, weights = (
        TriangularMap.normal(Frame.standard(dim, most)),
        np.eye(most, dtype=zero.dtype)[0],
    )
    floor = zero + FLOOR / dim**0.5
    maps = Maps(stack, weights, np.int32(1), floor, Wide.of(), zero + 1, zero)
    fresh, never = np.full(most, LEAST_ROUNDS // 2, np.int32), np.False_
    rest = (
        never,
        control.whole(limit),
        never,
        zero + np.inf,
        Waves.start(dim, due),
        np.full(dim, REACH_DEVIATIONS, zero.dtype),
    )
    return Learning._make([maps, fresh, ledger, np.True_, *rest, None, None, np.True_, None])


def plain_look(pilot: Pilot, ledger: Ledger, most: int) -> Round:
    """A posterior's round of plain points, by the steps that its rounds of maps compile anyway."""
    state = start(pilot.evaluator.dim, most, ledger, 0)
    return pilot.run(ledger, _boxed(state.maps, state.reach), pilot.budget.size)


def at_modes(state: Learning, located: Located, room: Count) -> Learning:
    """With a normal for each located frame. The first to be found replace the plain points."""
    found, old = located.modes > 0, state.maps
    kept = state.informed | ~found
    old = old.replace(count=old.count * kept, weights=old.weights * kept)
    return state._replace(maps=waves.grown(old, located, room), informed=state.informed | found)


@step(0, once=True)
def _searched(form: Form, state: Learning, kind: Array, found: Found, sizes: Sizes) -> Learning:
    """Enter a wave."""
    state, spent = at_modes(state, found.located, sizes.maps), state.ledger.spent + found.spent
    share = jnp.where(state.informed, ROUND_PLAIN * form.proper, 1)
    plain = Wide(jnp.where(state.informed, 1, state.maps.plain.spread))
    return state._replace(
        maps=state.maps.replace(plain=plain, plain_share=share.astype(plain.spread.dtype)),
        ledger=state.ledger._replace(spent=spent),
        more=state.more
        & (spent + sizes.round <= sizes.reserve)
        & (state.contested | (state.maps.count > 1)),
        waves=waves.after(form, state.waves, kind, found, sizes.reserve - spent, sizes.round),
    )


@step()
def _refitted(state: Learning, drawn: Drawn, log_weights: Array, size: Array) -> Learning:
    """One step of EM: every map takes a step towards its share of the target."""
    maps, (z, log_proposal, _, log_maps) = state.maps, drawn
    assert log_maps is not None
    count, used = ROWS * size, in_use(size, z.shape[1], ROWS)
    log_own = jnp.where(used, log_maps[1] - log_proposal, -np.inf)
    weights, power = fit.tempered(log_weights, log_own, count)
    shares = maps.shares()
    emphasis = jnp.minimum(jnp.exp(log_maps[0] - log_maps[1]), EMPHASIS)

    def refit(
        r: Array, carried: tuple[TriangularMap, Array, Array]
    ) -> tuple[TriangularMap, Array, Array]:
        stack, fresh, _ = carried
        old = take(stack, r)
        at = old.residuals(z)
        share = lax.cond(
            maps.count > 1,
            lambda: shares[r] * jnp.exp(old.log_probs(at, maps.floor)[0] - log_maps[0]),
            lambda: jnp.ones_like(log_proposal),
        )
        own, masses = fit.normalized(weights * jnp.where(share > 0, jnp.minimum(share, 1), 0))
        points = fit.Weighted(z, own)

        def move() -> tuple[TriangularMap, Array]:
            frame, length = fit.refitted_frame(old.frame, points, count * shares[r])
            frame = fit.ordered(frame, points) if len(z) > 1 else frame
            # While tempering hides the target, the frame has not arrived, however long that takes.
            left = jnp.where(length > ARRIVED, fresh[r] - (power > 0.1), 0)
            left = jnp.where(state.level > 0, fresh[r], left)
            return old.replace(frame=frame), left.astype(np.int32)

        branches = [
            lambda: (old, fresh[r]),
            lambda: (fit.improved(old, at, points, emphasis), fresh[r]),
            move,
        ]
        new, left = lax.switch((masses[0] * masses[1] > 0) * (1 + (fresh[r] > 0)), branches)
        ratio = jnp.where(masses[1] > 0, masses[0] / masses[1], 1)
        return put(carried, r, (new, left, ratio))

    stack, fresh, growth = lax.fori_loop(0, maps.count, refit, (maps.maps, state.fresh, 0 * shares))
    masses = maps.weights * jnp.clip(growth, 0.05, 20) ** 0.7
    maps = maps.replace(maps=stack, weights=masses / total(masses))
    return state._replace(maps=maps, fresh=fresh)


def _strays(drawn: Drawn, log_weights: Array) -> Array:
    """The log weights of those points that only the plain share reaches."""
    assert drawn.log_maps is not None
    return jnp.where(drawn.log_maps[0] - drawn.log_proposal < -STRAY, log_weights, -np.inf)


@step(once=True)
def _with_new_map(state: Learning, drawn: Drawn, log_weights: Array) -> Learning:
    """With a map at the heaviest stray point, shaped like the first."""
    maps, slot = state.maps, state.maps.count
    worst = largest(jnp.maximum(_strays(drawn, log_weights), -1e30), 1)[0]
    frame = take(maps.maps.frame, 0).replace(mean=drawn.z[:, worst])
    stack = maps.maps.replace(frame=put(maps.maps.frame, slot, frame))
    weights = (maps.weights * slot + (np.arange(len(maps.weights)) == slot)) / (slot + 1)
    return state._replace(maps=maps.replace(maps=stack, weights=weights, count=slot + 1))


def _reach(state: Learning, new: Round, weights: Array) -> Array:
    """`Learning.reach`, which grows if points on the bounds have any of a round's weight."""
    assert state.maps.box is not None
    z, (low, high) = new.drawn.z, state.maps.box[..., None]
    held = total(jnp.where((z < low) | (z > high), weights, 0))
    grown = jnp.minimum(REACH_GROWTH * state.reach, 1e30)
    return jnp.where(held > NEGLIGIBLE / 10, grown, state.reach)


_with_box = step(once=True)(Maps.boxed)


def _boxed(maps: Maps, reach: Array) -> Maps:
    # Whether there was a box before would make this another program to compile.
    return _with_box(maps.replace(box=None), reach)


@step(0, once=True)
def _entered(
    form: Form, state: Learning, new: Round, aimed: tuple[Array, Array, PyTree], sizes: Sizes
) -> tuple[Learning, Fitting]:
    """Enter a round, and decide what follows it."""
    (log_weights, level, notes), maps, found = aimed, state.maps, new.review
    sizes = sizes._replace(pilot=state.limit)
    hit, top, looked = log_weights > -np.inf, log_weights.max(), state.waves.due == FIRST
    weights = jnp.exp(log_weights - top)
    stray = jnp.where(_strays(new.drawn, log_weights) > -np.inf, weights, 0)
    # A lucky plain hit would count for far more than the whole of a needle.
    worth = jnp.minimum(jnp.exp(log_standard_normal(new.drawn.z) - new.drawn.log_proposal), 0.1)
    parts = [weights, stray, worth, jnp.ones_like(stray)]
    mass, strays, volume, hits = total(jnp.where(hit, jnp.stack(parts), 0))
    # A proposal that meets hardly any zeros has closed in on a peak, which may be of any size.
    needle = (volume * NEEDLE_ROUNDS < 1) & (hits < 0.8 * sizes.round)
    # The first round's points are plain, and only show the search where to start.
    usable = (top > -np.inf) & ~looked
    informed = state.informed | usable
    # Until something is seen, the rounds are plain points, spread ever more widely.
    spread = jnp.where(informed, 1, lookup(_SPREADS, state.ledger.rounds % len(_SPREADS)))
    share = jnp.where(informed, ROUND_PLAIN * form.proper, 1).astype(top.dtype)
    maps = maps.replace(plain=Wide(spread.astype(top.dtype)), plain_share=share)
    unreached = (strays > WEIGHTY * mass) & state.informed & (maps.count < sizes.maps)
    spent, met, schedule = state.ledger.spent, found.met & (level <= 0), state.waves
    more, wave, known = (spent + sizes.round <= sizes.pilot) & ~met, None, None
    if form.searching:
        seen = Seen(
            new.drawn, log_weights, found.share, state.informed & usable, unreached, met, spent
        )
        schedule, wave, more = waves.planned(form, schedule, maps, seen, sizes)
        log_shares = jnp.where(state.informed & ~looked, jnp.log(maps.weights), -np.inf)
        known = Known(maps.maps.frame, log_shares, schedule.log_mass, schedule.heaviest)
        evenness = jnp.where(schedule.unsettled, EVENNESS, maps.evenness)
        maps = maps.replace(evenness=evenness)
    state = state._replace(
        maps=maps,
        more=more,
        informed=informed,
        needle=needle,
        level=level,
        waves=schedule,
        reach=_reach(state, new, weights / mass) if form.is_posterior else state.reach,
        notes=state.notes if notes is None else notes,
    )
    return state, Fitting(usable, unreached & more, wave, known)


def bounded(pilot: Pilot, state: Learning) -> Learning:
    """With the box within which a likelihood is evaluated."""
    if not pilot.evaluator.objective.self_normalized:
        return state
    return state._replace(maps=_boxed(state.maps, state.reach))


class Rounds(Learner[Learning]):
    """Draw from the maps and refit them, in turn. A subclass says where they start."""

    def aim(self, new: Round, state: Learning) -> tuple[Array, EitherArray, PyTree]:
        """A round's log weights for the target, their level, and any notes to keep."""
        return new.review.log_weights, np.zeros((), real_dtype()), None

    def searcher(self, pilot: Pilot) -> Searcher | None:
        """With none, a stray point gets a map of its own."""
        return None

    def ask(self, pilot: Pilot, state: Learning) -> Round:
        return pilot.run(state.ledger, state.maps, pilot.budget.size)

    def tell(self, pilot: Pilot, state: Learning, answer: Round) -> Learning:
        budget, objective, search = pilot.budget, pilot.evaluator.objective, self.searcher(pilot)
        reserve, wave, maps = budget.pilot, 0, len(state.fresh)
        if search is not None:
            reserve, wave, maps = search.reserve, search.wave, search.maps
        sizes = Sizes._make(map(np.int32, (budget.round, budget.pilot, reserve, wave, maps)))
        large = search is not None and search.large
        form = Form(objective.proper, search is not None, objective.self_normalized, large)
        aimed, size = self.aim(answer, state), np.int32(budget.size)
        told, asked = _entered(form, state._replace(ledger=answer.ledger), answer, aimed, sizes)
        fitted = control.cond(
            asked.usable, lambda: _refitted(told, answer.drawn, aimed[0], size), lambda: told
        )
        if search is None:
            return control.cond(
                asked.stray, lambda: _with_new_map(fitted, answer.drawn, aimed[0]), lambda: fitted
            )

        def with_wave() -> Learning:
            found = search.run(answer, asked.known, asked.wave, answer.ledger.spent)
            entered = _searched(form, fitted, asked.wave, found, sizes)
            return search.refined(entered, answer, asked.wave)

        grown = new = control.cond(control.read(asked.wave) != NONE, with_wave, lambda: fitted)
        if (instead := search.if_stuck) is not None:
            new = control.cond(grown.waves.stuck, lambda: instead(grown), lambda: grown)
        return bounded(pilot, new)


@step(0, once=True)
def final_maps(proper: bool, state: Learning, floor: Array) -> Maps:
    """The maps with this `floor` and fewer plain points, or those alone if nothing was seen."""
    plain = ~state.informed & proper
    share = jnp.where(plain, 1, FINAL_PLAIN * proper).astype(floor.dtype)
    maps = state.maps.replace(
        count=state.maps.count * ~plain,
        floor=floor / state.reach.size**0.5,
        plain=Wide(jnp.ones_like(share)),
        plain_share=share,
    )
    return maps if maps.box is None else _boxed(maps, state.reach)


def as_in_a_round(log_prob: Callable[[Array], Array], count: int) -> Callable[[Array], Array]:
    """For a few points, padded to a round's `count` so that a trace holds its code once."""
    return lambda z: log_prob(jnp.pad(z, ((0, 0), (0, max(count - z.shape[1], 0)))))[: z.shape[1]]


def uncovered(maps: Maps, log_prob: Callable[[Array], Array]) -> Array:
    """The weight of those maps at whose centre another proposal has far too little density."""
    frames = maps.maps.frame
    peaks = jnp.log(maps.weights) - frames.log_det - frames.mean.shape[1] * LOG_ROOT_2PI
    gaps = peaks - log_prob(frames.mean.T)
    return dot(maps.weights, 1.0 * ~(gaps < MAX_LOG_DENSITY_GAP + frames.mean.shape[1] / 2))
