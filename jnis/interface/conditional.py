"""A mean, given that an event has happened."""

import functools
from typing import Any

from jax import Array

from jnis.core.compiling import compiled
from jnis.core.types import DistributionLike, UserFunction
from jnis.distributions.base import Distribution
from jnis.engine import ranks
from jnis.engine.derived import of_statistic
from jnis.engine.entry import entered
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options
from jnis.functions.integrand import Layout
from jnis.interface.sampled import concluded, further_function, sampled
from jnis.interface.table import method_for_event
from jnis.rare.event import Event, check_margins


@compiled
def _statistic(layout: Layout, columns: Array, run: Estimate) -> Estimate:
    samples: Any = run.samples
    sample = ranks.Sample(samples.values, samples.weights, run._places)  # type: ignore[arg-type]
    return of_statistic(run, ranks.given(sample, columns), layout.restore)


def conditional_mean(
    f: UserFunction,
    g: UserFunction,
    base: Distribution,
    proposal: DistributionLike | None,
    resume: Estimate | None,
    options: Options,
) -> Estimate:
    """`E[f | g <= 0]`, from the failing points of the event's own run."""
    if options.control is not None:
        raise ValueError("`control` does not go with `given`; leave one out.")
    with entered(base, resume):
        event = Event.of(g, None, base, options.args, "given")
        check_margins(event, "given")
        further: Any = further_function(f, event, options, "f")
        method = method_for_event(event, options, lines=False)
        source = sampled(method, event, further, proposal, resume, options)
    return concluded(functools.partial(_statistic, further.layout, source.columns), source, options)
