"""Run a traced function again in 64 bits, to see what 32 have lost."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jnis.functions.programs import bound_to, called_program, inner_programs, interpreted

_WIDER = {np.dtype(a): np.dtype(b) for a, b in (("f4", "f8"), ("c8", "c16"), ("i4", "i8"))}
_DTYPES = ("dtype", "new_dtype", "preferred_element_type", "out_dtype")
# Operations whose names begin so work on the bits, or belong to other code, and keep their width.
_FIXED = (
    "bitcast", "shift", "clz", "population", "nextafter", "random", "threefry", "rng", "lu_pivots",
    "pure_callback", "io_callback", "ffi", "custom_",
)  # fmt: skip


def _cast(value: Any, dtype: Any) -> Any:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return value
    return lax.convert_element_type(value, dtype)


def _widened(value: Any, variable: Any) -> Any:
    dtype = variable.aval.dtype
    return _cast(value, _WIDER.get(dtype, dtype))


def _as_traced(value: Any, variable: Any) -> Any:
    return _cast(value, variable.aval.dtype)


def _partial(program: Any, first: Sequence[Any]) -> Callable[..., list[Array]]:
    return lambda *rest: in_64_bits(program, [*first, *rest])


def _scan(params: dict[str, Any], given: list[Any]) -> list[Array]:
    start, count = params["num_consts"], params["num_carry"]
    body = _partial(params["jaxpr"], given[:start])

    def one(carried: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*carried, *rows)
        return results[:count], results[count:]

    carried, rows = given[start : start + count], given[start + count :]
    carried, rows = lax.scan(one, carried, rows, params["length"], params["reverse"])
    return [*carried, *rows]


def _while(params: dict[str, Any], given: list[Any]) -> list[Array]:
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test = _partial(params["cond_jaxpr"], given[:first])
    body = _partial(params["body_jaxpr"], given[first:last])
    return lax.while_loop(lambda own: test(*own)[0], lambda own: body(*own), given[last:])


def _cond(params: dict[str, Any], given: list[Any]) -> list[Array]:
    return lax.switch(given[0], [_partial(own, ()) for own in params["branches"]], *given[1:])


def _applied(equation: JaxprEqn, given: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    given = list(map(_widened, given, equation.invars))
    if (program := called_program(equation)) is not None:
        return in_64_bits(program, given)
    if name in ("scan", "while", "cond"):
        return {"scan": _scan, "while": _while, "cond": _cond}[name](params, given)
    if name.startswith(_FIXED) or any(inner_programs(equation)):
        return bound_to(equation, list(map(_as_traced, given, equation.invars)))
    wider = {key: _WIDER.get(params[key], params[key]) for key in _DTYPES if key in params}
    return bound_to(equation, given, **wider)


def in_64_bits(program: Any, inputs: Sequence[Any]) -> list[Array]:
    """The outputs of a jaxpr, under `jax.enable_x64`. Nothing in it prints or counts again."""
    outputs = interpreted(program, inputs, _applied)
    return [jnp.asarray(_widened(*own)) for own in zip(outputs, program.outvars, strict=True)]
