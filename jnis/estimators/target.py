"""Targets: a distribution, or a log density with no sampler."""

from typing import Any

from jax import Array, lax

from jnis.core.numerics import settle
from jnis.core.types import Target, UserFunction
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.ends import stuck_shares
from jnis.distributions.foreign import is_distribution
from jnis.engine.options import Options
from jnis.engine.sums import Batch
from jnis.functions.integrand import Integrand, Scalar


def as_target(target: Target, dim: int) -> Distribution | UserFunction:
    """A distribution with `dim` axes, or a log-density function of one point."""
    if callable(target) and not is_distribution(target):
        return target
    return as_distribution(target, "target", dim)


class Problem:
    """An integrand and its target, traced for points of `dim` axes."""

    def __init__(self, f: UserFunction, target: Any, dim: int, options: Options) -> None:
        self.dim, self.tolerance = dim, options.tolerance
        self.f = Integrand(f, options.args, dim).replace(chunk_size=options.chunk_size)
        self.distribution = target if isinstance(target, Distribution) else None
        self.log_density = (
            target._log_prob if self.distribution else Scalar(target, (), dim, "target")
        )

    @property
    def width(self) -> int:
        """How many numbers a point takes."""
        return self.dim + self.f.layout.width

    def weigh(self, x: Array, log_proposal: Array) -> Batch:
        """Evaluate `f` and the weights at points drawn with log density `log_proposal`."""
        x = settle(x)
        return Batch(x, self.log_density(x) - log_proposal, self.f(x))

    def draw(self, proposal: Distribution, u: Array) -> Batch:
        """Draw from `proposal`, which gradients treat as fixed, and weigh."""
        held = proposal._held()
        batch = self.weigh(*held._draw(u))
        if not proposal._has("piles_up"):
            return batch

        def terms(x: Array) -> tuple[Array, Array]:
            return self.f(x), self.log_density(x) - held._log_prob(x)

        return batch._replace(blurred=stuck_shares(proposal, batch.points, terms))

    def draw_pilot(self, trial: Distribution, u: Array) -> Batch:
        """Like `draw`, with no gradient at all."""
        return lax.stop_gradient(self.weigh(*lax.stop_gradient(trial)._draw(u)))
