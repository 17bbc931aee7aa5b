"""A pandas Series or DataFrame in `args`, which a function may read as an array or by label."""

import contextvars
import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jnis.core.pytree import Node, thaw
from jnis.core.types import (
    PyTree,
)
from jnis.functions.host_calls import watching_host
from jnis.functions.unusable import Unusable

Result = TypeVar("Result")

_READS: contextvars.ContextVar[list[Hashable]] = contextvars.ContextVar("jnis")


def _position(labels: tuple[Hashable, ...] | range, label: Hashable, what: str) -> int:
    if not isinstance(label, Hashable) or isinstance(label, jax.Array) or labels.count(label) != 1:  # type: ignore[arg-type]
        shown = f"{list(labels[:20])}{' and more' * (len(labels) > 20)}"
        raise KeyError(f"The {what} needs one {label!r}, and has {shown}.")
    _READS.get([]).append(label)
    return labels.index(label)  # type: ignore[arg-type]


class _Labelled(Node):
    """Wherever no label is given, it stands for the array of its values."""

    whole: Any

    @property
    def values(self) -> Any:
        return thaw(self.whole)

    iloc = values

    def to_numpy(self) -> Any:
        return self.values

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)


def _on_values(name: str, reflected: bool) -> Callable[[_Labelled, Any], Any]:
    def apply(own: _Labelled, other: Any) -> Any:
        pair = own.values, other.values if isinstance(other, _Labelled) else other
        return getattr(operator, name)(*(pair[::-1] if reflected else pair))

    return apply


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(_Labelled, f"__{_name}__", _on_values(_name, False))
    setattr(_Labelled, f"__r{_name}__", _on_values(_name, True))


class ByIndex(_Labelled, static=("index",)):
    """Entries by label, as `s["a"]`, `s.loc["a"]` or `s.a`. A list of labels gives a vector."""

    index: tuple[Hashable, ...] | range

    @property
    def loc(self) -> "ByIndex":
        """As in pandas."""
        return self

    def __getitem__(self, label: Hashable) -> Any:
        if isinstance(label, list):
            return self.values[np.array([_position(self.index, own, "Series") for own in label])]
        return self.values[_position(self.index, label, "Series")]

    def __iter__(self) -> Any:
        return iter(self.values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self.field_names:
            raise AttributeError(name)
        return self[name] if name in self.index else getattr(self.values, name)


class ByName(_Labelled, static=("columns",)):
    """Columns by name, as `d["y"]` or `d.y`. A list of names gives a matrix."""

    columns: tuple[Hashable, ...]
    arrays: tuple[Any, ...]

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            columns = [self[each] for each in name]
            module: Any = np if all(isinstance(c, np.ndarray) for c in columns) else jnp
            return module.stack(columns, 1)
        return thaw(self.arrays[_position(self.columns, name, "table's columns")])

    def __iter__(self) -> Any:
        raise TypeError("Loop over the table's `columns`, or over its `values`.")

    def __getattr__(self, name: str) -> Any:
        if name == "shape":
            return self.values.shape
        if name not in vars(self).get("columns", ()):
            raise AttributeError(f"The table has no column {name!r}.")
        return self[name]


def numbers_of(data: Any) -> Any:
    """A Series or DataFrame of numbers as an array, with NaN for missing ones. Others stay."""
    dtypes = list(data.dtypes) if data.ndim > 1 else [data.dtype]
    if any(getattr(dtype, "kind", "O") not in "biuf" for dtype in dtypes):
        return data
    array = np.asarray(data)
    return data.to_numpy(float, na_value=np.nan) if array.dtype == object else array


def has_labels(value: object) -> bool:
    """Whether it is a Series or a DataFrame."""
    return all(hasattr(type(value), name) for name in ("iloc", "items", "__array__"))


def _is_ambiguous(data: _Labelled) -> bool:
    """Whether a label could be taken for a position, and mean something else."""
    labels = data.columns if isinstance(data, ByName) else data.index  # type: ignore[attr-defined]
    return not isinstance(labels, range) and any(isinstance(a, int | np.integer) for a in labels)


def with_args(function: Callable[..., Result], args: PyTree) -> Result:
    """`function(*args)`, with labelled data as plain arrays if it takes them so. Labels that are
    whole numbers are tried as labels first."""

    def is_labelled(leaf: object) -> bool:
        return isinstance(leaf, _Labelled)

    def as_arrays() -> Result:
        plain = jax.tree.map(lambda a: a.whole if is_labelled(a) else a, args, is_leaf=is_labelled)
        return function(*thaw(plain))

    found = list(filter(is_labelled, jax.tree.leaves(args, is_labelled)))
    if not found:
        return function(*thaw(args))
    if not any(map(_is_ambiguous, found)):
        try:
            return as_arrays()
        except Exception:
            if not any(isinstance(thaw(own.whole), Unusable) for own in found):
                return function(*thaw(args))
    reads: list[Hashable] = []
    token = _READS.set(reads)
    try:
        with watching_host() as host:
            result = function(*thaw(args))
        # A host function reads its labels only later, when it runs.
        if reads or host.called:
            return result
    except Exception as error:
        if reads:
            error.add_note(
                f"`args` was read by the label {reads[0]!r}. For positions, use `.values`."
            )
            raise
    finally:
        _READS.reset(token)
    return as_arrays()
