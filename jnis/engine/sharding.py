"""Spread a step's chunks over the devices of a mesh."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jnis.core.compiling import in_any_trace
from jnis.core.inputs import Function, is_traced
from jnis.core.types import (
    PyTree,
    Tree,
    UserFunction,
)


def zeros_like_output(function: UserFunction, *args: PyTree) -> PyTree:
    """Zeros in the shape of `function(*args)`."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def gathered(tree: PyTree) -> PyTree:
    """`tree` with no array split over devices, since each chunk needs all of it."""

    def gather(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, Array) or jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
            return leaf
        if not is_traced(leaf):
            return np.asarray(leaf) if len(leaf.devices()) > 1 else leaf
        own = jax.typeof(leaf).sharding
        return jax.reshard(leaf, own.update(spec=PartitionSpec())) if any(own.spec) else leaf

    return jax.tree.map(gather, tree)


def outside_any_mesh(function: Function) -> Function:
    """An estimator whose `mesh` option works under the caller's own `jax.set_mesh`."""

    def free(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, Array) or is_traced(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = jnp.asarray(np.asarray(jax.random.key_data(leaf)))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return jax.device_put(np.asarray(leaf))

    @functools.wraps(function)
    def call(*args: PyTree, **named: Any) -> Any:
        if named.get("mesh") is None or jax.sharding.get_abstract_mesh().empty:
            return function(*args, **named)
        if in_any_trace():
            # There JAX allows no second mesh, so the final stage is left to its own partitioner.
            return function(*args, **named | {"mesh": None})
        with jax.set_mesh(None):
            args, named = jax.tree.map(free, (args, named))
            return jax.tree.map(free, function(*args, **named))

    return cast(Function, call)


def map_tasks(task: Callable[[Array], Tree], count: int, mesh: Mesh | None) -> Tree:
    """`task(0)` to `task(count - 1)`, stacked. Only the tasks' results cross devices."""
    if mesh is None:
        return lax.map(task, jnp.arange(count, dtype=jnp.int32))
    each = -(-count // mesh.size)

    def guarded(index: Array) -> PyTree:
        return lax.cond(index < count, task, lambda i: zeros_like_output(task, i), index)

    def on_device() -> PyTree:
        first = lax.axis_index("chunks").astype(jnp.int32) * each
        results = lax.map(guarded, first + jnp.arange(each, dtype=jnp.int32))
        return jax.tree.map(lambda a: lax.all_gather(a, "chunks", tiled=True)[:count], results)

    line = Mesh(mesh.devices.ravel(), ("chunks",))
    return jax.shard_map(
        on_device, mesh=line, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )()
