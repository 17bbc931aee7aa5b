"""The probability of an event, however rare."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jnis.arrays import held, on_host, xp
from jnis.automatic.objective import describe
from jnis.automatic.outline import solve
from jnis.compiling import is_concrete
from jnis.distributions.adapters import as_distribution
from jnis.engine.entry import entered, estimator
from jnis.engine.estimate import Estimate, announce, on_device
from jnis.engine.options import parse_options
from jnis.numerics import normal_score
from jnis.rare.event import Event
from jnis.rare.method import EventMethod


@estimator()
def probability(
    g: Callable[..., Any], distribution: Any, *, key: Any, proposal: Any = None, **options: Any
) -> Estimate:
    """`P(g(X) <= 0)` for X from `distribution`.

    Args:
        g: `g(x, *args)` for one point: a margin, such as capacity less demand. It may return
            several, for members in series: the event is then that any is at most 0. It does best
            when it falls smoothly towards the event, but may be stepped or binary.
        distribution: of the inputs.
        key: a JAX key or an int.
        proposal: an earlier `Estimate.proposal`, to skip the pilot.

    Returns:
        An `Estimate` with `reliability_index`, and unless `proposal` is given with `design_point`
        and `importance_factors`. `summary()` prints them. `value` and the index have gradients.
    """
    settings = parse_options(key, options)
    event = Event.of(g, None, as_distribution(distribution, "distribution", atoms=True), settings)
    estimate = solve(EventMethod(), event, proposal, settings)
    with entered(event.base):
        if describe(event).is_boolean:
            warnings.warn(
                "`g` returns a boolean. The event is `g <= 0`, which is where it is False, so this "
                "is the probability that the condition does NOT hold. For `load > capacity`, "
                "return the margin `capacity - load`.",
                stacklevel=3,
            )
    with on_host(is_concrete(estimate.value)):
        value, index = _value_and_index(xp.asarray(estimate.value))
    return announce(estimate.replace(**on_device({"value": value, "reliability_index": index})))


def _value_and_index(value: Array) -> tuple[Array, Array]:
    """The estimate brought into [0, 1] with its gradient unchanged, and `-Φ⁻¹` of it."""
    value = value + held(xp.clip(value, 0, 1) - value)
    index = xp.where(
        value == 0, np.inf, xp.where(value == 1, -np.inf, normal_score(1 - value, value))
    )
    return value, index.astype(value.dtype)
