"""What is being estimated."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core import doubts
from jnis.core.compiling import compiled
from jnis.core.inputs import is_traced
from jnis.core.numerics import log_standard_normal, log_sum_exp
from jnis.core.pytree import Node
from jnis.core.types import PyTree, UserFunction
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box, Flat, Placed
from jnis.distributions.ends import stuck_shares
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options
from jnis.engine.status import Status
from jnis.estimators.target import Problem
from jnis.functions.integrand import Integrand, Layout, Scalar
from jnis.functions.journal import Journal


class Domain(Node, static=("finite", "unbounded", "scored")):
    """Carries scores to the user's coordinates."""

    base: Distribution
    finite: bool  # whether it is a box that is known to be finite
    unbounded: bool  # whether it is a box that is known to have no finite limit
    scored: bool  # whether gradients in its parameters use the score, with the points held still

    def place(self, z: Array) -> Placed:
        """The points at scores `(d, m)`."""
        base = self.base
        if isinstance(base, Flat) and self.unbounded:
            return base.place_unbounded(z)
        if isinstance(base, Box):
            return base.place(z, self.finite)
        still, log_density = base._held() if self.scored else base, log_standard_normal(z)
        x = still._from_normal(z.T)
        if self.scored:
            # Zeros with the score as their gradient, which is right even where `f` jumps.
            log_density += base._score(x)
        never = jnp.zeros(z.shape[1], bool)
        return Placed(x.T, log_density, jnp.ones(()), never, still._blurred(z.T))


@compiled
def _scores(base: Distribution, x: Array) -> Array:
    return base._to_normal(x).T


class Objective(Node):
    """The mean of `f` under a distribution and any likelihood, or its integral over a box."""

    f: Integrand
    log_likelihood: Scalar | None
    domain: Domain
    draws: PyTree = None  # of the posterior, if the user has any: points `(m, d)`
    scalars: np.ndarray | None = (
        None  # `(d,)`: which axes are sites of their own, if the axes have names
    )
    continuous: ClassVar[bool] = True  # whether the values of `f` count, and not just their signs
    kind: ClassVar[str] = "mean"

    @classmethod
    def of(
        cls,
        f: UserFunction,
        log_likelihood: UserFunction | None,
        base: Distribution,
        args: PyTree,
        name: str = "f",
    ) -> Self:
        """Trace what the user gave."""
        f = Integrand(f, args, base.dim, name)
        if log_likelihood is not None:
            log_likelihood = Scalar(log_likelihood, args, base.dim, "log_likelihood")
        if isinstance(base, Box) and is_traced(base):
            doubts.current().points_move = True
        known = isinstance(base, Box) and not is_traced(ends := (base.start, base.end))
        finite = known and bool(np.isfinite(ends).all())
        unbounded = known and bool(np.isinf(ends).all() and np.less(*ends).all())
        return cls(f, log_likelihood, Domain(base, finite, unbounded, is_traced(base)))

    @property
    def base(self) -> Distribution:
        """The distribution, prior or box."""
        return self.domain.base

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.base.dim

    @property
    def layout(self) -> Layout:
        """Of what is estimated."""
        return self.f.layout

    @property
    def self_normalized(self) -> bool:
        """Whether there is a likelihood."""
        return self.log_likelihood is not None

    @property
    def proper(self) -> bool:
        """Whether the scores are those of a distribution or a box, so that plain points serve."""
        return not isinstance(self.base, Flat)

    @property
    def from_cube(self) -> bool:
        """Whether the domain is a map from the unit cube."""
        return isinstance(self.base, Box) and not isinstance(self.base, Flat)

    @property
    def on_host(self) -> bool:
        """Whether a `from_numpy` function is called."""
        return any(own.program.host.called for own in (self.f, self.log_likelihood) if own)

    @property
    def journals(self) -> list[Journal]:
        """Those of its host functions."""
        uses = [own.program.host for own in (self.f, self.log_likelihood) if own]
        return [own.journal for use in uses for own in use.simulators if own.journal is not None]

    def with_nesting_flagged(self, estimate: Estimate) -> Estimate:
        """If one of the functions holds another estimate. See `functions/nesting.py`."""
        nested = any(own.layout.nested for own in (self.f, self.log_likelihood) if own)
        return estimate.flagged(jnp.bool_(True), Status.NESTED) if nested else estimate

    def in_chunks(self, size: int | None) -> Self:
        """The same, whose functions get at most so many points at once."""
        f, own = (a and a.replace(chunk_size=size) for a in (self.f, self.log_likelihood))
        return self.replace(f=f, log_likelihood=own)

    def on(self, base: Distribution) -> Self:
        """The same, with another map from the scores."""
        return self.replace(domain=self.domain.replace(base=base))

    def scores_of_draws(self) -> Array | None:
        """`(d, m)`, or None."""
        return None if self.draws is None else _scores(self.base, self.draws)

    @staticmethod
    def terms(values: Array) -> Array:
        """What is averaged, from the values of `f`."""
        return values

    def call(self, x: Array) -> tuple[Array, Array]:
        """The values `(k, m)` and the log likelihood, at points `(d, m)`."""
        own = (
            jnp.zeros_like(x[0]) if self.log_likelihood is None else self.log_likelihood.columns(x)
        )
        return self.f.columns(x), own

    def stuck(self, x: Array) -> Array | None:
        """The share of each point's term that is in doubt because floats end there."""
        if self.domain is None:
            return None
        return stuck_shares(self.base, x.T, lambda x: self.call(x.T))

    def heights(self, values: Array, log_likelihood: Array, log_units: Array) -> Array:
        """The log of what a search climbs: the likelihood, or the outputs' size in their units."""
        if self.self_normalized:
            return log_likelihood
        logs = jnp.where(values == 0, -np.inf, jnp.log(jnp.where(values == 0, 1, abs(values))))
        return logs[0] if len(logs) == 1 else log_sum_exp(logs - log_units[:, None])

    def as_problem(self, options: Options) -> Problem:
        """The same objective for a proposal in the user's coordinates."""
        base, f, log_likelihood = self.base, self.f, self.log_likelihood
        box = base if isinstance(base, Box) else None

        def log_target(x: Array) -> Array:
            log_prior = base._log_prob(x) if box is None else jnp.where(box.holds(x), 0.0, -jnp.inf)
            if log_likelihood is None:
                return log_prior
            return jnp.where(log_prior > -jnp.inf, log_prior + log_likelihood(x[None])[0], -jnp.inf)

        def signed(x: Array, *args: PyTree) -> PyTree:
            sign = 1.0 if box is None else box.sign_at(x)
            return f.layout.restore(sign * f(x[None])[:, 0])

        plain = box is None and log_likelihood is None
        return Problem(signed, base if plain else log_target, base.dim, options)
