"""Immutable pytree classes, and pytrees that mix arrays with Python objects."""

import inspect
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.snapshots import forgive_changes, snapshot
from jnis.core.tables import lookup
from jnis.core.types import (
    Boolean,
    Count,
    EitherArray,
    PyTree,
    Tree,
)


class Node:
    """An immutable pytree whose fields are its annotations.

    Fields named in the class keyword `static` are part of the tree's structure, not leaves.
    """

    field_names: ClassVar[tuple[str, ...]] = ()
    static_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, static: tuple[str, ...] = ()) -> None:
        own = [n for n, t in inspect.get_annotations(cls).items() if "ClassVar" not in str(t)]
        cls.field_names = tuple(dict.fromkeys([*cls.field_names, *own]))
        cls.static_names = fixed = cls.static_names + static
        free = [name for name in cls.field_names if name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in free]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            fields = vars(node)
            return [fields[name] for name in free], tuple(fields[name] for name in fixed)

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, held = flatten(node)
            return list(zip(keys, children, strict=True)), held

        def unflatten(held: Any, children: Any) -> Node:
            return cls.from_fields(dict(zip([*fixed, *free], [*held, *children], strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __init__(self, *values: Any, **named: Any) -> None:
        defaults = {name: getattr(self, name) for name in self.field_names if hasattr(self, name)}
        vars(self).update(defaults | dict(zip(self.field_names, values, strict=False)) | named)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Build an instance without the constructor's conversions and checks."""
        node = object.__new__(cls)
        vars(node).update(fields)
        return node

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return self.from_fields(vars(self) | changes)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # A pickle from before a field was added gets that field's default.
        kind = type(self)
        defaults = {name: getattr(kind, name) for name in self.field_names if hasattr(kind, name)}
        vars(self).update(defaults | fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, edgeitems=2):
            fields = ", ".join(f"{name}={getattr(self, name)}" for name in self.field_names)
        return f"{type(self).__name__}({fields})"


@jax.tree_util.register_static
class Static:
    """Any object as a leafless pytree, compared by value if hashable and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key: Any = (type(value), value)
        try:
            hash(value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@jax.tree_util.register_static
class Snapshot(Static):
    """An object of the user's, compared by what it held when this was made."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, snapshot(value)

    def forgive_changes(self) -> None:
        """Those that tracing it has made."""
        forgive_changes(self.value, self._key)


def freeze(tree: PyTree) -> PyTree:
    """`tree` with every leaf that JAX cannot trace wrapped in a `Snapshot`."""

    def wrap(leaf: PyTree) -> PyTree:
        if isinstance(leaf, jax.Array | jax.core.Tracer | int | float | complex):
            return leaf
        if hasattr(leaf, "__array__") and not callable(leaf):
            array = np.asarray(leaf)
            if array.dtype.kind in "biufc":
                return array
        return Snapshot(leaf)

    return jax.tree.map(wrap, tree)


def thaw(tree: PyTree) -> PyTree:
    """Undo `freeze`."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Static) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Static | Node),
    )


def take(stack: PyTree, index: Count | slice) -> PyTree:
    """One member of a pytree whose leaves share a leading axis."""
    if isinstance(index, jax.Array):
        return jax.tree.map(lambda leaf: lookup(leaf, index), stack)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stack)


def put(stack: Tree, index: Count, member: PyTree) -> Tree:
    """A stack with one member replaced."""

    def replace(rows: Array, row: EitherArray) -> Array:
        row = jnp.asarray(row, rows.dtype)
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(replace, stack, member)


def stacked(tree: Tree) -> Tree:
    """`tree` as a stack of one."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def either(condition: Boolean, first: Tree, second: PyTree) -> Tree:
    """`where` on two pytrees of one structure. A vector of conditions chooses along their stack."""

    def choose(a: EitherArray, b: EitherArray) -> Array:
        if a is b:
            return jnp.asarray(a)
        shape = jnp.shape(condition)
        return jnp.where(jnp.reshape(condition, shape + (1,) * (jnp.ndim(a) - len(shape))), a, b)

    return jax.tree.map(choose, first, second)
