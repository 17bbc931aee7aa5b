"""The two drivers of compiled steps.

A method is a sequence of jitted steps, joined by these functions. Under a trace they are JAX's own
control flow. Outside one, Python takes the same steps, and compiles only those that it reaches.
A test should only read a flag that a step has computed, since each operation outside a step is
compiled by itself.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from jnis.core.compiling import is_staging
from jnis.core.types import (
    Boolean,
    Count,
    PyTree,
)

State = TypeVar("State")


def while_loop(
    test: Callable[[State], Boolean], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    if is_staging():
        # If the test read one flag alone, XLA would copy the whole body again and again, to see
        # whether that flag counts the steps. A second term spares it that.
        return lax.while_loop(
            lambda own: test(own[0]) & (own[1] >= 0),
            lambda own: (step(own[0]), own[1] + 1),
            (state, np.int32(0)),
        )[0]
    while test(state):
        state = step(state)
    return state


def repeat(count: int, step: Callable[[Count, State], State], state: State) -> State:
    """`lax.fori_loop` from 0."""
    if is_staging() and count > 1:
        return lax.fori_loop(0, count, step, state)
    for number in range(count):
        state = step(number, state)
    return state


def cond(test: Boolean, yes: Callable[[], State], no: Callable[[], State]) -> State:
    """`lax.cond`. If the test is known, the other branch is not even traced."""
    if isinstance(test, jax.core.Tracer):
        return lax.cond(test, yes, no)
    return yes() if test else no()


def switch(index: Count, branches: Sequence[Callable[..., State]], *operands: PyTree) -> State:
    """`lax.switch`."""
    if isinstance(index, jax.core.Tracer):
        return lax.switch(index, branches, *operands)
    return branches[int(index)](*operands)


def read(number: Count | Boolean) -> int | Array:
    """A step's whole number, as a Python one if it is known. Arithmetic on it compiles nothing."""
    return number if isinstance(number, jax.core.Tracer) else int(number)


def whole(number: Count) -> np.int32 | Array:
    """A whole number of either driver, in the one type that steps are compiled for."""
    return number.astype(np.int32) if isinstance(number, jax.Array) else np.int32(number)
