"""The one place that decides how a user's `args` are taken. docs/limits.md states the rules.

Numbers and arrays of them are traced. Labels, strings and other objects are compared by value, with
all that they hold. What would reach the function as other numbers than the user gave is refused.
"""

import itertools
from typing import Any

import jax
import numpy as np

from jnis.core.inputs import refuse_masked
from jnis.core.pytree import Node, freeze
from jnis.core.types import (
    PyTree,
)
from jnis.functions.labels import ByIndex, ByName, has_labels, numbers_of
from jnis.functions.unusable import Unusable

_WAY_OUT = "Subtract an origin or change the unit first, or enable float64 with `jax_enable_x64`."


def _blurs(array: np.ndarray, rounded: np.ndarray) -> bool:
    """Whether rounding is a good part of the differences in some column, as with timestamps."""
    finite = np.isfinite(array)
    low = array.min(0, where=finite, initial=np.inf)
    high = array.max(0, where=finite, initial=-np.inf)
    errors = abs(rounded - array).max(0, where=finite, initial=0)
    # Differences near float64's own rounding are noise, and nothing is lost with them.
    real = (high - low > 1e-11 * abs(high)) & (abs(high) > 1)
    return bool((real & (errors > 0.01 * (high - low))).any())


def _check(leaf: PyTree, name: str) -> None:
    """Refuse masked entries, and 64-bit numbers that JAX's 32 bits would turn into others."""
    refuse_masked(leaf, name)
    if isinstance(leaf, int) and abs(leaf) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max:
        raise ValueError(f"`{name}` is too large a whole number for JAX. {_WAY_OUT}")
    if isinstance(leaf, jax.Array) or callable(leaf) or not hasattr(leaf, "__array__"):
        return
    array = np.asarray(leaf)
    if array.dtype.kind not in "iuf" or not array.size:
        return
    if (narrow := jax.dtypes.canonicalize_dtype(array.dtype)) == array.dtype:
        return
    with np.errstate(all="ignore"):
        rounded = array.astype(narrow).astype(array.dtype)
        if (
            (rounded != array).any()
            if narrow.kind in "iu"
            else array.ndim and _blurs(array, rounded)
        ):
            raise ValueError(
                f"`{name}` holds {array.dtype} values that {narrow} cannot hold. {_WAY_OUT}"
            )


def checked(leaf: PyTree, name: str) -> PyTree:
    """`leaf`, or if JAX cannot take it as it was meant a stand-in that says so when it is used."""
    try:
        _check(leaf, name)
    except ValueError as error:
        return Unusable(leaf, str(error))
    return leaf


def _labelled(data: Any, name: str) -> ByIndex | ByName:
    """With its numbers traced, and its labels compared by value."""
    whole = freeze(checked(numbers_of(data), name))
    if data.ndim > 1:
        columns = (checked(numbers_of(own), f"{name}[{label!r}]") for label, own in data.items())
        return ByName(whole, tuple(data.columns), tuple(map(freeze, columns)))
    index, positions = tuple(data.index), range(len(data))
    return ByIndex(whole, positions if index == tuple(positions) else index)


def _check_alignment(series: dict[str, Any]) -> None:
    """pandas would pair entries by label, where arrays pair them by position."""
    for (name, own), (other_name, other) in itertools.combinations(series.items(), 2):
        if (
            not own.index.equals(other.index)
            and set(own.index) == set(other.index)
            and len(own) == len(other)
        ):
            raise ValueError(
                f"`{name}` and `{other_name}` have the same labels in different orders, and jnis "
                "pairs entries by position. Use `reindex`, or pass their `values`."
            )


def taken(args: PyTree, name: str = "args") -> PyTree:
    """`args` as a frozen pytree. An error names a leaf by its path from `name`."""
    series = {}

    def take(path: jax.tree_util.KeyPath, leaf: PyTree) -> PyTree:
        own = name + jax.tree_util.keystr(path)
        if not has_labels(leaf):
            return freeze(leaf if isinstance(leaf, Node) else checked(leaf, own))
        if leaf.ndim == 1:
            series[own] = leaf
        return _labelled(leaf, own)

    frozen = jax.tree.map_with_path(take, args, is_leaf=lambda leaf: isinstance(leaf, Node))
    _check_alignment(series)
    return frozen
