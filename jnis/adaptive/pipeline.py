"""The automatic method: explore, fit candidates, try each, and measure with the best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive import candidates, explorer, selection
from jnis.adaptive.explorer import Explorer
from jnis.adaptive.objective import Objective, guide
from jnis.adaptive.proposal import AdaptedProposal
from jnis.adaptive.schedule import FINAL_REPLICATES, Schedule, make_schedule, run_rounds, uniforms
from jnis.adaptive.shapes import Choice, Standard
from jnis.distributions.box import Box
from jnis.engine.estimate import Estimate
from jnis.engine.host import spent_on_probes
from jnis.engine.loop import Stage, measure
from jnis.engine.options import Options, require_budget
from jnis.engine.pilot import Round, review, usable, with_pilot
from jnis.engine.plan import make_plan
from jnis.engine.progress import progress_bar
from jnis.engine.status import Status
from jnis.engine.sums import Batch
from jnis.inputs import real_dtype
from jnis.points.designs import Sobol
from jnis.pytree import compiled


class Seen(NamedTuple):
    """One pilot round, evaluated."""

    summary: Round
    signal: Array  # what the explorer learns from
    trial: selection.Trial


@compiled
def evaluate(objective: Objective, z: Array, log_proposal: Array, control: Array) -> Seen:
    """The only part of the pilot that calls the user's functions."""
    batch = objective.trace().weigh(z, log_proposal)
    values, log_weights = usable(batch)
    normalized = objective.self_normalized
    return Seen(
        review(batch, normalized),
        guide(values, log_weights, normalized),
        selection.judge(values, log_weights, control, normalized),
    )


def try_candidates(
    choice: Choice,
    state: Explorer,
    look: Callable[[Array, Array, Array], Seen],
    schedule: Schedule,
    options: Options,
) -> tuple[Choice, Round]:
    """Give each candidate one round, and return the choice of the best."""
    dim = len(state.pool.z)

    def attempt(key: Array, index: Any) -> tuple[Array, Any]:
        u = uniforms(options.design, dim, schedule.size, key, index + np.int32(100), np.False_)
        z, log_proposal, control, on_pool = selection.draw(choice, index, u, state.pool)
        seen = look(z, log_proposal, control)
        return key, (seen.summary, seen.trial, on_pool)

    key = options.key
    (_, _), (rounds, trials, on_pool) = run_rounds(
        lambda carry, index: (carry, attempt(carry[0], index)[1]),
        (key, choice.index),
        len(choice.shares),
    )
    growth = schedule.replicate * selection.REPLICATES / schedule.size
    rate = 1.5 if isinstance(options.design, Sobol) else 1.0
    scores = selection.scores(trials, on_pool, state.pool, growth, rate)
    return choice.replace(index=_best(scores, state.informed)), rounds


@jax.jit
def _best(scores: Array, informed: Array) -> Array:
    return jnp.where(informed, jnp.argmin(scores), 0).astype(np.int32)


def learn(objective: Objective, options: Options) -> tuple[Choice, Any, int]:
    """The final proposal, the pilot's rounds, and the evaluations left for the final stage."""
    dim = objective.base.dim
    schedule = make_schedule(options, len(candidates.names(dim)))
    if schedule is None:
        return unadapted(), None, options.n
    fixed = without_gradient(objective)
    no_control = np.zeros(schedule.size, real_dtype())
    report = progress_bar(options.progress, "pilot", schedule.rounds * schedule.size)

    def explore(carry: tuple[Explorer, Array], number: Any) -> tuple[Any, Round]:
        state, key = carry
        u = uniforms(Sobol(), dim, schedule.size, key, number, np.True_)
        z, log_proposal = explorer.draw(state, u)
        seen = evaluate(fixed, z, log_proposal, no_control)
        last = number == schedule.rounds - 1
        report((number + 1) * schedule.size, last)
        steps = np.int32(2) + 2 * (number == 0) + 4 * last
        return (explorer.learn(state, z, log_proposal, seen.signal, steps), key), seen.summary

    start = explorer.start(dim, schedule.size), traced_if_tracing(options.key)
    (state, _), rounds = run_rounds(explore, start, schedule.rounds)
    choice, trials = try_candidates(
        candidates.fit_candidates(state),
        state,
        lambda *drawn: evaluate(fixed, *drawn),
        schedule,
        options,
    )
    return choice, (rounds, trials), schedule.final


@jax.jit
def traced_if_tracing(key: Array) -> Array:
    """The pilot's key. Under a caller's `jit` it comes back traced, even if it was a constant."""
    return jax.random.fold_in(key, 2)


def without_gradient(objective: Objective) -> Objective:
    """The objective for the pilot, which needs no score."""
    return objective.replace(differentiable=False)


def unadapted() -> Choice:
    """N(0, I) itself."""
    return Choice((Standard(np.zeros(1, np.int32)),), np.zeros(1, np.float32), np.int32(0))


@compiled
def finish(objective: Objective, choice: Choice, pilot: Any, options: Options) -> Estimate:
    """The frozen final stage, which may spend `options.n` evaluations."""
    traced, base = objective.trace(), objective.base
    choice = lax.stop_gradient(choice)

    def kernel(u: Array) -> Batch:
        z = choice.draw(u.T)
        log_proposal, control = choice.weigh(z)
        return traced.weigh(z, log_proposal)._replace(controls=control[None])

    budget = options.n - (spent_on_probes() if pilot is None else 0)
    require_budget(options.n, 2 + options.n - budget)
    plan = make_plan(options, budget, 4 * base.dim + traced.f.width, FINAL_REPLICATES)
    proposal = AdaptedProposal(base, choice)
    estimate = measure(
        Stage(kernel, base.dim, traced.f, proposal, objective.self_normalized), plan, options
    )
    if pilot is not None:
        rounds = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pilot)
        estimate = with_pilot(estimate, rounds, traced.f)
    if isinstance(base, Box):
        # Over an empty domain, 0 is the exact answer.
        empty = base.orientation() == 0
        estimate = estimate.replace(status=jnp.where(empty, np.int32(Status.OK), estimate.status))
    return estimate
