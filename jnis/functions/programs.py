"""Walk through a traced function."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


def inner_programs(equation: JaxprEqn) -> Iterator[Any]:
    """Those of a call, a loop or a branch."""
    for value in equation.params.values():
        for own in value if isinstance(value, tuple) else (value,):
            if isinstance(own, ClosedJaxpr | Jaxpr):
                yield own


def called_program(equation: JaxprEqn) -> Any:
    """The jaxpr that an equation only calls, or None."""
    return next(inner_programs(equation), None) if equation.primitive.name in _CALLS else None


def equations(program: Any) -> Iterator[JaxprEqn]:
    """All that a jaxpr holds, at any depth."""
    for equation in program.eqns:
        yield equation
        for own in inner_programs(equation):
            yield from equations(own)


def bound_to(equation: JaxprEqn, given: Sequence[Any], **changes: Any) -> list[Any]:
    """The results of an equation's operation, with any `changes` to its parameters."""
    primitive = equation.primitive
    results = primitive.bind(*given, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def interpreted(
    program: Any,
    inputs: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """The outputs of a jaxpr whose operations are those of `apply`, and whose constants pass
    through `constant`. An equation with no result only prints or counts, and is left out."""
    constants = map(constant, getattr(program, "consts", ()))
    known = dict(zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        if equation.outvars:
            results = apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))
