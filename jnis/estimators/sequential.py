"""Sequential importance sampling for state-space models (Tanadkithirun, chapter 5)."""

import functools
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, require
from jnis.core.pytree import Static
from jnis.core.types import (
    DistributionLike,
    Key,
    PyTree,
    UserFunction,
)
from jnis.core.weights import effective_size
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.engine.derived import resampled
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, SharedOptions, parse_options, require_budget
from jnis.engine.plan import make_plan
from jnis.engine.stage import Stage, measure
from jnis.engine.sums import Batch
from jnis.functions.integrand import Integrand
from jnis.functions.labels import with_args
from jnis.points.bits import inside, key_from
from jnis.points.designs import Stratified


class _Model(NamedTuple):
    initial: Distribution
    initial_proposal: Distribution
    transition: UserFunction
    proposal: UserFunction | None
    log_likelihood: UserFunction
    observations: Array


@estimator(("control",))
def sequential_importance_sample(
    f: UserFunction,
    initial: DistributionLike,
    transition: UserFunction,
    log_likelihood: UserFunction,
    observations: PyTree,
    *,
    key: Key,
    proposal: UserFunction | None = None,
    initial_proposal: DistributionLike | None = None,
    self_normalize: bool = True,
    resample: bool | float = False,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """The mean of `f(path)` given the observations, and their log evidence.

    Each of the functions also gets `*args`. `n` counts paths.

    Args:
        f: a function of one path, of shape `(T, d)`.
        initial: the distribution of the first state.
        transition: `transition(previous)` gives the distribution of the next state.
        log_likelihood: `log_likelihood(state, observation)`.
        observations: one for each of the T times, along the first axis.
        key: a JAX key or an int.
        proposal: `proposal(previous, observation)` gives the distribution to draw the next state
            from; by default the transition. It must be positive wherever that is.
        initial_proposal: the same for the first state.
        self_normalize: if False, the unbiased estimate of `E[f(path) likelihood(path)]`.
        resample: resample when the effective sample size falls below this share; True is 0.5.
            Each chunk is then a particle filter of its own, weighted by its evidence.
    """
    initial = as_distribution(initial, "initial")
    first = initial if initial_proposal is None else initial_proposal
    observations = as_real(observations, "observations")
    if not observations.ndim or not len(observations):
        raise ValueError("`observations` must have one or more entries along its first axis.")
    threshold = as_real(0.5 if resample is True else resample, "resample")
    require(lambda t: 0 <= t <= 1, "`resample` must be a bool or a share from 0 to 1.", threshold)
    first = as_distribution(first, "initial_proposal", initial.dim)
    model = _Model(initial, first, transition, proposal, log_likelihood, observations)
    settings = parse_options(key, options, without=("control",))
    threshold = None if resample is False else threshold
    return run(_sample, initial, f, model, Static(bool(self_normalize)), threshold, settings)


def _sample(
    f: UserFunction, model: _Model, normalize: bool, threshold: Array | None, options: Options
) -> Estimate:
    times, dim = len(model.observations), model.initial.dim
    integrand = Integrand(lambda x, *a: f(x.reshape(times, dim), *a), options.args, times * dim)

    def call(function: UserFunction, *first: PyTree) -> PyTree:
        return with_args(functools.partial(function, *first), options.args)

    def move(
        prior: Distribution, proposal: Distribution, y: Array, u: Array
    ) -> tuple[Array, Array]:
        x, log_proposal = proposal._held()._draw(u)
        log_likelihood = jnp.asarray(call(model.log_likelihood, x, y))
        if log_likelihood.size != 1:
            raise ValueError(
                f"`log_likelihood` must return one number, got shape {log_likelihood.shape}."
            )
        return x, prior._log_prob(x) - log_proposal + log_likelihood.reshape(())

    def extend(previous: Array, y: Array, u: Array) -> tuple[Array, Array]:
        prior = as_distribution(call(model.transition, previous), "transition(previous)", dim)
        drawn = prior if model.proposal is None else call(model.proposal, previous, y)
        return move(prior, as_distribution(drawn, "proposal(previous, observation)", dim), y, u)

    def step(state: tuple[Array, Array], inputs: PyTree) -> tuple[PyTree, PyTree]:
        (x, log_weights), (y, u, key) = state, inputs
        parents = jnp.arange(len(x), dtype=np.int32)
        if threshold is not None:
            parents, log_weights = _resample(key, log_weights, threshold)
            if isinstance(options.design, Stratified):
                # A stratum belongs to a path's place in the chunk, which resampling changes.
                u = inside((u + jax.random.uniform(jax.random.fold_in(key, 1), (dim,))) % 1)
        x, gain = jax.vmap(extend, (0, None, 0))(x[parents], y, u)
        return (x, log_weights + gain), (x, parents)

    def kernel(u: Array) -> Batch:
        keys = jax.random.split(key_from(options.key, u), times - 1)
        u = u.reshape(len(u), times, dim).swapaxes(0, 1)
        start = jax.vmap(
            lambda u: move(model.initial, model.initial_proposal, model.observations[0], u)
        )(u[0])
        (_, log_weights), (states, parents) = lax.scan(
            step, start, (model.observations[1:], u[1:], keys)
        )
        last = jnp.arange(len(log_weights), dtype=np.int32)
        first, later = lax.scan(
            lambda i, t: (t[1][i], t[0][i]), last, (states, parents), reverse=True
        )
        paths = (
            jnp.concatenate([start[0][first][None], later]).swapaxes(0, 1).reshape(len(last), -1)
        )
        return Batch(paths, log_weights, integrand(paths))

    require_budget(options.n, 16)
    plan = make_plan(options, options.n, min(times * dim, 256) + integrand.layout.width, 16)
    stage = Stage(
        kernel, times * dim, integrand.layout, None, normalize, stratified=threshold is not None
    )
    return measure(stage, plan, options)


def _resample(key: Array, log_weights: Array, threshold: Array) -> tuple[Array, Array]:
    """Parents, and log weights with the same total."""
    count, known = len(log_weights), lax.stop_gradient(log_weights)
    due = effective_size(jnp.exp(known - known.max())) < threshold * count
    due &= jnp.isfinite(known.max())
    parents = jnp.where(due, resampled(key, known, count), jnp.arange(count)).astype(np.int32)
    # The difference is 0, and carries the gradient of the parent's chance of being picked.
    evened = jax.nn.logsumexp(known) - np.log(count).item() + (log_weights - known)[parents]
    return parents, jnp.where(due, evened, log_weights)
