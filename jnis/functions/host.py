"""Functions that JAX cannot trace, called on the host in batches."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.compiling import in_any_trace
from jnis.core.inputs import real_dtype
from jnis.functions.callbacks import host_callback

_PARTS = 64  # that a batch is cut into for an executor, whose number of workers is not known
_FORMS = (
    "`from_numpy` calls the function with a batch of points, of shape (m, d), and needs m rows "
    "back: read an input as x[:, 0]. For a function of one point, use from_numpy(f, batched=False)."
)


@dataclasses.dataclass(eq=False)
class HostUse:
    """What tracing a function showed of the host functions in it."""

    called: bool = False
    probed: bool = False  # whether one spends an evaluation to learn the shape of its output


@dataclasses.dataclass(eq=False)
class HostCalls:
    """What an estimator and the host functions inside it tell each other."""

    somewhere: Callable[[], Any]  # a point of the domain
    use: HostUse = dataclasses.field(default_factory=HostUse)
    eager: bool = False  # whether the estimator waits for its result, and so can raise
    raised: list[tuple[object, BaseException]] = dataclasses.field(default_factory=list)


_CURRENT: contextvars.ContextVar[HostCalls | None] = contextvars.ContextVar("jnis", default=None)
_WATCHERS: contextvars.ContextVar[tuple[HostUse, ...]] = contextvars.ContextVar("jnis", default=())
# Callbacks run on other threads, so they cannot look in the context.
_RUNNING: list[HostCalls] = []


def spent_on_probes() -> int:
    """Evaluations to set aside for learning the shape of a host function's output."""
    calls = _CURRENT.get()
    return int(calls is not None and calls.use.probed)


@contextlib.contextmanager
def watching_host() -> Iterator[HostUse]:
    """Record the host functions that are traced inside."""
    use = HostUse()
    token = _WATCHERS.set((*_WATCHERS.get(), use))
    try:
        yield use
    finally:
        _WATCHERS.reset(token)


def note_host_use(use: HostUse) -> None:
    """Tell the current estimator, and every function that is being traced."""
    calls = _CURRENT.get()
    for watcher in (*_WATCHERS.get(), *([calls.use] if calls else [])):
        watcher.called |= use.called
        watcher.probed |= use.probed


def pass_on_failure() -> None:
    """Raise what a host function of the current estimator has raised, if anything."""
    calls = _CURRENT.get()
    if calls is not None and calls.eager and calls.raised:
        raise calls.raised[0][1] from calls.raised[0][1].__cause__


@contextlib.contextmanager
def host_calls(somewhere: Callable[[], Any]) -> Iterator[None]:
    """Offer host functions a point to probe, and pass their exceptions on as they were raised."""
    calls = HostCalls(somewhere, eager=not in_any_trace())
    token = _CURRENT.set(calls)
    _RUNNING.append(calls)
    try:
        yield
        if calls.raised and len(_RUNNING) == 1:
            raise calls.raised[0][1]
    except Exception as error:
        for _, own in calls.raised:
            if own is not error and (len(_RUNNING) == 1 or str(own) in str(error)):
                raise own from own.__cause__
        raise
    finally:
        _CURRENT.reset(token)
        _RUNNING.remove(calls)


def _guarded(owner: object, run: Callable[[], Any], blank: Callable[[], Any]) -> Any:
    """`run()` inside a callback, with its exception kept for the estimator.

    One that passes through XLA is printed again when Python exits. So if a single estimator is
    waiting, which will raise it, the callback gives NaN from then on.
    """
    running = list(_RUNNING)
    waited_for = len(running) == 1 and running[0].eager
    if waited_for and any(who is owner for who, _ in running[0].raised):
        return blank()
    try:
        return run()
    except BaseException as error:
        for calls in running:
            calls.raised.append((owner, error))
        if waited_for:
            return blank()
        raise


def _by_arguments(run: Callable[..., Any], x: np.ndarray, arrays: list[np.ndarray]) -> Any:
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


class HostFunction:
    """See `from_numpy`."""

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, ...] | None,
        batched: bool,
        executor: Executor | None,
    ) -> None:
        self.function, self.shape, self.batched, self.executor = function, shape, batched, executor
        self.outputs: dict[Any, Any] = {}

    def _results(self, parts: list[np.ndarray], args: Any) -> list[Any]:
        """The function's result for each part. A failure cancels those that have not begun."""
        futures: list[Future[Any]] = []
        results: list[Any] = []
        try:
            if self.executor is not None:
                futures.extend(self.executor.submit(self.function, part, *args) for part in parts)
            for i, part in enumerate(parts):
                results.append(futures[i].result() if futures else self.function(part, *args))
        except BaseException as error:
            for future in futures:
                future.cancel()
            if not self.batched:
                error.add_note(f"It was raised at the point x = {parts[len(results)].tolist()}.")
            elif isinstance(error, IndexError | TypeError | ValueError):
                error.add_note(_FORMS)
            raise
        return results

    def _run(self, x: np.ndarray, args: Any) -> Any:
        """The outputs for points `(m, d)`, in working precision."""
        pieces = 1 if self.executor is None else min(len(x), _PARTS)
        parts = np.array_split(np.array(x), pieces) if self.batched else list(np.array(x))

        def join(*leaves: Any) -> np.ndarray:
            rows = [np.asarray(leaf) if self.batched else np.asarray(leaf)[None] for leaf in leaves]
            for own, part in zip(rows, parts, strict=True):
                if self.batched and own.shape[:1] != (len(part),):
                    raise ValueError(f"Points {part.shape} gave shape {own.shape}. {_FORMS}")
            joined = np.concatenate(rows)
            if joined.dtype.kind not in "biufc" and any(leaf is None for leaf in joined.flat):
                raise TypeError("A function in `from_numpy` must return numbers, but gave None.")
            is_complex = joined.dtype.kind == "c"
            return joined.astype(np.result_type(x.dtype, np.complex64) if is_complex else x.dtype)

        results = self._results(parts, args)
        return jax.tree.map(join, *results, is_leaf=lambda a: a is None or isinstance(a, list))

    def _output(self, run: Callable[..., Any], dim: int, arrays: list[Array]) -> Any:
        """The shapes of one point's output."""
        calls = _CURRENT.get()
        note_host_use(HostUse(called=True, probed=self.shape is None))
        if self.shape is not None:
            return jax.ShapeDtypeStruct(self.shape, real_dtype())
        signature = (dim, real_dtype(), str(jax.tree.map(np.shape, arrays)))
        if signature not in self.outputs:
            x = np.full((1, dim), 0.4, real_dtype())
            with contextlib.suppress(TypeError), jax.core.eval_context():
                x = x if calls is None else np.asarray(calls.somewhere()).reshape(1, dim)
            # Only the shape is wanted, so ones stand in for the traced arguments.
            with np.errstate(all="ignore"):
                output = run(x, [np.ones(array.shape, array.dtype) for array in arrays])
            self.outputs[signature] = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), output
            )
        return self.outputs[signature]

    def __call__(self, x: Array, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Array)]
        fixed = [None if i in traced else leaf for i, leaf in enumerate(leaves)]

        def run(x: np.ndarray, arrays: list[np.ndarray]) -> Any:
            given = dict(zip(traced, map(np.array, arrays), strict=True))
            rebuilt = [given.get(i, leaf) for i, leaf in enumerate(fixed)]
            return self._run(x, jax.tree.unflatten(structure, rebuilt))

        output = self._output(run, x.shape[-1], [leaves[i] for i in traced])

        def callback(x: np.ndarray, *arrays: np.ndarray) -> Any:
            def blank() -> Any:
                lead = np.broadcast_shapes(*(a.shape[: x.ndim - 1] for a in (x, *arrays)))
                return jax.tree.map(lambda a: np.full(lead + a.shape, np.nan, a.dtype), output)

            return _guarded(self, lambda: _by_arguments(run, x, list(arrays)), blank)

        return host_callback(callback, output, jnp.asarray(x), *(leaves[i] for i in traced))


def from_numpy(
    f: Callable[..., Any],
    *,
    shape: tuple[int, ...] | None = None,
    batched: bool = True,
    executor: Executor | None = None,
) -> HostFunction:
    """Wrap a function that JAX cannot trace, such as a simulator, for any estimator.

    Args:
        f: `f(x, *args)` on NumPy arrays. It maps points `(m, d)` to `(m, ...)`.
        shape: that of one point's real output. Without it, one point of the budget is spent to
            learn it, with ones for `args`.
        batched: if False, `f` takes one point `(d,)` at a time.
        executor: any `concurrent.futures.Executor`, over which each batch is spread. A process
            pool needs an `f` that can be pickled, and the "spawn" context, as JAX has threads.

    An exception in `f` reaches the caller, with a note of the point if `f` takes one at a time.
    Under `jit` it is inside JAX's runtime error.
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function, got {type(f).__name__}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"`executor` must have `submit`, as a pool has; got {executor!r}.")
    return HostFunction(f, None if shape is None else tuple(shape), bool(batched), executor)
