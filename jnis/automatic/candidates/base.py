"""What a candidate is, and the choice among several."""

import functools
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from jax import Array

from jnis.arrays import cond, hosted, mapped_where, switch, xp
from jnis.automatic.evaluator import Evaluator
from jnis.engine.sharding import zeros_like_output
from jnis.engine.sums import Batch
from jnis.numerics import log, log_standard_normal, normal_score, settle, with_first_row
from jnis.pytree import Node

if TYPE_CHECKING:
    from jnis.automatic.learn import Pilot

# A power of two, so that Sobol points fall on either side of it in exact proportion.
DEFENSIVE_SHARE = 1 / 64


class Candidate(Node):
    """A density on scores that can be fitted to a pilot, and drawn from by inversion."""

    defended: ClassVar[bool] = True  # whether its tails can be lighter than those of N(0, I)
    own_terms: ClassVar[bool] = False  # whether it has a `sample` of its own

    @classmethod
    def suits(cls, pilot: "Pilot") -> Any:
        """Whether it is worth a trial. Plain `False` also spares compiling it."""
        return True

    @classmethod
    def fit(cls, pilot: "Pilot") -> Self:
        """The member of the family that suits the pilot's points best."""
        raise NotImplementedError

    def draw(self, u: Array) -> Array:
        """Points from uniforms, both `(d, m)`."""
        raise NotImplementedError

    def log_prob(self, z: Array) -> Array:
        """The log density."""
        raise NotImplementedError

    def weigh(self, z: Array) -> tuple[Array, Array]:
        """The log density, and a control variate: a function with mean 0 under it."""
        return self.log_prob(z), xp.zeros_like(z[0])

    def sample(self, u: Array, evaluator: Evaluator) -> Batch:
        """Draw, evaluate and weigh."""
        z = self.draw(u)
        log_proposal, control = self.weigh(z)
        return evaluator.weigh(z, log_proposal)._replace(controls=control)

    def seams(self) -> Any:
        """How many places it has where separate parts meet, and rare large weights lie."""
        return 0

    def renewal(self, budget: int) -> int:
        """The evaluations, out of `budget`, that `prepared` spends on a `kept` proposal."""
        return 0

    def prepared(self, evaluator: Evaluator, budget: int) -> Self:
        """Ready to `sample` this objective."""
        return self

    def kept(self) -> Self:
        """Without what holds only for the objective that it was fitted to."""
        return self


class Defended(Candidate):
    """A candidate mixed with a `share` of N(0, I), which bounds the weights."""

    inner: Candidate
    share: Array

    def draw(self, u: Array) -> Array:
        """The share is cut from the top of the first axis."""
        plain, info = u[0] > 1 - self.share, np.finfo(u.dtype)
        first = xp.where(plain, 1 - (1 - u[0]) / self.share, u[0] / (1 - self.share))
        u = settle(with_first_row(xp.clip(first, info.tiny, 1 - info.epsneg), u))
        return settle(mapped_where(plain, lambda u: normal_score(u, 1 - u), u, self.inner.draw(u)))

    def log_prob(self, z: Array) -> Array:
        return self.weigh(z)[0]

    def weigh(self, z: Array) -> tuple[Array, Array]:
        """The control takes back the variance that the share adds (Owen and Zhou)."""
        main, plain = self.inner.log_prob(z), log_standard_normal(z)
        top = xp.where(self.share > 0, xp.maximum(main, plain), main)
        main = xp.exp(main - top)
        total = (1 - self.share) * main + self.share * xp.exp(xp.minimum(plain - top, 0))
        return settle(top + log(total)), main / total - 1

    def seams(self) -> Any:
        return self.inner.seams()


class Chosen(Candidate):
    """One of several candidates. Under a trace, which one is data."""

    members: tuple[Candidate, ...]
    index: Array

    def _call(self, method: str, argument: Array) -> Any:
        return switch(self.index, [getattr(member, method) for member in self.members], argument)

    def draw(self, u: Array) -> Array:
        return self._call("draw", u)

    def log_prob(self, z: Array) -> Array:
        return self.weigh(z)[0]

    def weigh(self, z: Array) -> tuple[Array, Array]:
        return self._call("weigh", z)

    def sample(self, u: Array, evaluator: Evaluator) -> Batch:
        """All members without a `sample` of their own share one trace of the user's functions."""
        own = [i for i, member in enumerate(self.members) if member.own_terms]
        if not own:
            return super().sample(u, evaluator)
        (special,) = own
        rest = Chosen(
            self.members[:special] + self.members[special + 1 :],
            self.index - (self.index > special),
        )
        first = functools.partial(self.members[special].sample, evaluator=evaluator)
        if hosted():
            return first(u) if self.index == special else rest.sample(u, evaluator)
        like = zeros_like_output(first, u)

        def second(u: Array) -> Batch:
            batch = rest.sample(u, evaluator)
            return batch._replace(
                baseline=like.baseline and (like.baseline[0], like.baseline[1] - np.inf)
            )

        return cond(self.index == special, first, second, u)

    def seams(self) -> Any:
        return xp.asarray([member.seams() for member in self.members])[self.index]

    def renewal(self, budget: int) -> int:
        return sum(member.renewal(budget) for member in self.members)

    def prepared(self, evaluator: Evaluator, budget: int) -> Self:
        return self.replace(
            members=tuple(member.prepared(evaluator, budget) for member in self.members)
        )

    def kept(self) -> Self:
        return self.replace(members=tuple(member.kept() for member in self.members))
