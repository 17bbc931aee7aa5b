"""The automatic method's steps for an event."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import cond, held, hosted, largest, xp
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
from jnis.automatic.rounds import Seen, Trial
from jnis.automatic.schedule import PARTS, Schedule, Terms, uniforms
from jnis.engine.diagnostics import flag
from jnis.engine.options import Options
from jnis.engine.pilot import Round, review
from jnis.engine.plan import floor_power
from jnis.engine.status import Status
from jnis.numerics import log_standard_normal, normal_score
from jnis.points.designs import Sobol
from jnis.pytree import either, stacked
from jnis.rare.crossing import Crossing
from jnis.rare.design_points import DesignPoints, locate_design_points
from jnis.rare.lines import COST, Lines
from jnis.rare.lines_fit import LineFit, fit_lines

_MODES = (32, 128)  # room for design points: at least, and at most for a system of many members
_LEAST_LOOK, _MOST_LOOK = 64, 1024
_SPREADS = np.array([1.5, 3.0])  # of the first look's points, in turn
_AGREEMENT = 0.6  # the share of that look that the half-spaces must call rightly, to be built on
_ELITE = 0.12  # the share of a round's points that sets the next level
_LEAST_HITS = 12  # with which a thin event, which never holds a whole elite, counts as reached
_SMALL = 1500  # a pilot with no room for both lines and points
_WATCH = 3  # rounds of points beside good lines, to show what those may miss
_RESOLVED = 100.0  # a weight under the lines' fit alone that their secant steps still tame
_ELSEWHERE = 0.7  # of the way to the nearest half-space
_WEIGHTY = 0.02  # of the known modes' probability
_FIND = 6.0  # lines' worth
_LOOSE = 0.07  # a relative tolerance that lines meet with no fit at all


class Found(NamedTuple):
    """What locating shows of an event."""

    points: DesignPoints
    fit: LineFit
    lined: Array  # whether lines are worth trying
    more: Array  # whether there may be modes that were not found
    failed: Array  # whether any point has


@dataclasses.dataclass(frozen=True)
class EventMethod(Method):
    """The steps of `probability`."""

    kinds: ClassVar[tuple[type[Candidate], ...]] = (Maps, Radial, PrincipalProduct, Product)

    def terms(self, dim: int, facts: Facts) -> Terms:
        return Terms(share=1 / 3, cost=COST, least=8, first=2, rounds=4, caution=0.1)

    def given(self, choice: Candidate) -> Candidate:
        return choice if isinstance(choice, Crossing) else Crossing(choice, None, np.False_)

    def locate(
        self, evaluator: Evaluator, schedule: Schedule, options: Options, spent: Any = 0
    ) -> Start:
        """Look widely, and descend from the origin and from that look to the design points."""
        dim, count = (
            evaluator.dim,
            min(floor_power(schedule.pilot // 4), max(2 * schedule.look, _LEAST_LOOK), _MOST_LOOK),
        )
        u = uniforms(Sobol(), options.key, 0, dim, count, len(_SPREADS))
        z = normal_score(u, 1 - u) * np.repeat(_SPREADS, count // len(_SPREADS))
        log_look = xp.logaddexp(
            *(log_standard_normal(z / s) - dim * np.log(s) for s in _SPREADS)
        ) - np.log(2)
        sight = held(evaluator.sight(z))
        assert sight.margins is not None
        most = int(np.clip(evaluator.facts.outputs + 1, *_MODES))
        small = schedule.pilot < _SMALL
        points, searched, more = locate_design_points(
            evaluator, z, sight.margins, most, (schedule.pilot - count) * (2 + small) // 4
        )

        failing = sight.values[0] == 1
        sound = (
            points.used.any()
            & ~points.used.all()
            & (((points.depths(z) > 0).any(0) == failing).mean() > _AGREEMENT)
        )
        # Kept samples and a user's controls need points that stand for themselves, and where
        # the map from scores jumps, a line is no line in the user's coordinates.
        lined = (
            points.used.any()
            & ~points.used.all()
            & (xp.where(points.used, points.slopes, 1) > 0).all()
        )
        lined &= not (
            options.keep_samples or options.control or evaluator.objective.base._has("jumps")
        )
        loose = (
            lined
            & sound
            & (points.used.sum() == 1)
            & (options.tolerance is not None and options.tolerance[0] > _LOOSE)
        )
        room = schedule.pilot if small else schedule.pilot // 2
        budget = xp.where(loose | ~lined, 0, xp.minimum(schedule.pilot - count - searched, room))
        fit = fit_lines(evaluator, Lines.through(points), room, budget, options)

        centres = xp.where(
            sound & points.used[:, None],
            points.directions * xp.clip(points.distances, 0, 40)[:, None],
            0,
        )
        located = Located(
            Frames.diagonal(centres, xp.ones_like(centres)),
            xp.where(sound, points.log_masses(), -np.inf),
            searched,
        )
        enough = small | (fit.spent > 0) & (fit.trial.need <= fit.spent)
        need = xp.where(loose | enough & lined & ~fit.unsafe, 0.0, np.inf)
        pilot = first_pilot(
            evaluator,
            located,
            count + searched + fit.spent,
            need,
            schedule._replace(maps=most),
            np.inf,
        )
        pilot = pilot.replace(
            axis=points.directions[xp.argmin(points.distances)] * (points.used.sum() == 1)
        )
        # This far out, a fault need not be where the event is.
        summary = review(evaluator.batch(sight, log_look), False)._replace(
            n_evals=pilot.spent, spoiled=xp.asarray(False)
        )
        found = Found(
            points,
            fit,
            lined,
            more & (sound | points.used.all()) | sound & _unexplained(points, z, failing, log_look),
            failing.any() | points.used.any(),
        )
        return Start(evaluator, pilot, Trial(*[xp.asarray(np.inf)] * 4), stacked(summary), found)

    def reserve(self, start: Start, schedule: Schedule) -> Any:
        trials = len(self.kinds) * schedule.size * (schedule.pilot >= _SMALL)
        beside_lines = xp.maximum(
            schedule.pilot - start.pilot.spent - _WATCH * schedule.size, trials // len(self.kinds)
        )
        return xp.where(start.located.lined & start.located.fit.good, beside_lines, trials)

    def aim(self, seen: Seen, pilot: Pilot) -> tuple[Array, Pilot]:
        """The points below a level of `g`, which falls to 0 round by round."""
        assert seen.margins is not None
        margin = xp.nan_to_num(seen.margins.min(0), nan=np.inf, posinf=np.inf)
        level = _next_level(margin, pilot.level)
        level = xp.where(
            (level > 0.7 * pilot.level) & ((margin <= 0).sum() >= _LEAST_HITS), 0, level
        )
        # Rounds aimed at a higher level no longer describe the target.
        pool = pilot.pool._replace(say=pilot.pool.say * xp.where(level < pilot.level, 1e-4, 1))
        hit = (margin <= level) & (level < np.inf) & xp.isfinite(seen.batch.log_weights)
        return xp.where(hit, seen.batch.log_weights, -np.inf), pilot.replace(pool=pool, level=level)

    def choose(
        self, start: Start, pilot: Pilot, schedule: Schedule, options: Options
    ) -> tuple[Candidate, tuple[Round, ...]]:
        """The best proposal of points, and lines to contest it."""
        evaluator, found = start.evaluator, start.located
        fit = found.fit
        # Trials that are too small would choose by chance.
        tried = schedule if schedule.pilot >= _SMALL else schedule._replace(pilot=0)
        points, trials, variance = choose(
            evaluator, pilot, self.kinds, start.trial, tried, options, True
        )
        # With no round to learn from, the normals at the design points are all there is.
        unlearned = ~pilot.pool.informed & (pilot.misfit < np.inf)
        first = Defended(pilot.maps.guarded(0.0), xp.asarray(1 / 64))
        if hosted():
            points = first if unlearned else points
        else:
            assert isinstance(points, Chosen)
            points = Chosen(
                (*points.members, first), xp.where(unlearned, len(points.members), points.index)
            )
        # Secant steps find the boundary where the fit alone would give a point a large weight.
        trial = fit.trial._replace(largest=xp.maximum(fit.trial.largest, _RESOLVED))
        on_lines = cond(
            found.lined & (variance < np.inf) & (fit.spent > 0) & ~fit.unsafe,
            lambda: predicted_variance(
                pilot,
                functools.partial(fit.lines.log_prob, own_part=True),
                trial,
                fit.size // PARTS,
                schedule,
                np.False_,
                pooled=False,
            ),
            lambda: xp.where(fit.unsafe, np.inf, 0.0),
        )
        # Points come three to a line.
        lined = found.lined & (on_lines * COST**0.5 < variance)
        if hosted():
            return Crossing(Plain(), fit.lines, lined) if lined else Crossing(
                points, None, lined
            ), (trials,)
        return Crossing(points, fit.lines, lined), (trials,)

    def conclude(
        self, learned: Learned, start: Start, pilot: Pilot, schedule: Schedule, options: Options
    ) -> Learned:
        found, choice = start.located, learned.choice
        assert isinstance(choice, Crossing)
        unreached = ~choice.lined & (pilot.level > 0) & (pilot.pool.informed | ~found.failed)
        # A proposal that looks in every direction misses no mode.
        more = found.more & (choice.lined | ~_is_radial(choice.points))
        status = flag(unreached, Status.LEVEL_NOT_REACHED) | flag(more, Status.MORE_MODES)
        # What checks find is rare and heavy. The error bar allows for one more such find, which
        # weighs the more, the less the boundary is like the fit.
        unseen = xp.where(
            choice.lined,
            _FIND * COST * xp.sqrt(xp.minimum(found.fit.scatter + 10 * found.fit.wrong, 1)),
            0,
        )
        return learned._replace(status=status, unseen=unseen, design=_design(found.points, pilot))


def _unexplained(points: DesignPoints, z: Array, failing: Array, log_look: Array) -> Array:
    """Whether the first look met a weighty failure region that lies towards no design point."""
    along = points.depths(z).T / xp.clip(points.distances, 0.1, 40) + 1
    apart = failing & (xp.where(points.used, along, 0).max(1) < _ELSEWHERE)
    weights = xp.where(apart, xp.exp(log_standard_normal(z) - log_look), 0) / len(failing)
    return (apart.sum() > 1) & (weights.sum() > _WEIGHTY * xp.exp(points.log_masses()).sum())


def _is_radial(points: Candidate) -> Any:
    if isinstance(points, Chosen):
        return xp.asarray([_is_radial(member) for member in points.members])[points.index]
    return np.bool_(isinstance(getattr(points, "inner", None), Radial))


def _design(found: DesignPoints, pilot: Pilot) -> tuple[Array, Array]:
    """The nearest design point, or if the margin has no slope the pool's nearest failing point."""
    pool, nearest = pilot.pool, xp.argmin(found.distances)
    z, hit = (
        pool.z.reshape(pilot.dim, -1),
        ((pool.values == 1) & (pool.log_weights > -np.inf)).ravel(),
    )
    sampled = xp.where(
        hit.any(), z[:, largest(xp.where(hit, -(z * z).sum(0), -np.inf), 1)[0]], np.nan
    )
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
