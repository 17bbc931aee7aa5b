"""A model's arguments, split into what is traced and what stays as the user gave it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jnis.core.inputs import is_traced
from jnis.core.pytree import Node, Static


class Fixed(Static):
    """An array or table that is not traced, compared by its contents."""

    def __init__(self, value: Any) -> None:
        array = np.asarray(value)
        contents = tuple(map(repr, array.ravel())) if array.dtype == object else array.tobytes()
        labels = tuple(getattr(value, "columns", ()))
        self.value = value.copy() if hasattr(value, "copy") else value
        self._key = (type(value), array.dtype, array.shape, labels, contents)


jax.tree_util.register_static(Fixed)


class Data(Node):
    """`(args, kwargs)`."""

    given: Any

    def bind(self, model: Callable[..., Any]) -> Callable[[], Any]:
        """The model, with nothing left to pass."""
        args, kwargs = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
            self.given,
            is_leaf=lambda leaf: isinstance(leaf, Static),
        )
        return functools.partial(model, *args, **kwargs)


def split_data(given: Any, traced: bool) -> Data:
    """Floats and arrays are `traced` if so asked, so new data compile nothing. Ints set shapes."""

    def wrap(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        numeric = isinstance(leaf, float) or (is_array and leaf.dtype.kind in "biuf")
        if is_traced(leaf) or (traced and numeric):
            return leaf
        return Fixed(leaf) if hasattr(leaf, "__array__") else Static(leaf)

    return Data(jax.tree.map(wrap, given))
