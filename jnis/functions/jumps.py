"""Which inputs of a traced function move a jump in it. A derivative cannot see such a move."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jnis.functions.programs import called_program, interpreted

_STEPS = ("floor", "ceil", "round", "sign")
POINT = 0  # the number of the input that is the point


class Reach(NamedTuple):
    """The inputs that reach a value, by their numbers."""

    smoothly: frozenset[int] = frozenset()
    somehow: frozenset[int] = frozenset()
    by_jumps: frozenset[int] = frozenset()  # through a step that the point moves too


def _joined(parts: list[Reach]) -> Reach:
    return Reach._make(frozenset().union(*own) for own in zip(Reach(), *parts, strict=True))


def _applied(equation: JaxprEqn, given: list[Reach]) -> list[Reach]:
    name, own = equation.primitive.name, _joined(given)
    inner = called_program(equation)
    # A function with a derivative of its own is believed.
    if inner is not None and not name.startswith("custom"):
        return interpreted(inner, given, _applied, lambda _: Reach())
    if name == "stop_gradient":
        return [Reach(somehow=own.somehow & {POINT})]
    moved = own.smoothly if POINT in own.somehow else frozenset()
    stepped = Reach(somehow=own.somehow, by_jumps=own.by_jumps | moved)
    smooth = (jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars)  # type: ignore[attr-defined]
    return [own if is_float and name not in _STEPS else stepped for is_float in smooth]


def reach(program: Any) -> Reach:
    """Of all outputs together. The constants are numbered on after the inputs."""
    count = len(program.invars) + len(program.constvars)
    own = [Reach(frozenset([i]), frozenset([i])) for i in range(count)]
    constants = {id(c): r for c, r in zip(program.consts, own[len(program.invars) :], strict=True)}
    inputs = own[: len(program.invars)]
    return _joined(interpreted(program, inputs, _applied, lambda c: constants.get(id(c), Reach())))
