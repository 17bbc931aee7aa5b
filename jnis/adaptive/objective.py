"""What is being estimated, as a function of normal scores."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jnis.compiling import compiled
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.engine.host import spent_on_probes
from jnis.engine.integrand import Integrand, Layout, Scalar
from jnis.engine.options import Options
from jnis.engine.sums import Batch
from jnis.estimators.target import Problem
from jnis.numerics import log_standard_normal, normal_tails, settle
from jnis.pytree import Node
from jnis.weights import centre, effective_size, joint_log_weights


class Objective(Node, static=("differentiable",)):
    """The mean of `f` under `base` and any likelihood, or its integral if `base` is a `Box`."""

    f: Any
    log_likelihood: Any
    base: Distribution
    args: Any
    differentiable: bool  # whether a gradient could reach the parameters of `base`

    @property
    def self_normalized(self) -> bool:
        """Whether there is a likelihood."""
        return self.log_likelihood is not None

    def trace(self) -> "Traced":
        """Trace the user's functions."""
        return Traced(self, Integrand(self.f, self.args, self.base.dim))


class Traced:
    """An objective ready to evaluate."""

    def __init__(self, objective: Objective, f: Integrand) -> None:
        self.objective, dim = objective, objective.base.dim
        self.f = f
        self.log_likelihood = None
        if objective.self_normalized:
            self.log_likelihood = Scalar(
                objective.log_likelihood, objective.args, dim, "log_likelihood"
            )

    def locate(self, z: Array, log_proposal: Array) -> tuple[Array, Array]:
        """The points `(m, d)` at normal scores `(d, m)`, and their log weights."""
        base, held = self.objective.base, self.objective.base._held()
        log_weights = log_standard_normal(z) - log_proposal
        x = settle(held._from_normal(z.T))
        if isinstance(base, Box):
            log_weights += base.log_stretch(*normal_tails(z.T)).sum(-1)
        elif self.objective.differentiable:
            # This is 0, and its gradient is the score. The points stay where they are, so the
            # gradient is right even where `f` jumps.
            score = base._log_prob(x) - held._log_prob(x)
            log_weights += jnp.where(jnp.isnan(score), 0, score)
        return x, log_weights

    def weigh(self, z: Array, log_proposal: Array) -> Batch:
        """Evaluate the user's functions."""
        base = self.objective.base
        x, log_weights = self.locate(z, log_proposal)
        values = self.f(x)
        if self.log_likelihood is not None:
            log_weights += self.log_likelihood(x)
        elif isinstance(base, Box):
            sign = base.orientation()
            values = sign * jnp.where((sign == 0) & ~jnp.isfinite(values), 0, values)
        return Batch(x, log_weights, values, blurred=lax.stop_gradient(base)._blurred(z.T))

    def as_problem(self, options: Options) -> Problem:
        """The same objective for a proposal in the user's coordinates."""
        base = self.objective.base
        box = isinstance(base, Box)

        def log_target(x: Array) -> Array:
            log_prior = base._log_prob(x)
            log_prior = jnp.where(box & (log_prior > -jnp.inf), 0, log_prior)
            if self.log_likelihood is None:
                return log_prior
            return jnp.where(
                log_prior > -jnp.inf, log_prior + self.log_likelihood(x[None])[0], -jnp.inf
            )

        def signed(x: Array, *args: Any) -> Any:
            sign = base.orientation() if isinstance(base, Box) else 1.0
            return self.f.layout.restore(sign * self.f(x[None])[:, 0])

        plain = not box and self.log_likelihood is None
        return Problem(signed, base if plain else log_target, base.dim, options)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Facts:
    """What tracing the user's functions shows."""

    layout: Layout
    captures: bool  # whether they close over traced values
    probes: int


@compiled
def describe(objective: Objective) -> Facts:
    """Trace the objective without evaluating it."""
    traced = objective.trace()
    captures = traced.f.captured or (traced.log_likelihood and traced.log_likelihood.captured)
    return Facts(traced.f.layout, bool(captures), spent_on_probes())


@compiled
def weigh(objective: Objective, z: Array, log_proposal: Array) -> Batch:
    """Evaluate the objective. This is all that compiles again for a new integrand."""
    return objective.trace().weigh(z, log_proposal)


def guide(values: Array, log_weights: Array, self_normalized: bool) -> Array:
    """The log weights of the density that the proposal should approach.

    For a posterior that is `p`, widened where `f` is far from its mean.
    """
    if self_normalized:
        mean, weights = centre(values, log_weights)
        gaps = jnp.abs(values - mean[:, None])
        gaps /= jnp.maximum((gaps * weights).mean(1, keepdims=True), jnp.finfo(gaps.dtype).tiny)
        spread = 0.5 * jnp.log1p(0.3 * (jnp.minimum(gaps, 1e9) ** 2).mean(0))
        return log_weights + jnp.where(effective_size(weights) > 50, spread, 0)
    return joint_log_weights(values, log_weights)
