"""Keep traced and compiled code for as long as the user's function can still be called.

The code of a lambda or a local function is kept on the function itself, and so goes with it. A loop
that makes a new lambda for each call then takes no more memory as it runs.
"""

import collections
import gc
import itertools
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jnis.core.pytree import Static
from jnis.core.snapshots import Opaque
from jnis.core.types import (
    PyTree,
)

Value = TypeVar("Value")

_ATTRIBUTE = "_jnis_cache"
_OWNERS = itertools.count(1)
_SWEEP = 4  # new lambdas between collections. Python does not know how large compiled code is


class Cache(Opaque):
    """The entries that were used last."""

    def __init__(self, size: int = 48) -> None:
        self.size, self.serial = size, 0
        self.entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The entry for `key`, made if there is none."""
        value = self.entries.pop(key, None)
        self.entries[key] = value = make() if value is None else value
        while len(self.entries) > self.size:
            self.entries.popitem(last=False)
        return value

    def __reduce__(self) -> tuple[type["Cache"], tuple[int]]:
        return Cache, (self.size,)  # a function that is sent to another process leaves its code


_SHARED = Cache(320)


def _own_cache(leaf: object) -> Cache | None:
    if not isinstance(leaf, Static):
        return getattr(leaf, "cache", None)
    function = getattr(leaf.value, "func", leaf.value)
    if not isinstance(function, types.FunctionType) or "<" not in function.__qualname__:
        return None
    if (function.__module__ or "").startswith("jnis."):
        return None
    if _ATTRIBUTE not in vars(function):
        vars(function)[_ATTRIBUTE] = cache = Cache()
        cache.serial = next(_OWNERS)
        if cache.serial % _SWEEP == 0:
            gc.collect()
    return vars(function)[_ATTRIBUTE]


def cache_for(tree: PyTree) -> Cache:
    """That of the newest short-lived function in a frozen `tree`, or else the shared one."""

    def is_owner(leaf: object) -> bool:
        return isinstance(leaf, Static) or hasattr(type(leaf), "cache")

    found = (_own_cache(leaf) for leaf in jax.tree.leaves(tree, is_owner) if is_owner(leaf))
    return max([_SHARED, *filter(None, found)], key=lambda cache: cache.serial)
