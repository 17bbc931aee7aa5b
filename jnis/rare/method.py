"""The automatic method's steps for an event."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jnis.arrays import cond, held, hosted, largest, put, while_loop, xp
from jnis.automatic.candidates.base import Candidate, Chosen, Defended
from jnis.automatic.candidates.maps import Maps
from jnis.automatic.candidates.plain import Plain
from jnis.automatic.candidates.products import PrincipalProduct, Product
from jnis.automatic.candidates.radial import Radial
from jnis.automatic.choose import choose, predicted_variance
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.frames import Frames
from jnis.automatic.learn import Pilot
from jnis.automatic.measure import Learned
from jnis.automatic.method import Method, Start, first_pilot
from jnis.automatic.modes import Located
from jnis.automatic.objective import Facts
from jnis.automatic.rounds import Seen, Trial, judge
from jnis.automatic.schedule import PARTS, Schedule, Terms, uniforms
from jnis.distributions.mixture import Mixture
from jnis.engine.diagnostics import flag
from jnis.engine.options import Options
from jnis.engine.pilot import Round, blank_rounds, review
from jnis.engine.sharding import zeros_like_output
from jnis.engine.status import Status
from jnis.numerics import log_standard_normal, normal_score
from jnis.points.designs import Sobol
from jnis.pytree import either, stacked
from jnis.rare.crossing import Crossing
from jnis.rare.design_points import DesignPoints, locate_design_points
from jnis.rare.lines import COST, Crossed, Lines

_MODES = (16, 64)  # room for design points: at least, and at most for a system of many members
_SPREADS = np.array([1.5, 3.0])  # of the first look's points, in turn
_AGREEMENT = 0.6  # the share of that look that the half-spaces must call rightly, to be built on
_ELITE = 0.12  # the share of a round's points that sets the next level
_LEAST_HITS = 12  # with which a thin event, which never holds a whole elite, counts as reached
_LINES_SHARE = 0.4  # of the pilot, for fitting lines,
_FEW = 1200  # or all of a pilot that is smaller than this
_LINE_ROUNDS = 4
_FIRST_LINES = 2000  # the number of their uniforms
_LOOSE = 0.07  # a relative tolerance that lines meet with no fit at all


class Found(NamedTuple):
    """What locating shows of an event."""

    points: DesignPoints
    lined: Array  # whether lines are worth trying
    more: Array  # whether there may be modes that were not found
    failed: Array  # whether any point has


def _for_lines(schedule: Schedule) -> int:
    return schedule.pilot if schedule.pilot < _FEW else int(_LINES_SHARE * schedule.pilot)


def _jumps(base: Any) -> bool:
    """Whether the map from scores does, so that a line is no line in the user's coordinates."""
    return any(isinstance(part, Mixture) for part in jax.tree.leaves(base, lambda a: isinstance(a, Mixture)))


@dataclasses.dataclass(frozen=True)
class EventMethod(Method):
    """The steps of `probability`."""

    kinds: ClassVar[tuple[type[Candidate], ...]] = (Maps, Radial, PrincipalProduct, Product)

    def terms(self, dim: int, facts: Facts) -> Terms:
        return Terms(share=1 / 3, cost=COST, least=8, first=4)

    def given(self, choice: Candidate) -> Candidate:
        return choice if isinstance(choice, Crossing) else Crossing(choice, None, np.False_)

    def locate(self, evaluator: Evaluator, schedule: Schedule, options: Options, spent: Any = 0) -> Start:
        """Look widely, and descend from the origin and from that look to the design points."""
        dim, count = evaluator.dim, min(2 * schedule.look, 1024, 8 * (schedule.pilot // 32) or 8)
        count = 1 << (max(count, min(32, schedule.pilot // 4)).bit_length() - 1)
        u = uniforms(Sobol(), options.key, 0, dim, count, len(_SPREADS))
        z = normal_score(u, 1 - u) * np.repeat(_SPREADS, count // len(_SPREADS))
        log_look = xp.logaddexp(*(log_standard_normal(z / s) - dim * np.log(s) for s in _SPREADS)) - np.log(2)
        sight = held(evaluator.sight(z))
        assert sight.margins is not None
        most = int(np.clip(evaluator.facts.outputs, *_MODES))
        budget = (schedule.pilot - count) * (3 if schedule.pilot < _FEW else 2) // 4
        points, searched, more = locate_design_points(evaluator, z, sight.margins, most, budget)

        failing = sight.values[0] == 1
        sound = points.used.any() & (((points.depths(z) > 0).any(0) == failing).mean() > _AGREEMENT)
        # Kept samples and a user's controls need points that stand for themselves.
        lined = sound & (xp.where(points.used, points.slopes, 1) > 0).all()
        lined &= not (options.keep_samples or options.control or _jumps(evaluator.objective.base))
        centres = points.directions * xp.clip(points.distances, 0, 40)[:, None]
        centres = xp.where(sound & points.used[:, None], centres, 0)
        located = Located(Frames.diagonal(centres, xp.ones_like(centres)), xp.where(sound, points.log_masses(), -np.inf), searched)
        loose = lined & (options.tolerance is not None and options.tolerance[0] > _LOOSE)
        need = xp.where(loose, 0.0, np.inf)
        pilot = first_pilot(evaluator, located, count + searched, need, schedule._replace(maps=most), np.inf)
        # This far out, a fault need not be where the event is.
        summary = review(evaluator.batch(sight, log_look), False)._replace(n_evals=pilot.spent, spoiled=np.False_)
        found = Found(points, lined, more & sound, failing.any() | points.used.any())
        return Start(evaluator, pilot, Trial(*[xp.asarray(np.inf)] * 4), stacked(summary), found)

    def reserve(self, start: Start, schedule: Schedule) -> Any:
        trials = min(len(self.kinds), schedule.rounds // 6) * schedule.size
        return trials + start.located.lined * _for_lines(schedule)

    def aim(self, seen: Seen, pilot: Pilot) -> tuple[Array, Pilot]:
        """The points below a level of `g`, which falls to 0 round by round."""
        assert seen.margins is not None
        margin = xp.nan_to_num(seen.margins.min(0), nan=np.inf, posinf=np.inf)
        level = _next_level(margin, pilot.level)
        level = xp.where((level > 0.7 * pilot.level) & ((margin <= 0).sum() >= _LEAST_HITS), 0, level)
        # Rounds aimed at a higher level no longer describe the target.
        pool = pilot.pool._replace(say=pilot.pool.say * xp.where(level < pilot.level, 1e-4, 1))
        hit = (margin <= level) & (level < np.inf) & xp.isfinite(seen.batch.log_weights)
        return xp.where(hit, seen.batch.log_weights, -np.inf), pilot.replace(pool=pool, level=level)

    def choose(self, start: Start, pilot: Pilot, schedule: Schedule, options: Options) -> tuple[Candidate, tuple[Round, ...]]:
        """The best proposal of points, and lines to contest it."""
        evaluator, found = start.evaluator, start.located
        others = schedule._replace(pilot=schedule.pilot - found.lined * _for_lines(schedule))
        points, trials, variance = choose(evaluator, pilot, self.kinds, start.trial, others, options, True)
        # With no round to learn from, the normals at the design points are all there is.
        unlearned = ~pilot.pool.informed & (pilot.misfit < np.inf)
        first = Defended(pilot.maps.guarded(0.0), xp.asarray(1 / 64))
        if hosted():
            points = first if unlearned else points
        else:
            assert isinstance(points, Chosen)
            points = Chosen((*points.members, first), xp.where(unlearned, len(points.members), points.index))
        budget = xp.where(pilot.enough, 0, schedule.pilot - pilot.spent - trials.n_evals.sum())

        def with_lines() -> tuple[Lines, Round, Array]:
            return _fitted_lines(evaluator, Lines.through(found.points), pilot, budget, schedule, options)

        def without() -> Any:
            return (None, blank_rounds(1, 1, pilot.dim), np.inf) if hosted() else zeros_like_output(with_lines)

        lines, rounds, on_lines = cond(found.lined, with_lines, without)
        lined = found.lined & ~(on_lines > variance)
        if hosted():
            points, lines = (Plain(), lines) if lined else (points, None)
        return Crossing(points, lines, lined), (trials, rounds)

    def conclude(self, learned: Learned, start: Start, pilot: Pilot, schedule: Schedule, options: Options) -> Learned:
        found, choice = start.located, learned.choice
        assert isinstance(choice, Crossing)
        unreached = ~choice.lined & (pilot.level > 0) & (pilot.pool.informed | ~found.failed)
        # A proposal that looks in every direction misses no mode.
        more = found.more & (choice.lined | ~_is_radial(choice.points))
        status = flag(unreached, Status.LEVEL_NOT_REACHED) | flag(more, Status.MORE_MODES)
        return learned._replace(status=status, design=_design(found.points, pilot))


def _is_radial(points: Candidate) -> Any:
    if isinstance(points, Chosen):
        return xp.asarray([_is_radial(member) for member in points.members])[points.index]
    return np.bool_(isinstance(getattr(points, "inner", None), Radial))


def _design(found: DesignPoints, pilot: Pilot) -> tuple[Array, Array]:
    """The nearest design point, or where the margin has no slope the pool's nearest failing point."""
    pool, nearest = pilot.pool, xp.argmin(found.distances)
    z, hit = pool.z.reshape(pilot.dim, -1), ((pool.values == 1) & (pool.log_weights > -np.inf)).ravel()
    sampled = xp.where(hit.any(), z[:, largest(xp.where(hit, -(z * z).sum(0), -np.inf), 1)[0]], np.nan)
    direction = found.directions[nearest]
    own = (direction * xp.maximum(found.distances[nearest], 0), direction)
    descended = found.used[nearest] & ((found.slopes[nearest] > 0) | ~hit.any())
    return either(descended, own, (sampled, sampled / xp.linalg.norm(sampled)))


def _next_level(margin: Array, level: Array) -> Array:
    """The elite's worst margin, or the next value below it if most of the round ties with that."""
    ordered = xp.sort(margin)
    elite = ordered[int(_ELITE * len(margin))]
    below = xp.where(ordered < elite, ordered, -np.inf).max()
    tied = (margin <= elite).mean() > 0.6
    stuck = tied & (below == -np.inf) & (elite > 0)
    chosen = xp.where(tied & (below > -np.inf), below, elite)
    return xp.where(stuck, level, xp.clip(chosen, 0, level))


def _fitted_lines(evaluator: Evaluator, lines: Lines, pilot: Pilot, budget: Array, schedule: Schedule, options: Options) -> tuple[Lines, Round, Array]:
    """Rounds of lines, and a trial if points can contest it. Returns the variance predicted too."""
    dim, size = pilot.dim, schedule.size
    contested = pilot.pool.informed & (budget >= 2 * COST * size)
    count = max(PARTS, 1 << (_for_lines(schedule) // (3 * _LINE_ROUNDS)).bit_length() - 1)
    rounds = xp.minimum((budget - contested * COST * size) // (2 * count), 2 * _LINE_ROUNDS).astype(np.int32)

    def crossed_by(lines: Lines, number: Any) -> Any:
        feet, _ = lines.feet(uniforms(Sobol(), options.key, _FIRST_LINES + number, dim, count, 1))
        return feet, held(lines.cross(feet, evaluator))._replace(sights=())

    def one_round(state: tuple[Lines, Any, Array]) -> tuple[Lines, Any, Array]:
        lines, kept, number = state
        new = crossed_by(lines, number)
        if hosted():
            kept = new if kept is None else jax.tree.map(lambda *a: np.concatenate(a, -1), kept, new)
        else:
            kept = jax.tree.map(lambda old, own: put(old, (..., number * count + np.arange(count)), own), kept, new)
        # Later rounds were drawn better, and count for more.
        say = np.arange(len(kept[0].mode)) // count + 1.0
        say = xp.where(say <= number + 1, say, 0)
        return lines.refitted(*kept, say / say.sum()), kept, number + 1

    kept = None if hosted() else jax.tree.map(lambda a: xp.tile(a, 2 * _LINE_ROUNDS), zeros_like_output(lambda: crossed_by(lines, 0)))
    lines = while_loop(lambda state: state[2] < rounds, one_round, (lines, kept, xp.int32(0)))[0]

    def trial() -> tuple[Round, Array]:
        u = uniforms(options.design, options.key, _FIRST_LINES - 1, dim, size, PARTS)
        summary, seen = judge(held(lines.sample(u, evaluator)), False, options)
        seen = seen._replace(largest=xp.maximum(seen.largest, 10))
        variance = predicted_variance(pilot, lines, seen, size // PARTS, schedule, np.False_, pooled=False)
        return stacked(summary._replace(value=COST * summary.value, stderr=COST * summary.stderr)), variance

    summary, variance = cond(contested, trial, lambda: (blank_rounds(1, 1, dim), xp.zeros(())))
    return lines, summary._replace(n_evals=summary.n_evals + 2 * count * xp.maximum(rounds, 0)), variance
