"""Functions that JAX cannot trace, called on the host in batches."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jnis.inputs import real_dtype


@dataclasses.dataclass
class HostCalls:
    """What an estimator and the host functions inside it tell each other."""

    somewhere: Callable[[], Any]  # a point of the domain
    probes: set[int] = dataclasses.field(default_factory=set)
    traced: bool = False  # whether any has been


_CURRENT: contextvars.ContextVar[HostCalls | None] = contextvars.ContextVar("jnis", default=None)
# Callbacks run on other threads, so this cannot be in the context.
_RAISED: list[BaseException] = []


def spent_on_probes() -> int:
    """Evaluations to set aside for learning the shape of a host function's output."""
    calls = _CURRENT.get()
    return int(calls is not None and bool(calls.probes))


def calls_host() -> bool:
    """Whether a host function has been traced for the current estimator."""
    calls = _CURRENT.get()
    return calls is not None and calls.traced


@contextlib.contextmanager
def host_calls(somewhere: Callable[[], Any]) -> Iterator[None]:
    """Offer host functions a point to probe, and pass their exceptions on as they were raised."""
    token = _CURRENT.set(HostCalls(somewhere))
    _RAISED.clear()
    try:
        yield
    except Exception as error:
        if _RAISED and str(_RAISED[0]) in str(error):
            raise _RAISED[0] from None
        raise
    finally:
        _CURRENT.reset(token)
        _RAISED.clear()


def _run(function: Callable[..., Any], x: Any, args: Any) -> Any:
    """The outputs for points `(m, d)`, in working precision."""

    def convert(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        if leaf.shape[:1] != (len(x),):
            raise ValueError(
                f"A function in `from_numpy` must map points {x.shape} to an array with "
                f"{len(x)} rows, but gave shape {leaf.shape}."
            )
        return leaf.astype(
            np.result_type(x.dtype, np.complex64) if leaf.dtype.kind == "c" else x.dtype
        )

    output = function(np.array(x), *jax.tree.map(np.array, args))
    return jax.tree.map(convert, output, is_leaf=lambda leaf: isinstance(leaf, list))


def _batched(function: Callable[..., Any], x: np.ndarray, arrays: list[np.ndarray]) -> Any:
    """One call for each value of the arguments, which `vmap` may have batched too."""
    depth = x.ndim - 1
    if any(size > 1 for array in arrays for size in array.shape[:depth]):
        count = max(len(part) for part in [x, *arrays])
        rows = [
            _batched(function, x[i % len(x)], [a[i % len(a)] for a in arrays]) for i in range(count)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts), *rows)
    output = _run(function, x.reshape(-1, x.shape[-1]), [a[(0,) * depth] for a in arrays])
    return jax.tree.map(lambda leaf: leaf.reshape(x.shape[:-1] + leaf.shape[1:]), output)


class HostFunction:
    """See `from_numpy`."""

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...] | None) -> None:
        self.function, self.shape = function, shape
        self.outputs: dict[Any, Any] = {}

    def _output(self, function: Callable[..., Any], dim: int, args: Any) -> Any:
        """The shapes of one point's output."""
        calls = _CURRENT.get()
        if calls is not None:
            calls.traced = True
        if self.shape is not None:
            return jax.ShapeDtypeStruct(self.shape, real_dtype())
        if calls is not None:
            calls.probes.add(id(self))
        signature = (dim, real_dtype(), str(jax.tree.map(np.shape, args)))
        if signature not in self.outputs:
            x = np.full((1, dim), 0.4, real_dtype())
            with contextlib.suppress(TypeError), jax.ensure_compile_time_eval():
                x = x if calls is None else np.asarray(calls.somewhere()).reshape(1, dim)
            # Only the shape is wanted, so ones stand in for the traced arguments.
            with np.errstate(all="ignore"):
                output = _run(function, x, jax.tree.map(lambda a: np.ones(a.shape, a.dtype), args))
            self.outputs[signature] = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), output
            )
        return self.outputs[signature]

    def __call__(self, x: Array, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Array)]
        fixed = [None if i in traced else leaf for i, leaf in enumerate(leaves)]

        def function(x: Any, *arrays: Any) -> Any:
            given = dict(zip(traced, arrays, strict=True))
            rebuilt = [given.get(i, leaf) for i, leaf in enumerate(fixed)]
            return self.function(x, *jax.tree.unflatten(structure, rebuilt))

        arrays = [leaves[i] for i in traced]
        output = self._output(function, x.shape[-1], arrays)

        def callback(x: Any, *arrays: Any) -> Any:
            try:
                return _batched(function, np.asarray(x), [np.asarray(a) for a in arrays])
            except BaseException as error:
                _RAISED.append(error)
                raise

        return jax.pure_callback(callback, output, x, *arrays, vmap_method="expand_dims")


def from_numpy(f: Callable[..., Any], *, shape: tuple[int, ...] | None = None) -> HostFunction:
    """Wrap a host function `f(x, *args)`, from points `(m, d)` to `(m, ...)`, for any estimator.

    `f` gets NumPy arrays, a chunk at a time. One point of the budget is spent to learn the shape
    of its output, with ones for `args`, unless `shape` gives that of one point's real output.
    Its exceptions reach the caller, inside JAX's runtime error when under `jit`.
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function of a batch of points, got {type(f).__name__}.")
    return HostFunction(f, None if shape is None else tuple(shape))
