"""Look for mass that a proposal can never reach."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.distributions.base import Distribution
from jnis.distributions.partition import Partition
from jnis.engine.estimate import Estimate
from jnis.engine.status import Status
from jnis.estimators.target import Problem
from jnis.points import designs
from jnis.points.sets import generate

_STRETCHES = np.array([1.1, 1.5, 3.0, 10.0])


def probe_count(problem: Problem, proposal: Distribution, n: int) -> int:
    """Evaluations to set aside for the search: none if the families show that nothing is missed."""
    if problem.distribution is None and isinstance(proposal, Partition):
        return 0  # its bounds were given as the log density's domain
    return 0 if proposal._covers(problem.distribution) else 8 * min(32, n // 256)


def _probes(problem: Problem, proposal: Distribution, key: Array, count: int) -> tuple[Array, ...]:
    """Points, log weights, and which of five separate estimates of the missed mass each is in.

    Four come from the proposal stretched along one axis, and one from the target if it can draw.
    """
    u = generate(designs.Random(), key, count, problem.dim + 1)
    x, log_density = proposal._draw(u[:, 1:])
    group = np.arange(count) % (4 if problem.distribution is None else 8)
    stretch = _STRETCHES[group % 4].astype(x.dtype)
    along = jnp.floor(u[:, :1] * problem.dim) == np.arange(problem.dim)
    middle = proposal._transform(jnp.full(problem.dim, 0.5, x.dtype))
    x = jnp.where(along, middle + (x - middle) * stretch[:, None], x)
    log_density -= np.log(stretch * problem.dim)
    if problem.distribution is not None:
        drawn, log_drawn = problem.distribution._draw(u[:, 1:])
        x = jnp.where(group[:, None] < 4, x, drawn)
        log_density = jnp.where(group < 4, log_density, log_drawn)
    group = np.minimum(group, 4)
    log_density += np.log(np.bincount(group)[group]).astype(x.dtype)
    return x, problem.log_density(x) - log_density, jnp.asarray(group)


def check_support(
    estimate: Estimate,
    problem: Problem,
    proposal: Distribution,
    key: Array,
    count: int,
    part: Callable[[Array], Array] | None = None,
) -> Estimate:
    """Spend `count` evaluations outside `proposal`. A small miss widens the error bar.

    `part` stands in for `f` when the proposal answers for only a part of it.
    """
    if not count:
        return estimate
    f, known = problem.f, lax.stop_gradient(estimate)
    x, log_weights, group = lax.stop_gradient(
        _probes(problem, proposal, jax.random.fold_in(key, 1), count)
    )
    missed = (proposal._log_prob(x) == -jnp.inf) & jnp.isfinite(log_weights)
    if problem.distribution is None:
        # The log density of a positive variable is seldom guarded below 0.
        missed &= ~((x < 0) & (proposal._support()[0] == 0)).any(1)
    # `f` need not be defined where the target is 0.
    safe = lax.stop_gradient(proposal._transform(jnp.full(problem.dim, 0.4, x.dtype)))
    values, value = (
        lax.stop_gradient((part or f)(jnp.where(missed[:, None], x, safe))),
        f.layout.flatten(known.value),
    )
    if known.log_evidence is not None:
        values, log_weights = values - value[:, None], log_weights - known.log_evidence
    terms = jnp.where(missed & jnp.isfinite(values), jnp.abs(values) * jnp.exp(log_weights), 0)
    lost = jnp.where(group == np.arange(5)[:, None], terms[:, None], 0).sum(-1).max(-1)
    estimate = estimate.widened("unseen", f.layout.restore(lost, True), problem.tolerance)
    visible = lost > jnp.maximum(
        1e-3 * jnp.abs(value),
        jnp.tile(f.layout.flatten(known.stderr)[: f.layout.size], 1 + f.layout.is_complex),
    )
    return estimate.replace(n_evals=estimate.n_evals + count).flagged(
        visible, Status.MISSED_SUPPORT
    )
