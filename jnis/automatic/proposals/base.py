"""What a proposal in scores offers, and the two simplest."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluated, Evaluator
from jnis.automatic.objective import Objective
from jnis.core.compiling import apart, step
from jnis.core.control import cond
from jnis.core.inputs import real_dtype
from jnis.core.numerics import log_standard_normal, normal_score, total
from jnis.core.pytree import Node
from jnis.core.types import Boolean, Count, Real
from jnis.engine.sums import Batch


class Drawn(NamedTuple):
    """Points from a proposal."""

    z: Array
    log_proposal: Array
    control: Array  # one or more functions of z with mean 0 under the proposal
    log_maps: Array | None = None  # `Maps.log_probs`, for their refit


@step()
def _within(z: Array, bounds: Array) -> tuple[Array, Array]:
    near = jnp.clip(z, *bounds[..., None])
    return near, jnp.minimum(total((near != z).astype(z.dtype), 0), 1)


_larger = step()(jnp.maximum)


class Proposal(Node):
    """A density on scores, drawn from by inversion. A subclass supplies the first two methods."""

    def draw(self, u: Array) -> Array:
        """Points from uniforms, both `(d, m)`."""
        raise NotImplementedError

    def log_prob(self, z: Array) -> Array:
        """The log density."""
        raise NotImplementedError

    def controls(self, objective: Objective) -> int:
        """How many control variates it offers for this objective."""
        return 1

    @step(2)
    def ask(self, u: Array, controls: int = 1) -> Drawn:
        """Draw, and weigh."""
        z = self.draw(u)
        return Drawn(z, self.log_prob(z), jnp.zeros_like(z[0]))

    def ask_for(self, objective: Objective, u: Array) -> Drawn:
        """`ask`, with the controls for this objective."""
        return self.ask(u, self.controls(objective))

    def samples_plainly(self) -> bool:
        """Whether `sample` does no more than evaluate and weigh what `ask` draws."""
        return type(self).sample is Proposal.sample

    def sample(self, evaluator: Evaluator, u: Array, size: Count, rows: int, group: int) -> Batch:
        """The final stage's terms, for the first `size` uniforms of each row."""
        z, log_proposal, control, _ = apart(lambda: self.ask_for(evaluator.objective, u))
        seen = self.evaluated(evaluator, z, size, rows, group)
        return evaluator.weigh(seen, log_proposal, size, rows)._replace(controls=control)

    def bounds(self) -> Array | None:
        """Of the box `(2, d)` beyond which the target is taken to have no mass, if there is one."""
        return None

    def evaluated(self, evaluator: Evaluator, z: Array, size: Count, *layout: int) -> Evaluated:
        """`Evaluator.evaluate`. Far out a likelihood may never return, so a point beyond the bounds
        is evaluated on them. Its term is then in doubt, and counts towards the error bar."""
        if (bounds := self.bounds()) is None:
            return evaluator.evaluate(z, size, *layout)
        near, moved = _within(z, bounds)
        seen = evaluator.evaluate(near, size, *layout)
        return seen._replace(stuck=moved if seen.stuck is None else _larger(moved, seen.stuck))

    def edges(self) -> Count:
        """How many places it has where a term can jump, and the scatter may not show it."""
        return 0

    def unless(self, taken: Boolean, other: "Proposal") -> "Proposal":
        """This sampler, or if it is `taken` the `other`."""
        return Either(other, self, taken)

    def unresolved(self) -> Real:
        """The share of the integral that it has seen to lie between neighbouring floats."""
        return np.zeros((), real_dtype())

    def kept(self) -> Self:
        """Without what holds only for the objective that it was fitted to."""
        return self


class Wide(Proposal):
    """N(0, spread² I). With a spread of 1, it is the user's own distribution."""

    spread: Array

    @classmethod
    def of(cls, spread: float = 1.0) -> "Wide":
        """From a number."""
        return cls(np.asarray(spread, real_dtype()))

    def draw(self, u: Array) -> Array:
        return self.spread * normal_score(u, jnp.maximum(1 - u, np.finfo(u.dtype).epsneg / 2))

    def log_prob(self, z: Array) -> Array:
        return log_standard_normal(z / self.spread) - len(z) * jnp.log(self.spread)


class Either(Proposal):
    """One of two proposals, as the pilot has chosen."""

    first: Proposal
    second: Proposal
    is_first: Array

    def _call(self, method: str, *given: Any) -> Any:
        first, second = (getattr(own, method) for own in (self.first, self.second))
        return cond(self.is_first, lambda: first(*given), lambda: second(*given))

    def draw(self, u: Array) -> Array:
        return self._call("draw", u)

    def log_prob(self, z: Array) -> Array:
        return self._call("log_prob", z)

    def controls(self, objective: Objective) -> int:
        return max(self.first.controls(objective), self.second.controls(objective))

    def ask(self, u: Array, controls: int = 1) -> Drawn:
        first, second = (
            lambda own=own: own.ask(u, controls)._replace(log_maps=None)
            for own in (self.first, self.second)
        )
        return cond(self.is_first, first, second)

    def _padded(self, objective: Objective, controls: Array) -> Array:
        controls = jnp.atleast_2d(controls)
        return jnp.pad(controls, ((0, self.controls(objective) - len(controls)), (0, 0)))

    def ask_for(self, objective: Objective, u: Array) -> Drawn:
        def drawn(own: Proposal) -> Drawn:
            z, log_proposal, controls, _ = own.ask_for(objective, u)
            return Drawn(z, log_proposal, self._padded(objective, controls))

        return cond(self.is_first, lambda: drawn(self.first), lambda: drawn(self.second))

    def samples_plainly(self) -> bool:
        return self.first.samples_plainly() and self.second.samples_plainly()

    def sample(self, evaluator: Evaluator, u: Array, size: Count, rows: int, group: int) -> Batch:
        # Under `vmap` both branches run, so the user's function stays outside them if it can.
        if self.samples_plainly():
            return super().sample(evaluator, u, size, rows, group)

        def terms(own: Proposal) -> Batch:
            batch = own.sample(
                evaluator.only_if(self.is_first == (own is self.first)), u, size, rows, group
            )
            if batch.controls is not None:
                batch = batch._replace(controls=self._padded(evaluator.objective, batch.controls))
            if batch.baseline is not None or not isinstance(self.is_first, jax.core.Tracer):
                return batch
            shape = len(batch.values), u.shape[1]
            return batch._replace(baseline=(jnp.zeros(shape), jnp.full((), -np.inf, u.dtype)))

        return cond(self.is_first, lambda: terms(self.first), lambda: terms(self.second))

    def bounds(self) -> Array | None:
        first, second = self.first.bounds(), self.second.bounds()
        return None if first is None or second is None else jnp.where(self.is_first, first, second)

    def unresolved(self) -> Real:
        return jnp.where(self.is_first, self.first.unresolved(), self.second.unresolved())

    def kept(self) -> Self:
        return self.replace(first=self.first.kept(), second=self.second.kept())


def chosen(is_first: Boolean, first: Proposal, second: Proposal) -> Proposal:
    """`Either`, or if the choice is known just the one."""
    if isinstance(is_first, jax.core.Tracer):
        return second.unless(is_first, first)
    return first if is_first else second
