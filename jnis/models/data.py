"""A model's arguments, split into what is traced and what stays as the user gave it."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jnis.core.inputs import is_traced
from jnis.core.pytree import Node, Snapshot, Static, freeze
from jnis.core.types import (
    PyTree,
    UserFunction,
)
from jnis.functions.arguments import checked
from jnis.functions.labels import has_labels


class Data(Node, static=("traced",)):
    """`(args, kwargs)`."""

    given: PyTree
    traced: bool

    def bind(self, model: UserFunction) -> Callable[[], object]:
        """The model, with nothing left to pass."""
        args, kwargs = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
            self.given,
            is_leaf=lambda leaf: isinstance(leaf, Static),
        )
        bound = functools.partial(model, *args, **kwargs)
        # What the model computes from its data alone is then known, and may set a shape.
        return bound if self.traced else jax.ensure_compile_time_eval()(bound)


def split_data(given: PyTree, traced: bool) -> Data:
    """Floats and arrays are `traced` if so asked, so new data compile nothing. Ints set shapes."""

    def wrap(name: str, path: jax.tree_util.KeyPath, leaf: PyTree) -> PyTree:
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        numeric = isinstance(leaf, float) or (is_array and leaf.dtype.kind in "biuf")
        if is_traced(leaf) or (traced and numeric):
            return freeze(checked(leaf, name + jax.tree_util.keystr(path)))
        # A copy, since what is compiled for these contents may be traced again after they change.
        return Snapshot(leaf.copy() if isinstance(leaf, np.ndarray) or has_labels(leaf) else leaf)

    named = zip(("args", "kwargs"), given, strict=True)
    parts = (jax.tree.map_with_path(functools.partial(wrap, name), part) for name, part in named)
    return Data(tuple(parts), traced)
