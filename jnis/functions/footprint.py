"""How many points a traced function can take at once."""

import math
from typing import Any

from jax.extend.core import JaxprEqn

from jnis.core.compiling import on_cpu
from jnis.functions.programs import called_program, equations, inner_programs, interpreted

_BYTES = 2**27, 2**30  # of the largest array of a batch: on a CPU, and on an accelerator


def _bytes(equation: JaxprEqn) -> int:
    arrays: list[Any] = [own.aval for own in equation.outvars if hasattr(own.aval, "shape")]
    return max((math.prod(own.shape) * own.dtype.itemsize for own in arrays), default=0)


def footprint(program: Any) -> int:
    """The bytes of the largest array that a jaxpr makes from its first input, the point."""
    sizes = [1]

    def apply(equation: JaxprEqn, varies: list[bool]) -> list[bool]:
        if (inner := called_program(equation)) is not None:
            return interpreted(inner, varies, apply, lambda _: False)
        if any(varies):
            within = (own for inner in inner_programs(equation) for own in equations(inner))
            sizes.extend(map(_bytes, [equation, *within]))
        return [any(varies)] * len(equation.outvars)

    interpreted(program, [i == 0 for i in range(len(program.invars))], apply, lambda _: False)
    return max(sizes)


def most_points(size: int, chunk_size: int | None) -> int:
    """In one batch, for a footprint of this `size`. It is a power of two, as batches mostly are."""
    most = chunk_size or _BYTES[not on_cpu()] // size
    return 1 << max(most.bit_length() - 1, 0)
