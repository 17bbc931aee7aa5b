"""What differs between the automatic functions, and its form for integrals and posteriors."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import cond, hosted, xp
from jnis.automatic import survey
from jnis.automatic.candidates import cells
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.candidates.maps import Maps
from jnis.automatic.candidates.plain import Plain
from jnis.automatic.candidates.polynomial import Polynomial
from jnis.automatic.candidates.products import PrincipalProduct, Product
from jnis.automatic.candidates.radial import Radial
from jnis.automatic.choose import choose, contest
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learn import Pilot, Witnesses
from jnis.automatic.measure import Learned
from jnis.automatic.modes import Located, locate_modes
from jnis.automatic.needle import needle
from jnis.automatic.objective import Facts
from jnis.automatic.pool import Pool
from jnis.automatic.rounds import Seen, Trial, run_batch
from jnis.automatic.schedule import PARTS, Schedule, Terms, uniforms
from jnis.automatic.units import with_units
from jnis.distributions.box import Flat
from jnis.engine.options import Options
from jnis.engine.pilot import Round, usable
from jnis.engine.plan import floor_power
from jnis.numerics import log, log_sum_exp, normal_score
from jnis.points.designs import Sobol
from jnis.pytree import stacked
from jnis.weights import centre, effective_size, joint_log_weights

_CELLS_SHARE = 0.6  # of the pilot, at least
_SMOOTH = 1e-8  # a relative variance that no candidate reaches on a rough integrand
_ROOMY = 2**13  # evaluations, from which there is room for cells of a high order
_SURVEY = 3000  # the number of its uniforms
_FAR = 8.0  # mean deviations, which a normal output all but never reaches


class Start(NamedTuple):
    """What locating leaves."""

    evaluator: Evaluator
    pilot: Pilot
    trial: Trial  # of plain points
    rounds: Round  # a stack
    located: Any


def first_pilot(
    evaluator: Evaluator,
    located: Located,
    spent: Any,
    need: Array,
    schedule: Schedule,
    level: float = 0.0,
) -> Pilot:
    """A normal for each located frame, or N(0, I) if there is none."""
    objective, found = evaluator.objective, located.log_masses.max() > -np.inf
    weights = xp.where(
        found, xp.exp(located.log_masses - located.log_masses.max()), np.arange(schedule.maps) == 0
    )
    return Pilot(
        maps=Maps.normals(located.frames, weights / weights.sum()),
        pool=Pool.empty(evaluator.dim, schedule.size),
        misfit=xp.where(found, 1.0, np.inf),
        spent=xp.int32(spent),
        need=need,
        last=None,
        axis=xp.zeros(evaluator.dim),
        level=xp.asarray(level),
        single=evaluator.facts.layout.width == 1 and not objective.self_normalized,
        bounded=not isinstance(objective.base, Flat),
    )


def _suits_cells(dim: int, facts: Facts) -> bool:
    return dim <= cells.MAX_DIM and facts.layout.width <= cells.MAX_OUTPUTS


def _for_cells(schedule: Schedule) -> int:
    return int(_CELLS_SHARE * schedule.pilot)


def _survey_points(evaluator: Evaluator, most: int, options: Options) -> Array | None:
    """For a proper domain, with too many axes for cells to cover it."""
    dim, count = evaluator.dim, floor_power(min(most, survey.MOST_POINTS))
    if not cells.MAX_DIM < dim <= survey.MAX_DIM or isinstance(evaluator.objective.base, Flat):
        return None
    u = uniforms(Sobol(), options.key, _SURVEY, dim, count, 1)
    return survey.SPREAD * normal_score(u, 1 - u)


@dataclasses.dataclass(frozen=True)
class Method:
    """The steps of `integrate` and `expectation`."""

    kinds: ClassVar[tuple[type[Candidate], ...]] = (
        Maps,
        Polynomial,
        Product,
        PrincipalProduct,
        Radial,
    )

    def terms(self, dim: int, facts: Facts) -> Terms:
        """How the budget is to be divided."""
        return Terms(0.5 if _suits_cells(dim, facts) else 0.25)

    def given(self, choice: Candidate) -> Candidate:
        """An earlier proposal's scores, or plain ones, as a candidate for the final stage."""
        return choice

    def reserve(self, start: Start, schedule: Schedule) -> Any:
        """What the rounds must leave of the pilot, for choosing."""
        if start.pilot.last is not None:
            return _for_cells(schedule) + 3 * schedule.size
        return min(len(self.kinds) - 1, schedule.rounds // 4) * schedule.size * start.pilot.bounded

    def choose(
        self, start: Start, pilot: Pilot, schedule: Schedule, options: Options
    ) -> tuple[Candidate, tuple[Round, ...]]:
        """The best candidate, and the rounds spent to find it. In few dimensions cells compete."""
        evaluator = start.evaluator
        if pilot.last is None:
            choice, trials, _ = choose(evaluator, pilot, self.kinds, start.trial, schedule, options)
            return choice, (trials,)
        others = schedule._replace(pilot=schedule.pilot - _for_cells(schedule) - schedule.size)
        best = choose(evaluator, pilot, self.kinds, start.trial, others, options, contested=True)
        if hosted() and pilot.enough:
            return best[0], (best[1],)
        budget = schedule.pilot - pilot.spent - best[1].n_evals.sum() - schedule.size
        wanted = 0 if options.tolerance is None else options.tolerance[0]
        # Under a trace the order sets shapes, so it cannot follow what the trials showed.
        smooth = bool(best[2] < _SMOOTH and budget > _ROOMY) if hosted() else None
        most = schedule.pilot - 4 * schedule.size
        rival, spent = cells.refine(pilot, evaluator, most, budget, wanted, smooth)
        return contest(evaluator, rival, spent, best, schedule, options)

    def locate(
        self, evaluator: Evaluator, schedule: Schedule, options: Options, spent: Any = 0
    ) -> Start:
        """Take a first look with plain points, and climb from them to the modes."""
        dim, normalized = evaluator.dim, evaluator.objective.self_normalized
        with_cells = _suits_cells(dim, evaluator.facts) and _for_cells(
            schedule
        ) >= cells.least_budget(dim)
        budget = schedule.pilot // (8 if with_cells else 2)
        evaluator, on_units = with_units(evaluator, options.key, budget // 2)
        u = uniforms(options.design, options.key, 0, dim, schedule.look, PARTS)
        look = run_batch(evaluator, Plain(), u, options)
        values, log_weights = usable(look.batch)
        logs = log(abs(values)) + log_weights
        log_units = xp.nan_to_num(log_sum_exp(logs, 1), neginf=0)
        heights = log_weights if normalized else log_sum_exp(logs - log_units[:, None])
        spent += on_units + schedule.look
        located = cond(
            look.trial.need <= 2 * spent,
            lambda: Located.nothing(dim, schedule.maps),
            lambda: locate_modes(
                evaluator,
                look.z,
                heights + look.log_proposal,
                log_units,
                schedule.maps,
                budget,
                budget - on_units,
                _survey_points(evaluator, min(4 * schedule.look, budget // 2), options),
            ),
        )
        spent += located.spent
        need = xp.where(look.trial.need <= 2 * schedule.look, look.trial.need, np.inf)
        pilot = first_pilot(evaluator, located, spent, need, schedule)
        if with_cells:
            seen = Witnesses(look.z, look.log_proposal, look.batch.log_weights, look.batch.values)
            copies = schedule.size // schedule.look
            pilot = pilot.replace(last=Witnesses(*(xp.tile(part, copies) for part in seen)))
        summary = look.summary._replace(
            n_evals=pilot.spent, spoiled=look.summary.spoiled & (not normalized)
        )
        return Start(evaluator, pilot, look.trial, stacked(summary), located)

    def aim(self, seen: Seen, pilot: Pilot) -> tuple[Array, Pilot]:
        """The log weights of the density that the proposal should approach."""
        return joint_log_weights(*usable(seen.batch)), pilot

    def conclude(
        self, learned: Learned, start: Start, pilot: Pilot, schedule: Schedule, options: Options
    ) -> Learned:
        """Add what only the pilot can tell."""
        return learned._replace(status=needle(pilot.pool, learned.base))


@dataclasses.dataclass(frozen=True)
class PosteriorMethod(Method):
    """The steps of `posterior` and `posterior_expectation`."""

    def aim(self, seen: Seen, pilot: Pilot) -> tuple[Array, Pilot]:
        """The posterior, raised where an output is very far from its mean."""
        values, log_weights = usable(seen.batch)
        mean, weights = centre(values, log_weights)
        gaps = abs(values - mean[:, None])
        gaps /= xp.maximum((gaps * weights).mean(1, keepdims=True), np.finfo(gaps.dtype).tiny)
        spread = 0.25 * xp.log1p(xp.minimum((gaps**2).mean(0) / _FAR**2, 1e9) ** 2)
        return log_weights + xp.where(effective_size(weights) > 50, spread, 0), pilot

    def conclude(
        self, learned: Learned, start: Start, pilot: Pilot, schedule: Schedule, options: Options
    ) -> Learned:
        learned = super().conclude(learned, start, pilot, schedule, options)
        return learned._replace(neck=start.located.neck)
