"""What pilot rounds have in common: their weights, and their place in the `Estimate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.compiling import step
from jnis.core.weights import centre, effective_size, joint_weights, relative_terms
from jnis.engine.estimate import Estimate, History
from jnis.engine.status import Status
from jnis.engine.sums import Batch, Faults, faulty, find_faults
from jnis.functions.integrand import Layout


class Round(NamedTuple):
    """A pilot round's own rough estimate. Its error is that of independent points."""

    n_evals: Array
    value: Array  # (k,)
    stderr: Array  # (k,)
    ess: Array
    faults: Faults
    spoiled: Array  # whether any of the faults was not excused


def usable(batch: Batch) -> tuple[Array, Array]:
    """Values and log weights to learn from: no gradient, and no weight at faulty points."""
    values, log_weights = lax.stop_gradient((batch.values, batch.log_weights))
    good = jnp.isfinite(values).all(0) & jnp.isfinite(log_weights)
    return jnp.where(good, values, 0), jnp.where(good, log_weights, -jnp.inf)


def error_terms(values: Array, log_weights: Array, self_normalized: bool) -> tuple[Array, Array]:
    """The `relative_terms` whose scatter is the estimate's."""
    if not self_normalized:
        return relative_terms(values, log_weights)
    mean, weights = centre(values, log_weights)
    return relative_terms(values - mean[:, None], jnp.log(weights))


def review(batch: Batch, self_normalized: bool) -> Round:
    """The rough estimate that one batch gives."""
    values, log_weights = usable(batch)
    count = len(log_weights)
    terms, log_unit = error_terms(values, log_weights, self_normalized)
    if self_normalized:
        value, weights = centre(values, log_weights)
    else:
        value, weights = terms.mean(-1) * jnp.exp(log_unit), joint_weights(terms)
    stderr = terms.std(-1) * jnp.exp(log_unit) / count**0.5
    spoiled = faulty(batch).any()
    ess = effective_size(weights)
    return Round(jnp.int32(count), value, stderr, ess, find_faults(batch), spoiled)


@step()
def with_pilot(estimate: Estimate, stacks: tuple[Round, ...], layout: Layout) -> Estimate:
    """`estimate` with the cost, history and faults of the stacks of rounds before it."""
    rounds = jax.tree.map(lambda *parts: jnp.concatenate(parts), *stacks)
    earlier = History(
        rounds.n_evals,
        layout.restore(rounds.value),
        layout.restore(rounds.stderr, is_error=True),
        rounds.ess,
    )
    faults, faulty = rounds.faults.pooled(), rounds.spoiled.any()
    # The final stage may avoid the faulty region, and that would turn its NaN into 0.
    poison = jnp.where(faulty, jnp.nan, 0)
    return estimate.replace(
        value=jax.tree.map(lambda value: value + poison, estimate.value),
        n_evals=estimate.n_evals + rounds.n_evals.sum(dtype=np.int32),
        history=jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, estimate.history),
        faults=faults.merge(estimate.faults),
    ).flagged(faulty, Status.NONFINITE)
