"""The probability that a busy period overflows (Neddermeyer, section 6)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_count, as_real, is_traced, require
from jnis.core.pytree import Static
from jnis.core.types import Count, DistributionLike, Key
from jnis.core.weights import effective_size, joint_log_weights, tempered
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate, at_most_one
from jnis.engine.options import Options, parse_options, require_budget
from jnis.engine.pilot import review, usable, with_pilot
from jnis.engine.plan import make_plan
from jnis.engine.stage import Stage, measure
from jnis.engine.status import Status
from jnis.engine.sums import Batch
from jnis.functions.integrand import SCALAR
from jnis.functions.refusal import zero_unless_differentiated
from jnis.points.bits import key_from
from jnis.points.designs import Random
from jnis.queueing.clocks import Clock, time_table
from jnis.queueing.periods import simulate
from jnis.queueing.score import log_density_table, path_score

# Which of the interarrival and service times each method biases.
METHODS = {"nonparametric": (True, True), "interarrival": (True, False), "crude": (False, False)}
MAX_SERVERS = 256
_ROUNDS = 9
_NEGATIVE_SHARE = 0.05
_REFUSAL = (
    "`overflow_probability` has no gradient in `level`, in a parameter that moves a support, or in "
    "a distribution class of your own. Take a finite difference with one key."
)


@estimator(("args", "points", "control", "keep_samples"))
def overflow_probability(
    interarrival: DistributionLike,
    service: DistributionLike,
    level: Count,
    *,
    servers: int = 1,
    key: Key,
    n: int = 2**17,
    method: str = "nonparametric",
    max_events: int | None = None,
    **options: Any,
) -> Estimate:
    """The probability that the number in the system, starting from 1, reaches `level` before 0.

    Args:
        interarrival, service: one-dimensional distributions of times. A time below 0, such as
            from a polygon fitted without bounds, counts as 0; more than 5% of them is an error.
        level: K, which counts the jobs in service. A new value compiles nothing.
        servers: how many serve the one queue, first come first served.
        key: a JAX key or an int.
        n: busy periods, the pilot's included.
        method: `"nonparametric"` learns proposals for both times, `"interarrival"` for those
            alone, and `"crude"` for neither.
        max_events: the events that a period may take before the result is flagged as cut short;
            by default `20,000 + 50 K²`.
    """
    times = as_distribution(interarrival, "interarrival", 1), as_distribution(service, "service", 1)
    for name, distribution in zip(("interarrival", "service"), times, strict=True):
        low = distribution.transform(np.array([_NEGATIVE_SHARE]))
        require(lambda t: t >= 0, f"`{name}` gives negative times; truncate it at 0.", low)
    level = as_real(level if is_traced(level) else as_count(level, "level"), "level")
    if as_count(servers, "servers") > MAX_SERVERS:
        raise ValueError(f"`servers` is limited to {MAX_SERVERS}, got {servers}.")
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {', '.join(METHODS)}; got {method!r}.")
    limit = (
        20_000 + 50 * level**2
        if max_events is None
        else as_real(as_count(max_events, "max_events"), "")
    )
    settings = parse_options(key, options | {"n": n}, ("args", "points", "control", "keep_samples"))
    return run(_estimate, times[0], times, level, limit, Static((int(servers), method)), settings)


def _estimate(
    times: tuple[Distribution, Distribution],
    level: Array,
    limit: Array,
    switches: Any,
    options: Options,
) -> Estimate:
    (servers, method), n = switches, options.n
    require_budget(n, 100, " busy periods")
    refusal = zero_unless_differentiated(([time._held() for time in times], level), _REFUSAL)
    # Finer polygons follow the times better, but need more periods to fit.
    states, knots = min(servers + 3, 12), 153 if n >= 400_000 else 77 if n >= 20_000 else 39
    tables = jnp.stack([log_density_table(time, knots) for time in times])
    times, level, limit = lax.stop_gradient((times, level, limit))
    arrivals, services = (
        Clock.start(time_table(time), states, knots, biased)
        for time, biased in zip(times, METHODS[method], strict=True)
    )
    clocks, size, history = (arrivals, services), min(max(n // 80, min(n // 20, 2000)), 2**15), None
    pilot_key, key = jax.random.split(options.key)

    def periods(key: Array, clocks: Any, level: Array, count: int) -> Batch:
        outcomes, log_weights, _ = simulate(key, clocks, level, servers, count, limit)
        return Batch(jnp.zeros((count, 0)), log_weights, outcomes[None])

    def improve(clocks: Any, number: Array) -> tuple[Any, Any]:
        # The cross-entropy method, on levels that rise to the one wanted.
        rung = jnp.minimum(jnp.ceil(level ** ((number + 1) / (_ROUNDS - 3))), level)
        key = jax.random.fold_in(pilot_key, number)
        batch = periods(key, clocks, rung, size)
        weights, _ = tempered(joint_log_weights(*usable(batch)), min(size / 20, 100))
        _, _, counts = simulate(key, clocks, rung, servers, size, limit, weights)
        ess, floor = effective_size(weights), jnp.minimum(0.03 / rung, 0.003)
        refitted = tuple(c.refit(own, ess, floor) for c, own in zip(clocks, counts, strict=True))
        return refitted, review(batch, False)

    def kernel(u: Array) -> Batch:
        own = key_from(key, u)
        batch = periods(own, clocks, level, len(u))
        score = path_score(servers, tables, batch, own, clocks, level, limit)
        return batch._replace(log_weights=batch.log_weights + score)

    if method != "crude":
        clocks, history = lax.scan(improve, clocks, jnp.arange(_ROUNDS))
        n -= _ROUNDS * size
    options = options.replace(key=key, design=Random(), chunk_size=options.chunk_size or 2**15)
    stage = Stage(kernel, 1, SCALAR, None, point_dim=0)
    estimate = measure(stage, make_plan(options, n, 1, 4), options)
    if history is not None:
        estimate = with_pilot(estimate, (history,), SCALAR)
    cut = estimate.faults.number > 0
    status = jnp.where(cut, Status.CUT_SHORT.value, estimate.status).astype(np.int32)
    value = at_most_one(estimate.value) + refusal
    return estimate.replace(value=value, status=status)
