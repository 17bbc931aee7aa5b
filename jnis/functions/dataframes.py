"""A DataFrame in `args`, which a function may read as one array or by column."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jnis.core.pytree import Node, freeze, thaw

Result = TypeVar("Result")


class ByName(Node, static=("names",)):
    """Columns by name, as `d["y"]` or `d.y`. A list of names gives a matrix."""

    names: tuple[Any, ...]
    arrays: tuple[Any, ...]

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            columns = [self[each] for each in name]
            module: Any = np if all(isinstance(c, np.ndarray) for c in columns) else jax.numpy
            return module.stack(columns, 1)
        if self.names.count(name) != 1:
            raise KeyError(f"The table needs one column {name!r}, and has {list(self.names)}.")
        return thaw(self.arrays[self.names.index(name)])

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("names", ()):
            raise AttributeError(f"The table has no column {name!r}.")
        return self[name]


class Table(Node):
    """Both forms of a DataFrame."""

    whole: Any
    columns: ByName


def _column(series: Any) -> Any:
    """Numbers as an array, with NaN for missing ones. Anything else stays as it is."""
    if getattr(series.dtype, "kind", "O") not in "biuf":
        return freeze(series)
    array = np.asarray(series)
    return series.to_numpy(float, na_value=np.nan) if array.dtype == object else array


def freeze_args(args: Any) -> Any:
    """`freeze`, with each DataFrame as a `Table`."""

    def wrap(leaf: Any) -> Any:
        if not (hasattr(leaf, "columns") and hasattr(leaf, "items") and hasattr(leaf, "__array__")):
            return freeze(leaf)
        arrays = tuple(_column(series) for _, series in leaf.items())
        return Table(freeze(leaf), ByName(tuple(leaf.columns), arrays))

    return jax.tree.map(wrap, args)


def with_args(function: Callable[..., Result], args: Any) -> Result:
    """`function(*args)`, with tables whole if it takes them so, and otherwise as columns."""

    def is_table(leaf: Any) -> bool:
        return isinstance(leaf, Table)

    def call(form: str) -> Result:
        chosen = jax.tree.map(
            lambda a: getattr(a, form) if is_table(a) else a, args, is_leaf=is_table
        )
        return function(*thaw(chosen))

    if not any(map(is_table, jax.tree.leaves(args, is_table))):
        return function(*thaw(args))
    try:
        return call("whole")
    except Exception:
        return call("columns")
