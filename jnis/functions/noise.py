"""Notice a function that draws random numbers outside JAX. Tracing would freeze its first draw."""

import functools
import random
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jnis.functions.digest import closed_over

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_SOURCES = {"default_rng", "RandomState", "Random", "SystemRandom", "urandom", "rvs"}
_DEEPEST = 5  # levels of calls and containers that are looked into
_LIBRARIES = ("jax", "numpy", "scipy", "numpyro", "pandas")


def global_state() -> object:
    """Of the generators of NumPy and of Python."""
    state: Any = np.random.get_state(legacy=False)["state"]
    return [np.asarray(own).tobytes() for own in state.values()], random.getstate()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for own in code.co_consts:
        if isinstance(own, types.CodeType):
            yield from _names(own)


def may_draw(value: Any, seen: set[int], depth: int = 0) -> bool:
    """Whether a function or an object holds or makes a generator of its own."""
    if isinstance(value, _GENERATORS):
        return True
    module = (value if isinstance(value, types.FunctionType) else type(value)).__module__
    foreign = isinstance(value, types.ModuleType) or (module or "").split(".")[0] in _LIBRARIES
    if foreign or id(value) in seen or depth > _DEEPEST:
        return False
    seen.add(id(value))
    if isinstance(value, types.FunctionType):
        if _SOURCES & (names := set(_names(value.__code__))):
            return True
        held = [*map(value.__globals__.get, names), *closed_over(value)]
        held += value.__defaults__ or ()
    elif isinstance(value, types.MethodType):
        held = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        held = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, Mapping | list | tuple):
        held = list(value.values() if isinstance(value, Mapping) else value)
    else:
        held = [*getattr(value, "__dict__", {}).values(), vars(type(value)).get("__call__")]
    return any(may_draw(own, seen, depth + 1) for own in held)
