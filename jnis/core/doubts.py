"""What the checks of an estimator's inputs can only tell through its result.

Under a trace a check cannot raise, and a derivative cannot be refused until it is asked for.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.extend
from jax import Array

from jnis.core.inputs import is_traced
from jnis.core.types import Boolean


@dataclasses.dataclass
class Doubts:
    """Of one call of an estimator."""

    trace: Any
    invalid: list[Boolean] = dataclasses.field(default_factory=list)
    # Inputs that move the result only by moving a jump, so that no point shows their derivative.
    stepped: list[Array] = dataclasses.field(default_factory=list)
    # A step is a comparison or a rounding. Whether the function jumps there is not known.
    has_steps: bool = False
    args_move_a_step: bool = False
    points_move: bool = False  # with a traced bound or edge of a support


_CURRENT: contextvars.ContextVar[Doubts | None] = contextvars.ContextVar("jnis", default=None)


@contextlib.contextmanager
def collected() -> Iterator[Doubts]:
    """The doubts that are noted inside, except in a deeper trace."""
    token = _CURRENT.set(doubts := Doubts(jax.extend.core.get_opaque_trace_state()))
    try:
        yield doubts
    finally:
        _CURRENT.reset(token)


def current() -> Doubts:
    """Those of the estimator that this code runs directly in, or else some that nobody reads."""
    doubts, trace = _CURRENT.get(), jax.extend.core.get_opaque_trace_state()
    return doubts if doubts is not None and doubts.trace == trace else Doubts(trace)


def refuse_if(invalid: Boolean, error: Exception) -> None:
    """Raise `error` if `invalid` is known to hold. If it is traced, it flags the result."""
    if is_traced(invalid):
        current().invalid.append(invalid)
    elif invalid:
        raise error
