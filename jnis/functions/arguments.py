"""The one place that decides how a user's `args` are taken. docs/limits.md states the rules.

Numbers and arrays of them are traced. Labels, strings and other objects are compared by value, with
all that they hold. What would reach the function as other numbers than the user gave is refused.
"""

from typing import Any

import jax
import numpy as np

from jnis.core.inputs import is_traced, refuse_masked
from jnis.core.pytree import Node, freeze
from jnis.functions.labels import has_labels, labelled, numbers_of

_WAY_OUT = "Subtract an origin or change the unit first, or enable float64 with `jax_enable_x64`."


def _check_width(array: np.ndarray, name: str) -> None:
    """Refuse 64-bit numbers that JAX's 32 bits would turn into others."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype or not array.size:
        return
    with np.errstate(all="ignore"):
        rounded = array.astype(narrow).astype(array.dtype)
        if array.dtype.kind in "iu":
            lost = (rounded != array).any()
        else:
            finite = np.isfinite(array)
            lost = (np.isinf(rounded) & finite).any() or _blurs(array, rounded, finite)
    if lost:
        raise ValueError(
            f"`{name}` holds {array.dtype} values that {narrow} cannot hold. {_WAY_OUT}"
        )


def _blurs(array: np.ndarray, rounded: np.ndarray, finite: np.ndarray) -> bool:
    """Whether rounding is a good part of the differences in some column, as with timestamps."""
    if not array.ndim or array.dtype.kind != "f":
        return False
    low, high = (
        array.min(0, where=finite, initial=np.inf),
        array.max(0, where=finite, initial=-np.inf),
    )
    errors = abs(rounded - array).max(0, where=finite, initial=0)
    # Differences near float64's own rounding are noise, and nothing is lost with them.
    real = (high - low > 1e-11 * abs(high)) & (abs(high) > 1)
    return bool((real & (errors > 0.01 * (high - low))).any())


def _check_leaf(leaf: Any, name: str) -> None:
    refuse_masked(leaf, name)
    if has_labels(leaf) and leaf.ndim > 1:
        for column, series in leaf.items():
            _check_leaf(series, f"{name}[{column!r}]")
    elif isinstance(leaf, int) and abs(leaf) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max:
        raise ValueError(f"`{name}` is too large a whole number for JAX. {_WAY_OUT}")
    elif isinstance(leaf, float) or (
        hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
    ):
        array = np.asarray(numbers_of(leaf) if has_labels(leaf) else leaf)
        if array.dtype.kind in "iufc":
            _check_width(array, name)


def _check_alignment(series: dict[str, Any]) -> None:
    """pandas would pair entries by label, where arrays pair them by position."""
    for name, own in series.items():
        for other_name, other in series.items():
            alike = len(own) == len(other) and own.index.isin(other.index).all()
            if alike and not own.index.equals(other.index) and other.index.isin(own.index).all():
                raise ValueError(
                    f"`{name}` and `{other_name}` have the same labels in different orders, and "
                    "jnis pairs entries by position. Use `reindex`, or pass their `values`."
                )


def check_args(args: Any, name: str = "args") -> None:
    """Refuse what cannot be taken as it was meant, naming the argument."""
    leaves = {
        name + jax.tree_util.keystr(path): leaf
        for path, leaf in jax.tree.leaves_with_path(args, lambda leaf: isinstance(leaf, Node))
        if not isinstance(leaf, Node) and not is_traced(leaf)
    }
    for own, leaf in leaves.items():
        _check_leaf(leaf, own)
    _check_alignment({own: leaf for own, leaf in leaves.items() if has_labels(leaf)})


def freeze_args(args: Any) -> Any:
    """`freeze`, with each Series and DataFrame `labelled`."""
    return jax.tree.map(lambda leaf: labelled(leaf) if has_labels(leaf) else freeze(leaf), args)
