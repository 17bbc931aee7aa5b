"""A short text that stands for what a function computes, the same in every process."""

import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax.extend
import numpy as np

from jnis.functions.nesting import inner_programs


def _operations(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        if not equation.outvars:  # it only prints or counts
            continue
        literals = (own for own in equation.invars if isinstance(own, jax.extend.core.Literal))
        numbers = list(filter(_is_plain, equation.params.values()))
        numbers += [np.asarray(own.val).tolist() for own in literals]
        yield f"{equation.primitive.name}{numbers}"
        for own in inner_programs(equation):
            yield from _operations(own)


def _is_plain(value: object) -> bool:
    return (
        all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, int | float)
    )


def _short(texts: list[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


def of_program(jaxpr: Any, hosts: list[str]) -> str:
    """Of a traced function's operations, and of the host functions that it calls."""
    return _short([*_operations(jaxpr), *hosts])


def of_code(function: object) -> str:
    """Of a Python function's instructions and constants. What it closes over is not seen."""
    own = getattr(function, "func", function)
    code = getattr(own, "__code__", None) or getattr(type(own).__call__, "__code__", None)
    if code is None:
        return type(own).__name__
    constants = [
        repr(own) for own in code.co_consts if not isinstance(own, types.CodeType | frozenset)
    ]
    return _short([code.co_code.hex(), *constants])
