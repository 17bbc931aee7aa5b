"""The probability of an event, however rare."""

from typing import Unpack

from jnis.automatic.run import unless_worse
from jnis.core.types import (
    DistributionLike,
    Key,
    UserFunction,
)
from jnis.distributions.adapters import as_distribution
from jnis.engine.entry import entered, estimator
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import Options, SharedOptions, parse_options
from jnis.interface.stages import in_stages, sampling
from jnis.interface.table import method_for_event
from jnis.rare.event import Event, check_margins
from jnis.rare.surrogate import method as surrogate


@estimator()
def probability(
    g: UserFunction,
    distribution: DistributionLike,
    *,
    key: Key,
    proposal: DistributionLike | None = None,
    method: str = "auto",
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """`P(g(X) <= 0)` for X from `distribution`.

    Args:
        g: `g(x, *args)` for one point: a margin, such as capacity less demand. It may return
            several, for members in series: the event is then that any is at most 0. It does best
            when it falls smoothly towards the event, but may be stepped or binary.
        distribution: of the inputs.
        key: a JAX key or an int.
        proposal: an earlier `Estimate.proposal`, to skip the pilot.
        method: `"auto"`, or `"surrogate"` to learn a Gaussian process from up to 512 calls and
            integrate that. `"auto"` does so for `n` from 32 to 512, in up to 20 dimensions.
        resume: an earlier result of this problem, whose run goes on. `n` counts its calls too.

    Returns:
        An `Estimate` with `reliability_index`, and unless `proposal` is given with `design_point`
        and `importance_factors`. `summary()` prints them. `value` and the index have gradients.
    """
    settings = parse_options(key, options)
    if not isinstance(method, str) or method not in ("auto", "surrogate"):
        raise ValueError(
            f'`method` must be "auto" or "surrogate" for `probability`, got {method!r}. The '
            "product has no search, and so cannot find a rare event."
        )
    if method == "surrogate" and proposal is not None:
        raise ValueError('`method="surrogate"` chooses its own points; leave out `proposal`.')
    base = as_distribution(distribution, "distribution", atoms=True)
    with entered(base, resume):
        event = Event.of(g, None, base, settings.args, "g")
        check_margins(event, "g")

        def stage(first: Estimate | None, options: Options) -> Estimate:
            if method == "surrogate" or (
                proposal is None and surrogate.suits(event, first, options)
            ):
                return surrogate.solve(event, first, options)
            found = sampling(method_for_event(event, options), event, proposal)(first, options)
            return unless_worse(found, first, "surrogate")

        estimate = in_stages(stage, event, resume, settings)
    return announce(estimate.as_probability())
