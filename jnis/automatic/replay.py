"""The first plain points, handed to the final stage so that they are not evaluated again."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.settings import ROWS
from jnis.core import control
from jnis.core.compiling import is_staging, step, tangent_only
from jnis.core.types import Count, PyTree


class Replay(NamedTuple):
    """The values at the points of the plain net from the index `first` on."""

    values: PyTree  # what `Evaluator.call` gave, in rows of which `size` points are in use
    first: Count
    size: Count

    def held(self, length: Array) -> Array:
        """How many of them a net of this `length` holds."""
        return jnp.clip(length - self.first, 0, ROWS * self.size)

    @step(2)
    def at(self, firsts: Array, capacity: int) -> PyTree:
        """For the rows that begin at the indices `firsts`."""
        index = (firsts[:, None] + np.arange(capacity, dtype=np.int32)).ravel() - self.first
        row, place = jax.lax.div(index, self.size), jax.lax.rem(index, self.size)
        return jax.tree.map(
            lambda own: jnp.take(own, row * (own.shape[-1] // ROWS) + place, -1, mode="clip"),
            self.values,
        )


def replaying(evaluator: Evaluator, replay: Replay | None, wanted: Any, firsts: Any) -> Evaluator:
    """An evaluator for the rows that begin at `firsts`. If `wanted`, it looks up what is known."""
    if replay is None:
        return evaluator
    first, size = control.read(replay.first), control.read(replay.size)
    known = (firsts[0] >= first) & (firsts[0] < first + ROWS * size) & wanted

    def call(caller: Evaluator, x: Array, size: Count, rows: int, group: int) -> Any:
        def fresh() -> Any:
            own = caller.only_if(known == np.False_)
            own.intercept = None
            return own.call(x, size, rows, group)

        def looked_up() -> Any:
            found = replay.at(firsts, x.shape[1] // rows)
            return jax.tree.map(jnp.add, found, tangent_only(fresh)) if is_staging() else found

        return control.cond(known, looked_up, fresh)

    own = copy.copy(evaluator)
    own.intercept = call
    return own
