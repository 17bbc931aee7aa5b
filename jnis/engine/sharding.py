"""Spread a step's chunks over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec


def zeros_like_output(function: Callable[..., Any], *args: Any) -> Any:
    """Zeros in the shape of `function(*args)`."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function, *args))


def map_tasks(task: Callable[[Array], Any], count: int, mesh: Mesh | None) -> Any:
    """`task(0)` to `task(count - 1)`, stacked. Only the tasks' results cross devices."""
    if mesh is None:
        return lax.map(task, jnp.arange(count, dtype=jnp.int32))
    each = -(-count // mesh.size)

    def guarded(index: Array) -> Any:
        return lax.cond(index < count, task, lambda i: zeros_like_output(task, i), index)

    def on_device() -> Any:
        first = lax.axis_index("chunks").astype(jnp.int32) * each
        results = lax.map(guarded, first + jnp.arange(each, dtype=jnp.int32))
        return jax.tree.map(lambda a: lax.all_gather(a, "chunks", tiled=True)[:count], results)

    line = Mesh(mesh.devices.ravel(), ("chunks",))
    return jax.shard_map(
        on_device, mesh=line, in_specs=(), out_specs=PartitionSpec(), check_vma=False
    )()
