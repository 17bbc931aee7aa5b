"""Simulate busy periods, many side by side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.binning import binned
from jnis.core.compiling import on_cpu
from jnis.core.numerics import fold, settle
from jnis.points.bits import mix, to_uniform
from jnis.queueing.clocks import Clock

_LANES = 512


class _Lanes(NamedTuple):
    """Each lane runs its periods one after another, so that few lanes wait for a long period."""

    period: Array
    jobs: Array  # in the system; 0 before a period's first job
    arrival: Array  # time until the next
    departures: Array  # (servers, lanes): time until each, infinite if idle
    log_weight: Array


def simulate(
    key: Array,
    clocks: tuple[Clock, Clock],
    level: Array,
    servers: int,
    count: int,
    max_events: Array,
    weights: Array | None = None,
    refinement: int = 1,
) -> tuple[Array, Array, Array]:
    """Run `count` busy periods.

    Returns each one's outcome (1 for overflow, 0 for none, NaN if it was cut short) and log
    likelihood ratio. The third result, `(2, states, knots)`, counts the draws by their periods'
    `weights`, which come from an earlier run with the same key. It has `refinement` times as many
    knots as the clocks.
    """
    most = _LANES if on_cpu() else 64 * _LANES
    lanes = min(count, most)
    lane, (states, knots) = jnp.arange(lanes, dtype=np.int32), clocks[0].heights.shape

    def event(
        carry: tuple[Array, _Lanes, Array, Array, Array],
    ) -> tuple[Array, _Lanes, Array, Array, Array]:
        number, now, outcomes, log_weights, counts = carry
        words = jax.random.bits(jax.random.fold_in(key, number), (2, lanes), np.uint32)
        u = settle(to_uniform(words, mix(words)))
        slot = now.period * lanes + lane
        soonest = -fold(jnp.maximum, -now.departures)
        # At a tie the departure goes first.
        arrives = (now.jobs == 0) | (now.arrival < soonest)
        elapsed = jnp.where(now.jobs == 0, 0, jnp.minimum(now.arrival, soonest))
        jobs = settle(now.jobs + jnp.where(arrives, 1, -1).astype(np.int32))
        over = (jobs == 0) | (jobs >= level)
        going = ~over & (slot < count)
        serves = jnp.where(arrives, jobs <= servers, jobs >= servers)
        used = jnp.stack([arrives & going, serves & going])
        state = jnp.clip(jobs - 1, 0, states - 1)
        (gap, gap_ratio, gap_at), (work, work_ratio, work_at) = (
            clock.draw(own, state) for clock, own in zip(clocks, u, strict=True)
        )
        server = (
            jnp.argmin(jnp.where(arrives, -now.departures, now.departures), 0) if servers > 1 else 0
        )
        changed = (np.arange(servers)[:, None] == server) & (serves | ~arrives)
        departures = jnp.where(changed, jnp.where(serves, work, jnp.inf), now.departures - elapsed)
        log_weight = (
            now.log_weight + jnp.where(used[0], gap_ratio, 0) + jnp.where(used[1], work_ratio, 0)
        )

        done = jnp.where(over, slot, count)
        outcomes = outcomes.at[done].set(jobs >= level, mode="drop")
        log_weights = log_weights.at[done].set(log_weight, mode="drop")
        if weights is not None:
            mass = jnp.where(used, weights[jnp.minimum(slot, count - 1)], 0)
            at = refinement * jnp.stack([gap_at, work_at + states * knots])
            at = at.clip(0, len(counts) - 1.01)
            node = at.astype(np.int32)
            shares = mass * jnp.stack([node + 1 - at, at - node])
            counts += binned(jnp.stack([node, node + 1]), shares, len(counts))
        after = _Lanes(
            now.period + (over & (slot < count)),
            jnp.where(going, jobs, 0),
            jnp.where(arrives, gap, now.arrival - elapsed),
            jnp.where(going, departures, jnp.inf),
            jnp.where(going, log_weight, 0),
        )
        return number + 1, after, outcomes, log_weights, counts

    def unfinished(carry: tuple[Array, _Lanes, Array, Array, Array]) -> Array:
        # A lane may spend on its long periods what it saves on its short ones.
        allowed = carry[0] < max_events * (1.0 + carry[1].period / 8)
        return ((carry[1].period * lanes + lane < count) & allowed).any()

    zeros, none = jnp.zeros(lanes), jnp.zeros(lanes, np.int32)
    idle = _Lanes(none, none, zeros, jnp.full((servers, lanes), jnp.inf, zeros.dtype), zeros)
    start = (
        jnp.int32(0),
        idle,
        jnp.full(count, jnp.nan, zeros.dtype),
        jnp.zeros(count),
        jnp.zeros(2 * states * knots * refinement),
    )
    _, _, outcomes, log_weights, counts = lax.while_loop(unfinished, event, start)
    return outcomes, log_weights, counts.reshape(2, states, -1)
