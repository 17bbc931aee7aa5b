"""The automatic method: explore, fit candidates, try each, and measure with the best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive import candidates, explorer, selection, surrogate
from jnis.adaptive.explorer import Explorer
from jnis.adaptive.needle import needle_status
from jnis.adaptive.objective import Objective, describe, guide, weigh
from jnis.adaptive.proposal import AdaptedProposal
from jnis.adaptive.schedule import (
    FINAL_REPLICATES,
    Schedule,
    first_columns,
    make_schedule,
    run_rounds,
    uniforms,
)
from jnis.adaptive.shapes import Choice, standard, unadapted
from jnis.compiling import compiled, detached, is_staging, jit, jit_with_static, meanwhile
from jnis.distributions.box import Box
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, require_budget
from jnis.engine.pilot import Round, review, usable, with_pilot
from jnis.engine.plan import Plan, make_plan
from jnis.engine.progress import progress_bar
from jnis.engine.stage import Stage, measure
from jnis.engine.sums import Batch
from jnis.points.designs import Sobol
from jnis.pytree import Static


class Learned(NamedTuple):
    """What the pilot hands to the final stage."""

    choice: Choice
    rounds: tuple[Round, ...]  # stacks of them
    schedule: Schedule | None
    status: Array | int = 0


@jit_with_static(2)
def digest(batch: Batch, control: Array, normalized: bool) -> tuple[Round, Array, selection.Trial]:
    """A round's own estimate, the log weights to learn from, and its merit as a trial."""
    values, log_weights = usable(batch)
    return (
        review(batch, normalized),
        guide(values, log_weights, normalized),
        selection.judge(values, log_weights, control, normalized),
    )


def explore(
    step: Callable[[Any, Array, Any], tuple[Any, Any]],
    state: Any,
    dim: int,
    schedule: Schedule,
    options: Options,
) -> tuple[Any, Any]:
    """Call `step(state, uniforms, number)` for each exploring round."""
    report = progress_bar(options.progress, "pilot", schedule.rounds * schedule.size)

    def one_round(state: Any, key: Array, number: Any) -> tuple[Any, Any]:
        report((number + 1) * schedule.size, number == schedule.rounds - 1)
        u = uniforms(Sobol(), dim, schedule.size, key, number, np.True_)
        return step(state, first_columns(u, schedule.size), number)

    return run_rounds(one_round, state, options.key, schedule.rounds)


def try_candidates(
    objective: Objective, choice: Choice, state: Explorer, schedule: Schedule, options: Options
) -> tuple[Choice, Round]:
    """Give each candidate one round, and return the choice of the best."""
    outskirts = selection.outskirts(state.pool, schedule.chunk)

    def attempt(_: None, key: Array, index: Any) -> tuple[None, Any]:
        candidate = choice.replace(index=index)
        u = uniforms(
            options.design, objective.base.dim, schedule.size, key, index + np.int32(100), np.False_
        )
        z = candidate.draw(u)
        z, log_proposal, control = first_columns((z, *candidate.weigh(z)), schedule.size)
        summary, _weights, trial = digest(
            detached(weigh(objective, z, log_proposal)), control, objective.self_normalized
        )
        return None, (summary, trial, candidate.weigh(outskirts.z)[0])

    _, (rounds, trials, outside) = run_rounds(attempt, None, options.key, len(choice.shares))
    growth = schedule.replicate * selection.REPLICATES / schedule.size
    rate = 1.5 if isinstance(options.design, Sobol) else 1.0
    best = selection.best(trials, outside, outskirts, growth, rate, state.informed)
    return choice.replace(index=best), rounds


def learn(objective: Objective, options: Options) -> Learned:
    """The pilot of `integrate`, `expectation` and `posterior_expectation`."""
    dim = objective.base.dim
    schedule = make_schedule(options, len(candidates.names(dim)))
    if schedule is None:
        return Learned(unadapted(), (), None)

    def step(state: Explorer, u: Array, number: Any) -> tuple[Explorer, Any]:
        z, log_proposal = explorer.draw(state, u, number)
        batch = detached(weigh(objective, z, log_proposal))
        summary, log_weights, _ = digest(batch, log_proposal, objective.self_normalized)
        steps = np.int32(1) + 3 * (number == 0) + (number < 5) + 4 * (number == schedule.rounds - 1)
        seen = surrogate.sight(z, log_proposal, batch) if dim <= surrogate.MAX_DIM else None
        return explorer.learn(state, z, log_proposal, log_weights, steps, True), (summary, seen)

    start = explorer.start(dim, schedule.size)
    with meanwhile(candidates.fit_candidates, start):
        state, (rounds, seen) = explore(step, start, dim, schedule, options)
        single = rounds.value.shape[1] == 1 and not objective.self_normalized
        plain = standard() if seen is None else surrogate.fit_surrogate(seen, np.bool_(single))
    choice = candidates.fit_candidates(state)
    choice = choice.replace(kinds=(plain, *choice.kinds[1:]))
    choice, trials = try_candidates(objective, choice, state, schedule, options)
    status = needle_status(state.pool, objective.base) if isinstance(objective.base, Box) else 0
    return Learned(choice, (rounds, trials), schedule, status)


def finish(objective: Objective, learned: Learned, options: Options) -> Estimate:
    """The frozen final stage."""
    choice, rounds, schedule, status = learned
    facts = describe(objective)
    if schedule is None:
        require_budget(options.n, 2 + facts.probes)
        budget = options.n - facts.probes
    else:
        budget = schedule.final
        if options.chunk_size is None and schedule.chunk >= 512 and jax.default_backend() == "cpu":
            # The trials have compiled the candidates' kernels for this size.
            options = options.replace(chunk_size=schedule.chunk)
    plan = make_plan(options, budget, 4 * objective.base.dim + facts.layout.width, FINAL_REPLICATES)
    parts = (objective, choice, rounds, status, options)
    return compiled(_measure)(*parts, Static(plan), Static(False))


def _measure(
    objective: Objective,
    choice: Choice,
    rounds: Any,
    status: Any,
    options: Options,
    plan: Plan,
    stepwise: bool,
) -> Estimate:
    base, layout = objective.base, describe(objective).layout
    choice = choice if stepwise else lax.stop_gradient(choice)

    def kernel(u: Array) -> Batch:
        z = choice.draw(_as_columns(u))
        log_proposal, control = choice.weigh(z)
        return weigh(objective, z, log_proposal)._replace(controls=control)

    proposal = AdaptedProposal(base, choice)
    stage = Stage(kernel, base.dim, layout, proposal, objective.self_normalized, controls=1)
    estimate = measure(stage, plan, options)
    if rounds:
        estimate = with_pilot(estimate.replace(proposal=None), rounds, layout).replace(
            proposal=proposal
        )
    box = base if isinstance(base, Box) else None
    return estimate.replace(status=_final_status(estimate.status, status, box))


@jit
def _as_columns(u: Array) -> Array:
    return u.T


@jit
def _final_status(status: Array, of_pilot: Array, box: Box | None) -> Array:
    status = status | jnp.asarray(of_pilot, np.int32)
    # Over an empty domain, 0 is the exact answer.
    return status if box is None else jnp.where(box.orientation() == 0, 0, status)
