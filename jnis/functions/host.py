"""Functions that JAX cannot trace, called on the host in batches."""

import contextlib
import numbers
import os
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import real_dtype
from jnis.core.snapshots import Opaque
from jnis.core.types import (
    PyTree,
    UserFunction,
)
from jnis.functions import host_calls
from jnis.functions.callbacks import host_callback
from jnis.functions.journal import Journal
from jnis.functions.simulator import Simulator
from jnis.functions.unusable import Unusable

_TRACED = jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError


def _by_arguments(run: UserFunction, x: np.ndarray, arrays: list[np.ndarray]) -> PyTree:
    """One call for each value of the arguments, which `vmap` may have batched too."""
    depth = x.ndim - 1
    if any(size > 1 for array in arrays for size in array.shape[:depth]):
        count = max(len(part) for part in [x, *arrays])
        rows = [
            _by_arguments(run, x[i % len(x)], [a[i % len(a)] for a in arrays]) for i in range(count)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts), *rows)
    output = run(x.reshape(-1, x.shape[-1]), [a[(0,) * depth] for a in arrays])
    return jax.tree.map(lambda leaf: leaf.reshape(x.shape[:-1] + leaf.shape[1:]), output)


class HostFunction(Opaque):
    """See `from_numpy`."""

    def __init__(self, simulator: Simulator, shape: tuple[int, ...] | None) -> None:
        self.simulator, self.shape = simulator, shape
        self.outputs: dict[Any, Any] = {}

    def expect(self, dim: int, value: PyTree) -> None:
        """Take the shape of its output from an earlier estimate's `value`, which saves a call."""
        self.outputs[dim] = jax.eval_shape(lambda: value)

    def _output(self, args: PyTree, dim: int, signature: str) -> PyTree:
        """The shapes of one point's output."""
        calls, journal, shape = host_calls.current(), self.simulator.journal, self.shape
        host_calls.note_host_use(host_calls.HostUse(True, shape is None, [self.simulator]))
        if journal is not None:
            journal.refresh(dim, shape)
        if shape is not None:
            return jax.ShapeDtypeStruct(shape, real_dtype())
        key = dim, real_dtype(), signature
        if key not in self.outputs and calls is not None and calls.resumed and dim in self.outputs:
            return self.outputs[dim]
        if key not in self.outputs:
            x = np.full((1, dim), 0.4, real_dtype())
            # A domain that is traced has no point to offer yet.
            with contextlib.suppress(*_TRACED), jax.core.eval_context():
                x = x if calls is None else np.asarray(calls.somewhere()).reshape(1, dim)
            with np.errstate(all="ignore"):
                self.outputs[key] = self.simulator.probe(x, args, bool(calls and calls.primed))
            if calls is not None:
                calls.probes += not calls.primed
        return self.outputs[key]

    def __call__(self, x: Array, *args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        # NumPy can take what JAX cannot.
        leaves = [leaf.value if isinstance(leaf, Unusable) else leaf for leaf in leaves]
        traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Array)]
        fixed = [None if i in traced else leaf for i, leaf in enumerate(leaves)]

        def rebuilt(arrays: list[np.ndarray]) -> PyTree:
            given = dict(zip(traced, map(np.array, arrays), strict=True))
            return jax.tree.unflatten(structure, [given.get(i, a) for i, a in enumerate(fixed)])

        # Only the shape is wanted, so ones stand in for the traced arguments.
        ones = [np.ones(leaves[i].shape, leaves[i].dtype) for i in traced]
        output = self._output(
            rebuilt(ones), x.shape[-1], str((structure, list(map(np.shape, ones))))
        )

        def run(x: np.ndarray, arrays: list[np.ndarray]) -> PyTree:
            return self.simulator.run(x, rebuilt(arrays), output)

        def callback(x: np.ndarray, *arrays: np.ndarray) -> PyTree:
            def blank() -> PyTree:
                lead = np.broadcast_shapes(*(a.shape[: x.ndim - 1] for a in (x, *arrays)))
                return jax.tree.map(lambda a: np.full(lead + a.shape, np.nan, a.dtype), output)

            return host_calls.guarded(self, lambda: _by_arguments(run, x, list(arrays)), blank)

        return host_callback(callback, output, jnp.asarray(x), *(leaves[i] for i in traced))


def from_numpy(
    f: UserFunction,
    *,
    shape: tuple[int, ...] | None = None,
    batched: bool = True,
    executor: Executor | None = None,
    journal: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    timeout: float | None = None,
) -> HostFunction:
    """Wrap a function that JAX cannot trace, such as a simulator, for any estimator.

    Args:
        f: `f(x, *args)` on NumPy arrays of 64 bits. It maps points `(m, d)` to `(m, ...)`.
        shape: that of one point's real output. Without it, one point of the budget is spent to
            learn it, with ones for `args`.
        batched: if False, `f` takes one point `(d,)` at a time.
        executor: any `concurrent.futures.Executor`, over which each batch is spread. A process
            pool needs an `f` that can be pickled, and the "spawn" context, as JAX has threads.
        journal: a CSV file to which each call is appended as soon as it ends. A point that is
            there is not run again, so the same estimator with the same key resumes. Give each
            function a file of its own. `f` must return a real number or array.
        on_error: with `"raise"`, an exception in `f` reaches the caller, with a note of the point
            if `f` takes one at a time. Under `jit` it is inside JAX's runtime error. With `"nan"`,
            its point counts as NaN, and the estimate's `message` names the first exception. A
            batch that fails is called again, point by point.
        timeout: the seconds after which a call on the `executor` fails with a `TimeoutError`.
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function, got {type(f).__name__}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"`executor` must have `submit`, as a pool has; got {executor!r}.")
    if not isinstance(on_error, str) or on_error not in ("raise", "nan"):
        raise ValueError(f'`on_error` must be "raise" or "nan", got {on_error!r}.')
    if not isinstance(journal, str | os.PathLike | None):
        raise TypeError(f"`journal` must be the path of a file, got {type(journal).__name__}.")
    if timeout is not None and not (isinstance(timeout, numbers.Real) and 0 < timeout < np.inf):
        raise ValueError(f"`timeout` must be a positive number of seconds, got {timeout!r}.")
    if timeout is not None and executor is None:
        raise ValueError("`timeout` needs an `executor`: a call in this thread cannot be given up.")
    kept = None if journal is None else Journal(journal)
    simulator = Simulator(f, bool(batched), executor, kept, on_error == "nan", timeout)
    return HostFunction(simulator, None if shape is None else tuple(shape))
