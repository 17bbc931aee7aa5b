"""What is being estimated, as a function of scores."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.arrays import xp
from jnis.compiling import compiled
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.distributions.ends import stuck_shares
from jnis.distributions.region import Region
from jnis.engine.host import calls_host, spent_on_probes
from jnis.engine.integrand import Integrand, Layout, Scalar
from jnis.engine.options import Options
from jnis.estimators.target import Problem
from jnis.inputs import is_traced, real_dtype
from jnis.numerics import log_standard_normal, log_sum_exp, settle
from jnis.pytree import Node, freeze

_PENALTY = -1e9  # random points that tie below this log likelihood lie on a wall, not a slope


class Sight(NamedTuple):
    """The objective, the integral over z of `values * exp(log_density)`, at points `(d, m)`."""

    x: Array  # (d, m), in the user's coordinates
    log_density: Array
    values: Array  # (k, m)
    blurred: Array  # the share of each term that is in doubt, because rounding has moved x
    quiet: Array  # where the domain is known to hold no mass
    penalized: Array  # where a huge, constant log likelihood stands for -inf
    margins: Array | None = None  # (members, m), of an event


class Objective(Node, static=("differentiable",)):
    """The mean of `f` under `base` and any likelihood, or its integral if `base` is a `Box`."""

    f: Any
    log_likelihood: Any
    base: Distribution
    args: Any
    differentiable: bool  # whether a gradient could reach the parameters of `base`
    continuous: ClassVar[bool] = True  # whether the values of `f` count, and not just their signs

    @classmethod
    def of(cls, f: Any, log_likelihood: Any, base: Distribution, options: Options) -> Self:
        """From what the user gave."""
        return cls(freeze(f), freeze(log_likelihood), base, options.args, is_traced(base))

    @property
    def self_normalized(self) -> bool:
        """Whether there is a likelihood."""
        return self.log_likelihood is not None

    def functions(self) -> tuple[Integrand, Scalar | None]:
        """The user's functions, traced."""
        f = Integrand(self.f, self.args, self.base.dim)
        if not self.self_normalized:
            return f, None
        return f, Scalar(self.log_likelihood, self.args, self.base.dim, "log_likelihood")

    def captured(self) -> list[Array]:
        """The traced values that they close over."""
        functions = [
            *self.functions(),
            *(self.base.limit_functions() if isinstance(self.base, Region) else ()),
        ]
        return [value for f in functions for value in getattr(f, "captured", ())]

    def points(self, z: Array) -> tuple[Array, Any]:
        """A distribution's points `(m, d)`, and zeros that have its score as their gradient.

        The points stay where they are, so the gradient is right even where `f` jumps.
        """
        base, held = self.base, self.base._held()
        x = settle(held._from_normal(z.T))
        if not self.differentiable:
            return x, 0.0
        score = base._log_prob(x) - held._log_prob(x)
        return x, jnp.where(jnp.isnan(score), 0, score)

    def sight(self, z: Array, natural: Any = False) -> Sight:
        """Evaluate at scores, or if `natural` at offsets along a box's infinite axes."""
        (f, log_likelihood), base = self.functions(), self.base
        quiet, sign = jnp.zeros(z.shape[1], bool), None
        if isinstance(base, Box):
            x, log_density, sign, quiet = base.place(z.T, natural)
        else:
            x, score = self.points(z)
            log_density = log_standard_normal(z) + score
        values = f(x)
        penalized = jnp.zeros_like(quiet)
        if log_likelihood is not None:
            own = log_likelihood(x)
            lowest = (own < _PENALTY) & (own == jnp.where(own > -jnp.inf, own, 0).min())
            log_density, penalized = log_density + own, lowest & (lowest.sum() > 1)
        elif sign is not None:
            values = sign * jnp.where((sign == 0) & ~jnp.isfinite(values), 0, values)
        blurred = lax.stop_gradient(base)._blurred(lax.stop_gradient(z.T))
        if self.continuous and base._has("piles_up"):
            blurred = jnp.maximum(blurred, stuck_shares(base, x, self._terms))
        return Sight(x.T, log_density, values, blurred, quiet, penalized)

    def _terms(self, x: Array) -> tuple[Array, Array]:
        f, log_likelihood = self.functions()
        return f(x), jnp.zeros(len(x)) if log_likelihood is None else log_likelihood(x)

    def rounding(self, z: Array) -> Array:
        """About how far rounding moves the log likelihood at the scores `z` of one point."""
        log_likelihood = self.functions()[1]
        assert log_likelihood is not None
        return log_likelihood.rounding(self.base._from_normal(z[None])[0])

    def heights(self, sight: Sight, log_units: Array) -> Array:
        """The log density to locate: the posterior, or the size of the outputs in their units."""
        heights = sight.log_density
        if not self.self_normalized:
            sizes = abs(sight.values)
            logs = xp.where(sizes == 0, -np.inf, xp.log(xp.where(sizes == 0, 1, sizes)))
            heights = heights + log_sum_exp(logs - log_units[:, None])
        return xp.where(heights < np.inf, heights, -np.inf)

    def layout(self) -> Layout:
        """Of what is estimated."""
        return self.functions()[0].layout

    def as_problem(self, options: Options) -> Problem:
        """The same objective for a proposal in the user's coordinates."""
        base, (f, log_likelihood) = self.base, self.functions()
        box = base if isinstance(base, Box) else None

        def log_target(x: Array) -> Array:
            log_prior = base._log_prob(x) if box is None else jnp.where(box.holds(x), 0.0, -jnp.inf)
            if log_likelihood is None:
                return log_prior
            return jnp.where(log_prior > -jnp.inf, log_prior + log_likelihood(x[None])[0], -jnp.inf)

        def signed(x: Array, *args: Any) -> Any:
            sign = 1.0 if box is None else box.sign_at(x)
            return f.layout.restore(sign * f(x[None])[:, 0])

        plain = box is None and log_likelihood is None
        return Problem(signed, base if plain else log_target, base.dim, options)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Facts:
    """What tracing the user's functions shows."""

    layout: Layout
    outputs: int  # of `f` itself
    is_boolean: bool
    on_host: bool  # whether they call `from_numpy` functions
    probes: int  # evaluations that are no part of any round
    rounded: bool  # whether one of them is to check a likelihood for rounding


@compiled
def describe(objective: Objective) -> Facts:
    """Trace the objective without evaluating it."""
    f = objective.functions()[0]
    rounded = objective.self_normalized and real_dtype() == np.float32 and not calls_host()
    probes = spent_on_probes() + rounded
    return Facts(objective.layout(), f.layout.width, f.is_boolean, calls_host(), probes, rounded)
