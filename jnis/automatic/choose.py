"""Try the candidates, and choose by the variance that each shows between replicates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jnis.arrays import cond, each, held, hosted, xp
from jnis.automatic.candidates.base import DEFENSIVE_SHARE, Candidate, Chosen, Defended
from jnis.automatic.candidates.plain import Plain
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learn import Pilot
from jnis.automatic.rounds import SMOOTH, Trial, judge, run_batch
from jnis.automatic.schedule import PARTS, Schedule, uniforms
from jnis.engine.options import Options
from jnis.engine.pilot import Round, blank_rounds
from jnis.engine.sharding import zeros_like_output
from jnis.points.designs import Sobol
from jnis.pytree import stacked, take

_EVEN = 0.1  # a gain over independent points that is too large to be luck
_DOMINANT = 0.4  # of a trial's sum, in one term
_HEAD_START = 8  # of cells, which a trial has too few points to fill evenly
_FIRST_TRIAL = 1000  # the number of its uniforms, past those of the rounds


def fitted(kind: type[Candidate], pilot: Pilot) -> Candidate:
    """The candidate of this kind, over a defensive share if it needs one."""
    candidate = kind.fit(pilot)
    if kind.defended and pilot.bounded:
        return Defended(candidate, xp.asarray(DEFENSIVE_SHARE))
    return candidate


def predicted_variance(
    pilot: Pilot,
    log_prob: Callable[[Array], Array],
    trial: Trial,
    part: int,
    schedule: Schedule,
    is_plain: Any,
    pooled: bool = True,
) -> Array:
    """The variance in a replicate of the final stage, from a trial in parts of `part` points.

    The trial's own falls at the point set's rate. It is too short to meet rare, large weights, but
    the pool's outermost points do, and their variance falls only as 1/n. The terms are
    `pooled` if they are the weights that the candidate gives the pool.
    """
    pool, plan = pilot.pool, schedule.plan
    growth, even = plan.chunks * plan.size / part, isinstance(plan.design, Sobol)
    # Where plain points already do well the integrand is smooth. With no knots in their way they
    # go on to converge faster than through any polygon, and a somewhat higher corner is no threat.
    smooth = is_plain & (trial.variance < SMOOTH) & even
    z, weights, log_scale = pool.points()
    own = xp.exp(xp.minimum(log_prob(z) + log_scale, 0))
    ratios = xp.minimum(weights / own, 1e12)
    excess = xp.maximum(ratios - trial.largest * (1 + smooth), 0)
    risk = xp.where(weights > 0, weights * excess**2 / ratios, 0).sum()
    # Few parts say little of a rough integrand. The pool knows better how much its terms scatter.
    scatter = xp.where(
        weights > 0, (weights - own) ** 2 / (own + weights / trial.largest), own
    ).sum()
    variance = trial.variance * xp.where(
        pool.untempered & pooled, xp.clip(scatter / trial.scatter, 0.5, 4), 1
    )
    variance *= xp.sqrt(xp.minimum(_EVEN * trial.scatter / (part * trial.variance), 1))
    total = variance * growth ** -(1 + 0.5 * even + 0.5 * smooth)
    total += xp.where(pool.untempered, 0.5 * risk / (growth * part), 0)
    # A trial that rests on a point or two, or on none, says only that the candidate is poor.
    total = xp.where(trial.largest > _DOMINANT * part * PARTS, total + trial.largest, total)
    return xp.where(xp.isnan(total), np.inf, total)


def choose(
    evaluator: Evaluator,
    pilot: Pilot,
    kinds: Sequence[type[Candidate]],
    look: Trial,
    schedule: Schedule,
    options: Options,
    contested: bool = False,
) -> tuple[Candidate, Round, Array]:
    """Give each kind that suits the pilot a trial. The first look was that of plain points.

    Returns the best, the trials' rounds, and the variance predicted for it.
    """
    dim, size = evaluator.dim, schedule.size
    suits = [(kind, kind.suits(pilot)) for kind in kinds]
    kinds = [kind for kind, suited in suits if suited is not False]
    wanted = xp.asarray([suited for _, suited in suits if suited is not False])
    # The first kind is the rounds' own. It needs no trial if it has no rival, or none is needed.
    rivals = contested | wanted[1:].any() | pilot.bounded & (look.variance < 1)
    wanted &= rivals & pilot.pool.informed & ~pilot.enough
    wanted &= pilot.spent + size * xp.cumsum(wanted) <= schedule.pilot

    def fit(kind: type[Candidate], wanted: Array) -> Any:
        def make() -> Candidate:
            return fitted(kind, pilot)

        return cond(wanted, make, lambda: None if hosted() else zeros_like_output(make))

    members = (fitted(kinds[0], pilot), *map(fit, kinds[1:], wanted[1:]), Plain())
    blank = take(blank_rounds(1, evaluator.facts.layout.width, dim), 0)

    def attempt(index: Array) -> tuple[Array, Round]:
        candidate = Chosen(members, index) if not hosted() else members[index]
        u = uniforms(options.design, options.key, _FIRST_TRIAL + index, dim, size, PARTS)
        seen = run_batch(evaluator, candidate, u, options)
        is_plain = xp.asarray([issubclass(kind, Plain) for kind in kinds])[index]
        return predicted_variance(
            pilot, candidate.log_prob, seen.trial, size // PARTS, schedule, is_plain
        ), seen.summary

    variances, rounds = each(
        lambda index: cond(
            wanted[index], attempt, lambda _: (xp.asarray(np.inf, blank.ess.dtype), blank), index
        ),
        np.arange(len(kinds), dtype=np.int32),
    )
    plain = cond(
        wanted[0] & pilot.bounded,
        lambda: predicted_variance(
            pilot, Plain().log_prob, look, schedule.look // PARTS, schedule, np.True_
        ),
        lambda: xp.asarray(np.inf, blank.ess.dtype),
    )
    # With nothing seen, or a tolerance that the first look met, plain points are all there is.
    untaught = ~pilot.pool.informed & (pilot.bounded | ~(pilot.misfit < np.inf))
    variances = xp.append(variances, plain)
    index = xp.where(untaught, len(kinds), xp.argmin(variances)).astype(np.int32)
    return (members[index] if hosted() else Chosen(members, index)), rounds, variances[index]


def contest(
    evaluator: Evaluator,
    rival: Candidate,
    spent: Array,
    best: tuple[Candidate, Round, Array],
    schedule: Schedule,
    options: Options,
) -> tuple[Candidate, tuple[Round, ...]]:
    """Give a trial to a `rival` with terms of its own, on which `spent` evaluations have gone."""
    (choice, rounds, variance), size = best, schedule.size
    u = uniforms(options.design, options.key, _FIRST_TRIAL - 1, evaluator.dim, size, PARTS)
    summary, trial = judge(
        held(rival.sample(u, evaluator)), evaluator.objective.self_normalized, options
    )
    growth = schedule.plan.chunks * schedule.plan.size * PARTS / size
    wins = (
        trial.variance * growth ** -(1 + 0.5 * isinstance(options.design, Sobol))
        < _HEAD_START * variance
    )
    summary = stacked(summary._replace(n_evals=xp.int32(summary.n_evals + spent)))
    if hosted():
        return rival if wins else choice, (rounds, summary)
    assert isinstance(choice, Chosen)
    index = xp.where(wins, len(choice.members), choice.index).astype(np.int32)
    return Chosen((*choice.members, rival), index), (rounds, summary)
