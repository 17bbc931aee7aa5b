"""The final proposal for an event: lines across its boundary, or else points."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.proposals.base import Proposal, chosen
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.pytree import either, put
from jnis.core.types import (
    Boolean,
    Count,
)
from jnis.engine.sums import Batch
from jnis.points.bits import inside
from jnis.rare.event import Event, boundary_shift
from jnis.rare.lines import COST, Lines

Result = TypeVar("Result")


class Pointwise(Proposal):
    """A sampler's density, drawn from one point at a time whatever its own way is."""

    inner: Proposal

    def draw(self, u: Array) -> Array:
        return self.inner.draw(u)

    def log_prob(self, z: Array) -> Array:
        return self.inner.log_prob(z)

    def kept(self) -> Any:
        return self.inner


class Crossing(Proposal):
    """Either way, a uniform costs as many evaluations as a line does."""

    points: Proposal | None  # one that is known not to be used is left out
    lines: Lines | None
    uses_lines: Array

    @classmethod
    def of(cls, sampler: Proposal) -> "Crossing":
        """With just one of the two."""
        if isinstance(sampler, Lines):
            return cls(None, sampler, np.True_)
        return cls(sampler, None, np.False_)

    def unless(self, taken: Boolean, other: Proposal) -> Proposal:
        assert isinstance(other, Crossing)
        points, lines = other.points or self.points, other.lines or self.lines
        if self.points is not None and other.points is not None:
            points = chosen(taken, other.points, self.points)
        if self.lines is not None and other.lines is not None:
            lines = either(taken, other.lines, self.lines)
        return Crossing(points, lines, jnp.where(taken, other.uses_lines, self.uses_lines))

    def edges(self) -> Count:
        return self._either(lambda lines: lines.edges(), lambda points: jnp.int32(0))

    def _either(
        self, on_lines: Callable[[Lines], Result], on_points: Callable[[Proposal], Result]
    ) -> Result:
        lines, points = self.lines, self.points
        if lines is None or points is None:
            return on_points(points) if lines is None else on_lines(lines)  # type: ignore[arg-type]
        return control.cond(self.uses_lines, lambda: on_lines(lines), lambda: on_points(points))

    def draw(self, u: Array) -> Array:
        return self._either(lambda lines: lines.draw(u), lambda points: points.draw(u))

    def log_prob(self, z: Array) -> Array:
        return self._either(lambda lines: lines.log_prob(z), lambda points: points.log_prob(z))

    def sample(self, evaluator: Evaluator, u: Array, size: Count, rows: int, group: int) -> Batch:
        event, given = evaluator.objective, (u, size, rows, group)
        if not isinstance(event, Event):
            return super().sample(evaluator, *given)
        # Lines follow the boundary as the distribution changes, so their points move with it.
        moving = (
            evaluator.of(event.replace(domain=event.domain.replace(scored=False)))
            if event.domain.scored
            else evaluator
        )
        return self._either(
            lambda lines: lines.run(moving.only_if(self.uses_lines), *given)[0],
            lambda points: self._by_points(points, evaluator.only_if(~self.uses_lines), *given),
        )

    def _by_points(
        self, points: Proposal, evaluator: Evaluator, u: Array, size: Count, rows: int, group: int
    ) -> Batch:
        def one_copy(number: Count, earlier: tuple[Batch, Array]) -> tuple[Batch, Array]:
            number = control.whole(number)
            z, log_proposal, own, _ = points.ask(_shifted(u, number))
            seen = evaluator.evaluate(z, size, rows, group)
            batch = evaluator.weigh(seen, log_proposal, size, rows)
            return _entered(earlier, number, batch._replace(controls=own), seen.values)

        zeros = np.zeros((COST, u.shape[1]), real_dtype())
        x = np.zeros((*zeros.shape, len(u)), zeros.dtype)
        empty = Batch._make(
            [x, zeros, zeros[:, None], zeros, zeros, None, zeros > 0, zeros, None, None]
        )
        start: Any = empty, zeros
        return _joined(*control.repeat(COST, one_copy, start))


@step()
def _shifted(u: Array, number: Array) -> Array:
    """A copy of the uniforms, shifted so that the copies together are more even still."""
    turns = np.arange(len(u))[:, None] % (COST - 1) + 1
    return inside((u + (turns / COST).astype(u.dtype) * number) % 1)


@step()
def _entered(
    earlier: tuple[Batch, Array], number: Array, batch: Batch, margins: Array
) -> tuple[Batch, Array]:
    return put(earlier, number, (batch, margins.min(0)))


@step()
def _joined(blocks: Batch, margins: Array) -> Batch:
    """Blocks of points that add up, as one batch, with the gradient of the moving boundary."""
    points, log_weights, values, controls, blurred, _, pardoned, unknown, *_ = blocks
    assert controls is not None and blurred is not None and pardoned is not None
    assert unknown is not None
    log_weights = log_weights.ravel() - float(np.log(COST))
    values = values.ravel() + boundary_shift(margins.ravel(), lax.stop_gradient(log_weights))
    points = points.reshape(len(values), -1)
    return Batch(
        points,
        log_weights,
        values[None],
        jnp.mean(controls, 0),
        blurred.ravel(),
        None,
        pardoned.ravel(),
        unknown.ravel() / COST,
        samples=jnp.stack([log_weights, values]),
    )
