"""One source for two back ends: JAX, and NumPy on the host.

Compiling the automatic method takes far longer than running it. So outside a trace on a CPU it runs
uncompiled, in float64, and only the user's functions are compiled. Code that runs both ways takes
its arrays from `xp` and its control flow from this module.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

State = TypeVar("State")
Tree = TypeVar("Tree")

_HOST = contextvars.ContextVar("jnis on host", default=False)
hosted = _HOST.get


@contextlib.contextmanager
def on_host(enabled: bool = True) -> Iterator[None]:
    """Make `xp` NumPy. As in JAX, overflow and NaN are then values, and do not warn."""
    token = _HOST.set(enabled)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _HOST.reset(token)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if hosted() else jnp, name)


xp: Any = _Namespace()


def fetch(tree: Tree) -> Tree:
    """`tree` with no gradient, as arrays of the current back end."""
    if not hosted():
        return lax.stop_gradient(tree)

    def convert(leaf: Any) -> Any:
        array = np.asarray(lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf)
        return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def held(tree: Tree) -> Tree:
    """`lax.stop_gradient`."""
    return tree if hosted() else lax.stop_gradient(tree)


def cond(test: Any, yes: Callable[..., State], no: Callable[..., State], *operands: Any) -> State:
    """`lax.cond`."""
    if hosted():
        return yes(*operands) if test else no(*operands)
    return lax.cond(test, yes, no, *operands)


def switch(index: Any, branches: Sequence[Callable[..., State]], *operands: Any) -> State:
    """`lax.switch`."""
    return branches[index](*operands) if hosted() else lax.switch(index, branches, *operands)


def while_loop(test: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """`lax.while_loop`."""
    if not hosted():
        return lax.while_loop(test, step, state)
    while test(state):
        state = step(state)
    return state


def repeat(count: Any, step: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop` from 0."""
    if not hosted():
        return lax.fori_loop(0, count, step, state)
    for number in range(count):
        state = step(number, state)
    return state


def scan(step: Callable[[State, Any], tuple[State, Any]], state: State, rows: Any) -> Any:
    """`lax.scan`."""
    if not hosted():
        return lax.scan(step, state, rows)
    leaves, structure = jax.tree.flatten(rows)
    outputs = []
    for row in zip(*leaves, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return state, stack(outputs)


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """`lax.map`."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def stack(trees: Sequence[Tree]) -> Tree:
    """Pytrees of one structure as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: xp.asarray(leaves), *trees)


def put(array: Any, index: Any, values: Any, reuse: bool = False) -> Array:
    """`array` with `values` at `index`. Unless the caller lets it `reuse` the array, a copy."""
    if not hosted():
        return jnp.asarray(array).at[index].set(jnp.asarray(values, array.dtype))
    array = array if reuse else array.copy()
    array[index] = values
    return array


def only(mask: Array, tree: Tree) -> Tree:
    """The points, along the last axis, that matter. Under a trace shapes are fixed: all of them."""
    return jax.tree.map(lambda leaf: leaf[..., mask], tree) if hosted() else tree


def filled(mask: Array, own: Array, other: Array) -> Array:
    """`other`, with the points that `only(mask, ...)` gave in their places."""
    return put(other, (..., mask), own) if hosted() else xp.where(mask, own, other)


def put_member(stack: Tree, index: Any, member: Tree) -> Tree:
    """A stack of pytrees with one replaced."""
    return jax.tree.map(lambda rows, row: put(rows, index, row), stack, member)


def mapped_where(mask: Array, function: Callable[[Array], Array], x: Array, other: Array) -> Array:
    """`where(mask, function(x), other)` for a function of each point, along the last axis."""
    if hosted() and not mask.all():
        return put(other, (..., mask), function(x[..., mask])) if mask.any() else other
    return function(x) if hosted() else xp.where(mask, function(x), other)


def bin_sum(index: Array, weights: Array, size: int) -> Array:
    """The total of `weights` in each of `size` bins. Both arrays have one shape."""
    if hosted():
        # An index made from NaN can be anything.
        return np.bincount(index.ravel().clip(0, size - 1), weights.ravel(), size)  # type: ignore
    return jnp.bincount(index.ravel(), weights.ravel(), length=size)


def largest(values: Array, count: int) -> Array:
    """The indices of the `count` largest along the last axis, largest first."""
    return xp.argsort(-values, axis=-1, stable=True)[..., :count]


def bitcast(x: Any, dtype: Any) -> Array:
    """The same bits as another type of the same size."""
    return np.asarray(x).view(dtype) if hosted() else lax.bitcast_convert_type(x, dtype)  # type: ignore


def _or_nan(name: str, failed: Callable[..., Any]) -> Callable[..., Any]:
    """A function of `xp.linalg` that gives NaN where it fails, as JAX's do."""

    def call(*matrices: Any) -> Any:
        try:
            return getattr(xp.linalg, name)(*matrices)
        except np.linalg.LinAlgError:
            return failed(*(matrix * np.nan for matrix in matrices))

    return call


cholesky = _or_nan("cholesky", lambda a: a)
inverse = _or_nan("inv", lambda a: a)
solve = _or_nan("solve", lambda a, b: b)
eigh = _or_nan("eigh", lambda a: (a[..., 0], a))
