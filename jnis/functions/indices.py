"""Find an index that is out of range. JAX would quietly read the nearest entry."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jnis.functions.programs import bound_to, called_program, equations, interpreted


def _is_lookup(equation: JaxprEqn) -> bool:
    """Whether it is `table[index]`, for which no mode has been chosen."""
    name, params = equation.primitive.name, equation.params
    unchecked = params.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return (name == "gather" and unchecked) or (
        name == "dynamic_slice" and 1 in params["slice_sizes"]
    )


def has_lookups(program: Any) -> bool:
    """Whether a jaxpr reads any array at an index."""
    return any(map(_is_lookup, equations(program)))


def _beyond(equation: JaxprEqn, indices: Sequence[Any]) -> Array:
    sizes = equation.params["slice_sizes"]
    last = np.subtract(equation.invars[0].aval.shape, sizes)  # type: ignore[attr-defined]
    if equation.primitive.name == "gather":
        index, last = indices[0], last[list(equation.params["dimension_numbers"].start_index_map)]
    else:
        index = jnp.stack([own * (size == 1) for own, size in zip(indices, sizes, strict=True)])
    return ((index < 0) | (index > last)).any()


def out_of_range(program: Any, inputs: Sequence[Any]) -> Array:
    """Whether any index is, of those that do not depend on the inputs that are None."""
    found = [jnp.bool_(False)]

    def apply(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        if (inner := called_program(equation)) is not None:
            return interpreted(inner, given, apply)
        if _is_lookup(equation) and all(own is not None for own in given[1:]):
            found.append(_beyond(equation, given[1:]))
        if equation.effects or any(own is None for own in given):
            return [None] * len(equation.outvars)
        return bound_to(equation, given)

    interpreted(program, inputs, apply)
    return jnp.stack(found).any()


def reaches_output(program: Any, inputs: Sequence[Any]) -> Array:
    """Whether what a gather reads out of range changes an output. A mask may hide it."""

    def outputs(fill: float) -> list[Any]:
        def apply(equation: JaxprEqn, given: list[Any]) -> list[Any]:
            if (inner := called_program(equation)) is not None:
                return interpreted(inner, given, apply)
            if not _is_lookup(equation):
                return bound_to(equation, given)
            if equation.primitive.name == "gather":
                mode = lax.GatherScatterMode.FILL_OR_DROP
                return bound_to(equation, given, mode=mode, fill_value=fill)
            (read,) = bound_to(equation, given)
            return [jnp.where(_beyond(equation, given[1:]), jnp.full_like(read, fill), read)]

        return interpreted(program, inputs, apply)

    pairs = zip(outputs(1), outputs(0), strict=True)
    return jnp.stack([((a != b) | ~jnp.isfinite(a)).any() for a, b in pairs]).any()
