"""Short texts that stand for a function or its arguments, the same in every process."""

import functools
import hashlib
import re
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax.extend
import numpy as np

from jnis.core.snapshots import Opaque, attributes
from jnis.functions.programs import inner_programs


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


def closed_over(function: types.FunctionType) -> list[Any]:
    """The values in its closure. A name there may have none yet."""
    cells = function.__closure__ or ()
    return [own.cell_contents for own in cells if not repr(own).endswith(": empty>")]


def _described(value: Any, path: tuple[int, ...] = ()) -> str:
    """All that `value` holds, with its types and names. `path` has the objects that hold it."""
    if id(value) in path:
        return f"holder {path.index(id(value))}"

    def each(*parts: object) -> str:
        return _short([_described(own, (*path, id(value))) for own in parts])

    kind = type(value).__qualname__
    if isinstance(value, str | bytes | None | types.ModuleType | Opaque):
        return getattr(value, "__name__", kind if isinstance(value, Opaque) else repr(value))
    if isinstance(value, int | float | complex | np.generic | np.ndarray | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            return each(repr(array.tolist()) if array.ndim == 0 else array.tolist())
        array = array.astype({"c": complex, "f": float}.get(array.dtype.kind, np.int64))
        mask = np.ma.getmask(value).tobytes()
        return f"{array.shape}{array.dtype}{hashlib.sha256(array.tobytes() + mask).hexdigest()}"
    if isinstance(value, type):
        return value.__qualname__
    if isinstance(value, types.FunctionType):
        names = value.__qualname__, value.__code__.co_names, of_code(value)
        return each(*names, value.__defaults__, value.__kwdefaults__, closed_over(value))
    if isinstance(value, types.MethodType):
        return each(value.__func__, value.__self__)
    if isinstance(value, functools.partial):
        return each(kind, value.func, value.args, value.keywords)
    if isinstance(value, Mapping):
        held: object = sorted(each(*own) for own in value.items())
    elif isinstance(value, set | frozenset):
        held = sorted(map(each, value))
    elif isinstance(value, list | tuple):
        held = each(*value)
    elif hasattr(value, "iloc"):
        return each(kind, np.asarray(value), [list(axis) for axis in value.axes])
    else:
        # An address differs from one process to the next.
        held = re.sub(r" at 0x\w+", "", repr(value)) * (not hasattr(value, "__dict__"))
    fields = (each(*own) for own in sorted(attributes(value).items()))
    return _short([kind, str(held), *fields])


def of_arguments(args: tuple[Any, ...]) -> str:
    """Tells calls with other arguments apart in a journal."""
    return f"b{_described(args)}" if args else ""


def of_leaves(args: tuple[Any, ...]) -> str:
    """What journals of version 1 have in its place. It sees no type and no name."""
    leaves = jax.tree.leaves(args)
    digest = hashlib.sha256(str(len(leaves)).encode())
    for leaf in leaves:
        array = np.asarray(leaf)
        if array.dtype.kind in "biufc":
            digest.update(str(array.shape).encode() + array.astype(complex).tobytes())
        else:
            own = [
                getattr(a, "__qualname__", None) or getattr(a, "__dict__", a) for a in array.flat
            ]
            digest.update(re.sub(r" at 0x\w+", "", repr(own)).encode())
    return f"a{digest.hexdigest()[:15]}" if leaves else ""
