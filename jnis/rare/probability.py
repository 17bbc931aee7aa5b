"""The probability of an event, however rare."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jnis.adaptive import pipeline
from jnis.adaptive.automatic import solve
from jnis.adaptive.objective import Objective
from jnis.adaptive.schedule import make_schedule
from jnis.adaptive.shapes import unadapted
from jnis.compiling import detached, jit, meanwhile
from jnis.distributions.adapters import as_distribution
from jnis.engine.diagnostics import flag
from jnis.engine.estimate import Estimate, announce, at_most_one
from jnis.engine.options import Options
from jnis.engine.pilot import Round
from jnis.engine.status import Status
from jnis.rare import candidates, levels
from jnis.rare.event import Event, margins


def probability(
    g: Callable[..., Any], distribution: Any, *, key: Any, proposal: Any = None, **options: Any
) -> Estimate:
    """`P(g(X) <= 0)` for X from `distribution`.

    Args:
        g: `g(x, *args)` for one point, giving one real number. It does best when it falls steadily
            towards the event, but may be stepped or binary (False counts as 0: the event).
        distribution: of the inputs.
        key: a JAX key or an int.
        proposal: an earlier `Estimate.proposal`, to skip the pilot.
        **options: see docs/api.md.
    """
    base = as_distribution(distribution, "distribution")
    estimate = solve(g, None, base, proposal, key, options, Event, _learn)
    return announce(estimate.replace(value=at_most_one(estimate.value)))


def _learn(event: Objective, options: Options) -> pipeline.Learned:
    dim = event.base.dim
    schedule = make_schedule(options, len(candidates.NAMES), least=128 if dim > 12 else 64)
    if schedule is None:
        return pipeline.Learned(unadapted(), (), None)

    def step(descent: levels.Descent, u: Array, number: Any) -> tuple[levels.Descent, Round]:
        z, log_proposal = levels.draw(descent, u, number)
        # With many axes a step of EM is dear, and the clusters settle in the first rounds.
        steps = np.int32(1) + 2 * ((number < 3) | (dim <= 32)) + 2 * (number == schedule.rounds - 1)
        seen = detached(margins(event, z, log_proposal))
        return levels.learn(
            descent, z, log_proposal, seen, steps, 2 * number >= schedule.rounds - 4
        )

    start = levels.start(dim, schedule.size)
    with meanwhile(candidates.fit_candidates, start):
        descent, rounds = pipeline.explore(step, start, dim, schedule, options)
    choice = candidates.fit_candidates(descent)
    choice, trials = pipeline.try_candidates(event, choice, descent.explorer, schedule, options)
    return pipeline.Learned(choice, (rounds, trials), schedule, _status(descent.level))


@jit
def _status(level: Array) -> Array:
    return flag(level > 0, Status.LEVEL_NOT_REACHED)
