"""The pilot's rounds: draw from the mixture of maps, and refit it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import settings
from jnis.automatic.budget import Budget
from jnis.automatic.evaluator import Evaluated, Evaluator, in_use
from jnis.automatic.pilot import fit, waves
from jnis.automatic.pilot.ledger import Goal, Ledger, Review, review
from jnis.automatic.pilot.waves import EXPLORE, FIRST, NONE, TILE, Found, Known, Located, Waves
from jnis.automatic.proposals.base import Drawn, Proposal, Wide
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps, TriangularMap
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import log_standard_normal, total
from jnis.core.pytree import put, take
from jnis.core.tables import lookup
from jnis.distributions.box import Flat
from jnis.engine.loop import uniform_rows

_SPREADS = np.array([2, 1, 4, 1, 8, 1], np.float32)  # of plain points, in turn, while all miss


class Pilot(NamedTuple):
    """What every step of a pilot has at hand."""

    evaluator: Evaluator
    budget: Budget
    seeds: Array
    goal: Goal

    def uniforms(self, number: Any) -> Array:
        """Of round `number`."""
        start = control.read(number) * self.budget.size
        return uniform_rows(self.budget.rounds, self.evaluator.dim, self.seeds, start)

    def run(self, ledger: Ledger, proposal: Proposal, size: int) -> "Round":
        """Draw, evaluate and review a round."""
        drawn, evaluator = (
            proposal.ask(self.uniforms(ledger.rounds), proposal.controls(self.evaluator.objective)),
            self.evaluator,
        )
        seen = evaluator.evaluate(drawn.z, size, REPLICATES)
        batch = evaluator.weigh(seen, drawn.log_proposal, size, REPLICATES)
        normalized = evaluator.objective.self_normalized
        ledger, found = review(normalized, ledger, batch, drawn.control, np.int32(size), self.goal)
        return Round(ledger, drawn, seen, batch.values, batch.log_weights, found)


class Round(NamedTuple):
    """An evaluated round."""

    ledger: Ledger
    drawn: Drawn
    seen: Evaluated
    values: Array
    log_weights: Array
    review: Review


class Learning(NamedTuple):
    """The state of the rounds."""

    maps: Maps
    fresh: Array  # (R,): for how many more rounds each frame may still be looking for its place
    ledger: Ledger
    more: Array  # whether another round is to come
    informed: Array  # whether the maps have been located, or fitted to anything
    variances: Array  # of plain points, or infinity if they are uneven; and of the last rounds
    misfit: Array  # the relative variance of the newest weights under the fitted density
    needle: Array  # whether the target is 0 but for a region that plain points seldom meet
    level: Array  # that an event's rounds have come down to
    waves: Waves
    notes: Any = None  # of the aim


class Fitting(NamedTuple):
    """What a round asks of the maps."""

    usable: Array  # whether any point has weight
    stray: Array  # whether a heavy point is one that no map reaches
    wave: Array  # the kind of search that is to follow
    known: Known


class Searcher(NamedTuple):
    """How the rounds may search."""

    run: Callable[[Round, Known, Any, Any], Found]  # from the kind of wave, and what is spent
    cost: int  # what a wave after the first needs
    reserve: int  # the most that the pilot spends, while it has trouble
    room: int  # for maps
    if_crowded: Callable[[Learning], Learning] | None = None  # when new modes show no end


# From a round to its log weights for the target and their level.
# It may keep notes of its own in the state.
Aim = Callable[[Round, "Learning"], tuple[Array, Array, Any]]


def start(dim: int, most: int, ledger: Ledger, wanted: Any, due: np.int32 = NONE) -> Learning:
    """With plain points, and room for `most` maps."""
    zero = np.zeros((), real_dtype())
    stack, weights = (
        TriangularMap.normal(Frame.standard(dim, most)),
        np.eye(most, dtype=zero.dtype)[0],
    )
    floor = zero + settings.ROUND_FLOOR / dim**0.5
    maps = Maps(stack, weights, np.int32(1), floor, Wide.of(), zero + 1, zero)
    fresh, never = np.full(most, settings.LEAST_ROUNDS // 2, np.int32), np.False_
    unknown = np.full(2, np.inf, zero.dtype)
    rest = never, unknown, unknown[0], never, unknown[0], Waves.start(dim, due), None
    return Learning._make([maps, fresh, ledger, wanted, *rest])


def at_modes(state: Learning, located: Located, room: Any) -> Learning:
    """With a normal for each located frame. The first to be found replace the plain points."""
    found, old = located.modes > 0, state.maps
    kept = state.informed | ~found
    old = old.replace(count=old.count * kept, weights=old.weights * kept)
    return state._replace(maps=waves.grown(old, located, room)[0], informed=state.informed | found)


@step(0, 1)
def _searched(
    proper: bool, thorough: bool, state: Learning, kind: Array, found: Found, sizes: Array
) -> tuple[Learning, Array]:
    """Enter a wave, and say whether to try a lattice. `sizes` are those of `_told`."""
    state, spent = at_modes(state, found.located, sizes[4]), state.ledger.spent + found.spent
    share = jnp.where(state.informed, settings.ROUND_PLAIN * proper, 1).astype(found.height.dtype)
    spread = jnp.where(state.informed, 1, state.maps.plain.spread)
    schedule, count = waves.after(state.waves, kind, found, thorough), REPLICATES * sizes[0]
    crowded = (schedule.fruitful == settings.CROWDED[0]) & (schedule.fruitful > state.waves.fruitful)
    crowded &= schedule.missing > settings.CROWDED[1]
    crowded &= spent + (settings.LATTICE_ROUNDS + 1) * count <= sizes[2]
    state = state._replace(
        maps=state.maps.replace(plain=Wide(spread), plain_share=share),
        ledger=state.ledger._replace(spent=spent),
        more=state.more & (spent + count <= sizes[2]),
        waves=schedule,
    )
    return state, crowded


@step()
def _refitted(state: Learning, drawn: Drawn, log_weights: Array, size: Array) -> Learning:
    """One step of EM: every map takes a step towards its share of the target."""
    maps, (z, log_proposal, _, log_maps) = state.maps, drawn
    assert log_maps is not None
    count, used = REPLICATES * size, in_use(size, z.shape[1], REPLICATES)
    log_own = jnp.where(used, log_maps[1] - log_proposal, -np.inf)
    weights, power = fit.tempered(log_weights, log_own, count)
    misfit = total((weights[0] - weights[1]) ** 2 / (weights[1] + weights[0] / 100 + 1e-30))
    shares = maps.shares()
    emphasis = jnp.minimum(jnp.exp(log_maps[0] - log_maps[1]), settings.EMPHASIS)

    def refit(r: Array, carried: tuple[TriangularMap, Array, Array]) -> Any:
        stack, fresh, _ = carried
        old = take(stack, r)
        at = old.residuals(z)
        share = lax.cond(
            maps.count > 1,
            lambda: shares[r] * jnp.exp(old.log_probs(at, maps.floor)[0] - log_maps[0]),
            lambda: jnp.ones_like(log_own),
        )
        own, masses = fit.normalized(weights * jnp.where(share > 0, jnp.minimum(share, 1), 0))
        points = fit.Weighted(z, own)

        def move() -> tuple[TriangularMap, Array]:
            frame, length = fit.refitted_frame(old.frame, points, count * shares[r])
            frame = fit.ordered(frame, points) if len(z) > 1 else frame
            # While tempering hides the target, the frame has not arrived, however long that takes.
            left = jnp.where(length > settings.ARRIVED, fresh[r] - (power > 0.1), 0)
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
    return state._replace(maps=maps, fresh=fresh, misfit=jnp.where(power < 1, np.inf, misfit))


def _strays(drawn: Drawn, log_weights: Array) -> Array:
    """The log weights of those points that only the plain share reaches."""
    assert drawn.log_maps is not None
    return jnp.where(drawn.log_maps[0] - drawn.log_proposal < -settings.STRAY, log_weights, -np.inf)


@step(once=True)
def _with_new_map(state: Learning, drawn: Drawn, log_weights: Array) -> Learning:
    """With a map at the heaviest stray point, shaped like the first."""
    maps, slot = state.maps, state.maps.count
    worst = lax.top_k(jnp.maximum(_strays(drawn, log_weights), -1e30).astype(np.float32), 1)[1][0]
    frame = take(maps.maps.frame, 0).replace(mean=drawn.z[:, worst])
    stack = maps.maps.replace(frame=put(maps.maps.frame, slot, frame))
    weights = (maps.weights * slot + (np.arange(len(maps.weights)) == slot)) / (slot + 1)
    return state._replace(maps=maps.replace(maps=stack, weights=weights, count=slot + 1))


@step(0)
def _told(
    proper: bool,
    state: Learning,
    new: Round,
    aimed: tuple[Array, Array, Any],
    sizes: Array,
) -> tuple[Learning, Fitting]:
    """Enter a round. `sizes` are those of its rows, of the pilot without and with its reserve, of a
    wave, and of the mixture."""
    schedule, spent = state.waves, state.ledger.spent
    looked = schedule.due == FIRST
    (log_weights, level, notes), maps, found = aimed, state.maps, new.review
    count, hit, top = REPLICATES * sizes[0], log_weights > -np.inf, log_weights.max()
    weights = jnp.exp(log_weights - top)
    stray = jnp.where(_strays(new.drawn, log_weights) > -np.inf, weights, 0)
    # A lucky plain hit would count for far more than the whole of a needle.
    worth = jnp.minimum(jnp.exp(log_standard_normal(new.drawn.z) - new.drawn.log_proposal), 0.1)
    log_mass, heavy = waves.heavy_points(log_weights, count)
    parts = [weights, stray, weights * heavy, worth, jnp.ones_like(stray)]
    mass, strays, heavies, volume, hits = total(jnp.where(hit, jnp.stack(parts), 0))
    # A proposal that meets hardly any zeros has closed in on a peak, which may be of any size.
    needle = (volume * settings.NEEDLE_ROUNDS < 1) & (hits < 0.8 * count)
    # The first round's points are plain, and only show the search where to start.
    usable = (top > -np.inf) & ~looked
    informed = state.informed | usable
    # Until something is seen, the rounds are plain points, spread ever more widely.
    spread = jnp.where(informed, 1, lookup(_SPREADS, state.ledger.rounds % len(_SPREADS)))
    share = jnp.where(informed, settings.ROUND_PLAIN * proper, 1).astype(top.dtype)
    maps = maps.replace(plain=Wide(spread.astype(top.dtype)), plain_share=share)
    lonely = (strays > settings.WEIGHTY * mass) & state.informed & (maps.count < sizes[4])
    # Weights count only once the first frames have had time to find their place.
    settled = state.informed & (schedule.calm >= 0) & (top > -np.inf)
    # A point that was drawn more often than the fit would have it is the heavier in the fit.
    assert new.drawn.log_maps is not None
    favour = jnp.clip(new.drawn.log_maps[0] - new.drawn.log_maps[1], 0, settings.FAVOUR)
    heaviest = schedule.heaviest.joined(
        new.drawn.z, jnp.where(settled | lonely, log_weights - log_mass + favour, -np.inf)
    )
    patience = sizes[2] // (settings.PATIENT * count)
    least = jnp.where(schedule.even < patience, 0, settings.HEAVY_SHARE)
    even = jnp.where(settled & (heavies > least * mass), 0, schedule.even + 1)
    uneven = even < patience
    exploring = (schedule.due == EXPLORE) & (spent + sizes[3] + count <= sizes[2])
    troubled = exploring | uneven | (schedule.calm < 1)
    more = spent + count <= jnp.where(troubled, sizes[2], sizes[1])
    more &= ~(found.met & (level <= 0)) | exploring
    tiling = more & (lonely | uneven & (schedule.calm >= settings.CALM_ROUNDS)) & (heaviest.count > 0)
    tiling &= (maps.count < sizes[4]) & (spent + sizes[3] + 2 * count <= sizes[2])
    wave = jnp.where(looked, FIRST, jnp.where(tiling, TILE, jnp.where(exploring, EXPLORE, NONE)))
    earlier = jnp.where(state.variances[1] < np.inf, state.variances[1], found.variance)
    # Plain points stay in the running if they are even, and Sobol points gain much on them.
    smooth = (found.share > 2 * settings.ELITE) & (
        4 * found.variance * sizes[0] < 1 / found.share - 1 + 1e-9
    )
    plain = jnp.where(smooth, found.variance, np.inf)
    variances = jnp.where(
        np.array([True, False]) == looked,
        jnp.where(looked, plain, jnp.sqrt(earlier * found.variance)),
        state.variances,
    )
    state = state._replace(
        maps=maps.replace(evenness=jnp.where(uneven, settings.EVENNESS, maps.evenness)),
        more=more,
        informed=informed,
        variances=variances,
        needle=needle,
        level=level,
        waves=schedule._replace(calm=schedule.calm + 1, heaviest=heaviest, even=even, unsettled=uneven & ~found.met, log_mass=log_mass),
        notes=state.notes if notes is None else notes,
    )
    log_shares = jnp.where(state.informed & ~looked, jnp.log(maps.weights), -np.inf)
    known = Known(maps.maps.frame, log_shares, log_mass, heaviest)
    return state, Fitting(usable, lonely & more, wave, known)


def _target(new: Round, state: Learning) -> tuple[Array, Any, None]:
    return new.review.log_weights, np.zeros((), real_dtype()), None


def learn(pilot: Pilot, state: Learning, search: Searcher | None, aim: Aim = _target) -> Learning:
    """Draw and refit in turn, until the budget is spent or the tolerance is in reach."""
    size, most, proper = pilot.budget.size, pilot.budget.pilot, is_proper(pilot.evaluator)
    limits = (most, 0, len(state.fresh)) if search is None else (search.reserve, search.cost, search.room)
    sizes = np.array([size, most, *limits], np.int32)
    thorough = pilot.evaluator.objective.self_normalized

    def one_round(old: Learning) -> Learning:
        new = pilot.run(old.ledger, old.maps, size)
        aimed = aim(new, old)
        told, asked = _told(proper, old._replace(ledger=new.ledger), new, aimed, sizes)
        fitted = control.cond(
            asked.usable, lambda: _refitted(told, new.drawn, aimed[0], sizes[0]), lambda: told
        )
        if search is None:
            return control.cond(
                asked.stray, lambda: _with_new_map(fitted, new.drawn, aimed[0]), lambda: fitted
            )

        def with_wave() -> Learning:
            found = search.run(new, asked.known, asked.wave, new.ledger.spent)
            grown, crowded = _searched(proper, thorough, fitted, asked.wave, found, sizes)
            if (instead := search.if_crowded) is None:
                return grown
            return control.cond(crowded, lambda: instead(grown), lambda: grown)

        return control.cond(control.read(asked.wave) != NONE, with_wave, lambda: fitted)

    return control.while_loop(lambda state: state.more, one_round, state)


@step(0, once=True)
def final_maps(proper: bool, state: Learning) -> Maps:
    """The maps with their final floor, or plain points if those did better in the first round."""
    maps, (of_plain, of_maps) = state.maps, state.variances
    floor = jnp.clip(2 * jnp.sqrt(state.misfit), *settings.FINAL_FLOOR)
    plain = ((of_plain < settings.PLAIN_ADVANTAGE * of_maps) | ~state.informed) & proper
    share = jnp.where(plain, 1, settings.FINAL_PLAIN * proper).astype(floor.dtype)
    floor /= maps.maps.heights.shape[1] ** 0.5
    return maps.replace(
        count=maps.count * ~plain, floor=floor, plain=Wide(jnp.ones_like(floor)), plain_share=share
    )


def is_proper(evaluator: Evaluator) -> bool:
    """Whether the scores are those of a distribution or a box, so that plain points have a use."""
    return not isinstance(evaluator.objective.base, Flat)
