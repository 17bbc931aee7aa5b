"""The final proposal for an event: lines across its boundary, or else points."""

from typing import Any, ClassVar

import numpy as np
from jax import Array

from jnis.arrays import cond, held, hosted, xp
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.evaluator import Evaluator
from jnis.engine.sums import Batch
from jnis.points.bits import inside
from jnis.rare.event import Event, boundary_shift
from jnis.rare.lines import COST, Lines, joined


class Crossing(Candidate):
    """Either way, a uniform costs as many evaluations as a line does."""

    points: Candidate
    lines: Lines | None
    lined: Array  # whether the lines are used
    own_terms: ClassVar[bool] = True

    def _either(self, on_lines: Any, on_points: Any, argument: Array) -> Any:
        if self.lines is None:
            return on_points(argument)
        return cond(self.lined, lambda a: on_lines(self.lines, a), on_points, argument)

    def draw(self, u: Array) -> Array:
        return self._either(Lines.draw, self.points.draw, u)

    def log_prob(self, z: Array) -> Array:
        return self._either(Lines.log_prob, self.points.log_prob, z)

    def sample(self, u: Array, evaluator: Evaluator) -> Batch:
        event = evaluator.objective
        if not isinstance(event, Event):
            return super().sample(u, evaluator)
        pathwise = evaluator if hosted() else Evaluator(event.pathwise(), evaluator.facts)
        return self._either(
            lambda lines, u: lines.sample(u, pathwise), lambda u: self._points(u, evaluator), u
        )

    def _points(self, u: Array, evaluator: Evaluator) -> Batch:
        """Copies of the uniforms, shifted so that together they are more even still."""
        turns = np.arange(len(u))[:, None] % (COST - 1) + 1
        z = self.points.draw(
            xp.concatenate([inside((u + turns * copy / COST) % 1) for copy in range(COST)], 1)
        )
        log_proposal, control = self.points.weigh(z)
        sight = evaluator.sight(z)
        batch = evaluator.batch(sight, log_proposal + np.log(COST))
        if not hosted():
            assert sight.margins is not None
            batch = batch._replace(
                values=batch.values + boundary_shift(sight.margins.min(0), held(batch.log_weights))
            )
        return joined([batch], control.reshape(COST, -1).mean(0))
