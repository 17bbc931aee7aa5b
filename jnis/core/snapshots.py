"""Compare a user's objects by what they hold, so that a change between calls is never missed."""

import collections
import enum
import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

_DEEPEST = 8  # levels of attributes and containers that are looked into
_BY_VALUE = str, bytes, int, type(None), enum.Enum, range, np.dtype
_BY_IDENTITY = types.ModuleType, types.FunctionType, jax.Array, jax.core.Tracer
# What tracing an object has itself changed, such as a counter or a cache, is no change to it.
_SAME_AS: collections.OrderedDict[Hashable, Hashable] = collections.OrderedDict()


class Opaque:
    """An object of jnis's own, whose contents never change what it computes."""


class _Identity:
    """Holds on to an object, so that no other can take its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _itself(value: object) -> Hashable:
    """By its own equality if it can be hashed, and otherwise by identity."""
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _of_class(kind: type) -> dict[str, Any]:
    """The data that a class and its bases hold, without their methods and properties."""
    held = {name: own for base in kind.__mro__[::-1] for name, own in vars(base).items()}
    return {
        name: own
        for name, own in held.items()
        if not (name.startswith(("__", "_abc_")) or hasattr(type(own), "__get__"))
    }


def attributes(value: object) -> dict[str, Any]:
    """The data that an object holds by name, itself or in its class."""
    slots = (getattr(kind, "__slots__", ()) for kind in type(value).__mro__)
    names = [name for own in slots for name in ([own] if isinstance(own, str) else own)]
    found = {name: getattr(value, name, None) for name in names if not name.startswith("__")}
    return _of_class(type(value)) | found | dict(getattr(value, "__dict__", {}))


def _added(container: object, inner: Callable[[Any], Any]) -> Any:
    """The attributes of a container's subclass."""
    return None if type(container).__module__ == "builtins" else inner(attributes(container))


def _contents(value: Any, seen: dict[int, tuple[int, object]], depth: int = 0) -> Any:
    if isinstance(value, _BY_VALUE):
        return type(value), value
    if isinstance(value, float | complex | np.generic):
        return type(value), repr(value)
    if isinstance(value, (*_BY_IDENTITY, Opaque)) or depth > _DEEPEST:
        return _Identity(value)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value
    inner = functools.partial(_contents, seen=seen, depth=depth + 1)
    if isinstance(value, type):
        return value, inner(_of_class(value))
    if hasattr(value, "__array__") and not callable(value):
        array = np.asarray(value)
        plain = array.dtype != object
        entries = hashlib.sha1(array.tobytes()).digest() if plain else inner(array.tolist())
        labels = [list(axis) for axis in getattr(value, "axes", ())]
        extras = labels, getattr(value, "name", None), np.ma.isMA(value) and value.mask
        return type(value), array.dtype, array.shape, entries, inner(extras)
    if isinstance(value, Mapping):
        return type(value), *((inner(a), inner(b)) for a, b in value.items()), _added(value, inner)
    if isinstance(value, list | tuple | set | frozenset | collections.deque | bytearray):
        return type(value), *map(inner, value), _added(value, inner)
    if isinstance(value, functools.partial):
        return _Identity(value), inner([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return value.__func__, inner(value.__self__)
    return _itself(value), inner(attributes(value))


def snapshot(value: object) -> Hashable:
    """A key that changes when `value` or anything in it does. A plain function is just itself."""
    key = _contents(value, {})
    return _SAME_AS.get(key, key)


def forgive_changes(value: object, before: Hashable) -> None:
    """Let `value` as it is now keep the snapshot that it had `before` it was traced."""
    if (after := _contents(value, {})) != before:
        _SAME_AS[after] = before
        while len(_SAME_AS) > 256:
            _SAME_AS.popitem(last=False)
