"""Run a NumPy function on a batch of points: on an executor, with a journal, through failures."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jnis.core.types import (
    PyTree,
    UserFunction,
)
from jnis.functions.host_calls import tolerate
from jnis.functions.journal import Journal

_PARTS = 64  # that a batch is cut into for an executor, whose number of workers is not known
_FORMS = (
    "`from_numpy` calls the function with a batch of points, of shape (m, d), and needs m rows "
    "back: read an input as x[:, 0]. For a function of one point, use from_numpy(f, batched=False)."
)


def _digest(args: PyTree) -> str:
    """Tells calls with other arguments apart in a journal."""
    leaves = jax.tree.leaves(args)
    digest = hashlib.sha256(str(len(leaves)).encode())
    for leaf in leaves:
        array = np.asarray(leaf)
        if array.dtype.kind in "biufc":
            digest.update(str(array.shape).encode() + array.astype(complex).tobytes())
        else:
            # An address differs from one process to the next.
            own = [
                getattr(a, "__qualname__", None) or getattr(a, "__dict__", a) for a in array.flat
            ]
            digest.update(re.sub(r" at 0x\w+", "", repr(own)).encode())
    return f"a{digest.hexdigest()[:15]}" if leaves else ""


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """The arguments of `from_numpy`."""

    function: UserFunction
    batched: bool
    executor: Executor | None
    journal: Journal | None
    tolerant: bool  # whether a call that raises counts as NaN
    # A call that has been made ahead of its batch: its point, and its rows or its error.
    ahead: list[tuple[np.ndarray, PyTree]] = dataclasses.field(default_factory=list)

    def _rows(self, part: np.ndarray, result: PyTree) -> PyTree:
        """A call's result as arrays, each with a row for every point of its `part`."""

        def rows(leaf: PyTree) -> np.ndarray:
            own = (
                np.ma.filled(leaf.astype(np.result_type(leaf, float)), np.nan)
                if np.ma.isMA(leaf)
                else leaf
            )
            own = np.asarray(own) if self.batched else np.asarray(own)[None]
            if own.shape[:1] != (len(part),):
                raise ValueError(f"Points {part.shape} gave shape {own.shape}. {_FORMS}")
            if own.dtype.kind not in "biufc" and any(entry is None for entry in own.flat):
                raise TypeError("A function in `from_numpy` must return numbers, but gave None.")
            return own.astype(complex if own.dtype.kind == "c" else float)

        return jax.tree.map(rows, result, is_leaf=lambda a: a is None or isinstance(a, list))

    def _outcome(
        self, part: np.ndarray, args: str, output: PyTree, result: Callable[[], PyTree]
    ) -> PyTree:
        """The rows of a finished call, once the journal has them, or its tolerated error."""
        try:
            returned = result()
        except BaseException as error:
            ours = isinstance(error, Exception) and not isinstance(
                error, BrokenExecutor | CancelledError
            )
            if not (self.tolerant and ours):
                if not self.batched:
                    error.add_note(f"It was raised at the point x = {part[0].tolist()}.")
                elif isinstance(error, IndexError | TypeError | ValueError):
                    error.add_note(_FORMS)
                raise
            text = " ".join(f"{type(error).__name__}: {error}".replace('"', "'").split())[:300]
            if self.journal is not None:
                self.journal.record(part, args, np.full((len(part), *output.shape), np.nan), text)
            return text
        rows = self._rows(part, returned)
        if self.journal is not None:
            if not isinstance(rows, np.ndarray) or rows.dtype.kind == "c":
                raise TypeError(
                    "With a `journal`, the function must return a real number or array."
                )
            self.journal.record(part, args, rows)
        return rows

    def _outcomes(
        self, parts: list[np.ndarray], args: PyTree, digest: str, output: PyTree
    ) -> Iterator[Any]:
        """Each part's number and `_outcome`, as they end. An error cancels those not yet begun."""
        given = [part.copy() if self.batched else part[0].copy() for part in parts]
        outcomes = [functools.partial(self._outcome, part, digest, output) for part in parts]
        if self.executor is None:
            for i, own in enumerate(given):
                yield i, outcomes[i](functools.partial(self.function, own, *args))
            return
        pending: dict[Future[Any], int] = {}
        try:
            for i, own in enumerate(given):
                pending[self.executor.submit(self.function, own, *args)] = i
            for future in as_completed(list(pending)):
                i = pending.pop(future)
                yield i, outcomes[i](future.result)
        finally:
            for future, i in pending.items():
                if not future.cancel() and self.journal is not None:
                    future.add_done_callback(functools.partial(_quietly, outcomes[i]))

    def _run(self, x: np.ndarray, args: PyTree, output: PyTree) -> list[tuple[np.ndarray, PyTree]]:
        """Indices of points, with their rows or their tolerated error."""
        digest, done, wanted = "", [], np.ones(len(x), bool)
        for point, rows in self.ahead if len(x) > 1 and not args else ():
            # It was placed by other code, and so may differ by rounding.
            close = 1e3 * np.finfo(x.dtype).eps * abs(x).max(0)
            if point.shape == x[0].shape and (abs(x[0] - point) <= close).all():
                done, wanted[0] = [(np.array([0]), rows)], False
        if self.journal is not None:
            digest = _digest(args)
            for i, point in itertools.compress(enumerate(x), wanted.copy()):
                if (call := self.journal.find(point, digest)) and (self.tolerant or not call.error):
                    done.append((np.array([i]), call.error or call.values[None]))
                    wanted[i] = False
        left = np.flatnonzero(wanted)
        count = (
            min(len(left), 1 if self.executor is None else _PARTS) if self.batched else len(left)
        )
        groups = np.array_split(left, count) if count else []
        done += [
            (groups[i], own)
            for i, own in self._outcomes([x[g] for g in groups], args, digest, output)
        ]
        for indices, own in sorted(done, key=lambda pair: pair[0][0]):
            if isinstance(own, str):
                tolerate(x[indices[0]], own)
        return done

    def probe(self, x: np.ndarray, args: PyTree, is_first: bool) -> PyTree:
        """The shapes of one point's output, by a call at `x`. If that fails, it is one number.

        If `x` `is_first` in the batch that follows, that batch takes the result over.
        """
        shape = () if self.journal is None or self.journal.shape is None else self.journal.shape
        assumed = jax.ShapeDtypeStruct(shape, x.dtype)

        def shape_of(rows: np.ndarray) -> jax.ShapeDtypeStruct:
            complex_type = np.result_type(x.dtype, np.complex64)
            return jax.ShapeDtypeStruct(
                rows.shape[1:], complex_type if rows.dtype.kind == "c" else x.dtype
            )

        ((_, rows),) = self._run(x, args, assumed)
        if is_first:
            self.ahead[:] = [(x[0], rows)]
        return assumed if isinstance(rows, str) else jax.tree.map(shape_of, rows)

    def run(self, x: np.ndarray, args: PyTree, output: PyTree) -> PyTree:
        """The outputs for points `(m, d)`, each shaped like `output`."""
        if self.journal is not None:
            self.journal.refresh(x.shape[1], output.shape)
        structure: PyTreeDef
        leaves, structure = jax.tree.flatten(output)
        joined = [np.full((len(x), *leaf.shape), np.nan, leaf.dtype) for leaf in leaves]
        for indices, rows in self._run(x, args, output):
            if isinstance(rows, str):
                continue
            for whole, own in zip(joined, structure.flatten_up_to(rows), strict=True):
                if own.shape[1:] != whole.shape[1:]:
                    raise ValueError(
                        f"The function in `from_numpy` gave shape {own.shape[1:]} for a point, "
                        f"where {whole.shape[1:]} was expected. Pass its `shape`."
                    )
                whole[indices] = own
        return jax.tree.unflatten(structure, joined)


def _quietly(outcome: Callable[[Any], Any], future: Future[Any]) -> None:
    """Journal a call that was still running when its batch was given up."""
    with contextlib.suppress(BaseException):
        outcome(future.result)
