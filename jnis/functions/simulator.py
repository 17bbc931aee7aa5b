"""Run a NumPy function on a batch of points: on an executor, with a journal, through failures."""

import copy
import dataclasses
import itertools
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jnis.core.types import (
    PyTree,
    UserFunction,
)
from jnis.functions import interrupts
from jnis.functions.dispatch import Dispatch, TimedOut
from jnis.functions.host_calls import tolerate
from jnis.functions.journal import Journal

_PARTS = 64  # that a batch is cut into for an executor, whose number of workers is not known
_FORMS = (
    "`from_numpy` calls the function with a batch of points, of shape (m, d), and needs m rows "
    "back: read an input as x[:, 0]. For a function of one point, use from_numpy(f, batched=False)."
)


# A child program that ends so was stopped from outside, and has not failed at its point.
_STOPPED = {code for number in (1, 2, 9, 15) for code in (-number, 128 + number)}


class _Failure(NamedTuple):
    """An exception of the function itself. Any other is the executor's, and is never tolerated."""

    text: str
    lasting: bool = True  # whether it would come again

    @classmethod
    def of(cls, error: Exception) -> "_Failure":
        text = " ".join(f"{type(error).__name__}: {error}".replace('"', "'").split())[:300]
        causes = error, error.__cause__, error.__context__
        return cls(text, not any(getattr(own, "returncode", 0) in _STOPPED for own in causes))


def _called(function: UserFunction, tolerant: bool, x: np.ndarray, args: PyTree) -> PyTree:
    """Runs where the function does. That may use its output array again, so this copies it."""
    try:
        result = function(x, *args)
    except Exception as error:
        if tolerant:
            return _Failure.of(error)
        if x.ndim == 1:
            error.add_note(f"It was raised at the point x = {x.tolist()}.")
        elif isinstance(error, IndexError | TypeError | ValueError):
            error.add_note(_FORMS)
        raise
    return copy.deepcopy(result)


def _widened(leaf: PyTree) -> PyTree:
    """NumPy code expects 64 bits, and would overflow in 32."""
    is_array = type(leaf) is np.ndarray and leaf.dtype.kind in "ifc"
    return (
        leaf.astype({"i": np.int64, "f": float, "c": complex}[leaf.dtype.kind])
        if is_array
        else leaf
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """The arguments of `from_numpy`."""

    function: UserFunction
    batched: bool
    executor: Executor | None
    journal: Journal | None
    tolerant: bool  # whether a call that raises counts as NaN
    timeout: float | None = None
    stuck: list[Future[Any]] = dataclasses.field(default_factory=list)  # calls that timed out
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

    def _outcome(self, part: np.ndarray, args: str, output: PyTree, result: PyTree) -> PyTree:
        """The rows of a finished call, once the journal has them, or its `_Failure`."""
        if isinstance(result, TimedOut):
            if not self.tolerant:
                result.add_note(
                    f"It was at x = {part.squeeze(0).tolist() if len(part) == 1 else part}."
                )
                raise result
            return self._outcome(part, args, output, _Failure.of(result))
        if isinstance(result, _Failure):
            interrupts.check()
            if self.journal is not None and result.lasting and len(part) == 1:
                self.journal.record(part, args, np.full((1, *output.shape), np.nan), result.text)
            return result
        rows = self._rows(part, result)
        if self.journal is not None:
            if not isinstance(rows, np.ndarray) or rows.dtype.kind == "c":
                raise TypeError(
                    "With a `journal`, the function must return a real number or array."
                )
            self.journal.record(part, args, rows)
        return rows

    def _outcomes(
        self, parts: list[np.ndarray], args: PyTree, digest: str, output: PyTree
    ) -> list[PyTree]:
        """Each part's `_outcome`. An error cancels those not yet begun."""
        given = [(part if self.batched else part[0]).astype(float) for part in parts]
        calls = [(_called, self.function, self.tolerant, own, args) for own in given]
        found: list[PyTree] = [None] * len(parts)
        if self.executor is None:
            for i, call in enumerate(calls):
                interrupts.check()
                found[i] = self._outcome(parts[i], digest, output, _called(*call[1:]))
            return found

        def late(i: int, future: Future[Any]) -> None:
            if future.cancelled() or future.exception() is not None:
                return
            if not isinstance(result := future.result(), _Failure):
                self._outcome(parts[i], digest, output, result)

        dispatch = Dispatch(self.executor, self.timeout, late if self.journal else None)
        try:
            for i, result in dispatch.results(calls, self.stuck):
                found[i] = self._outcome(parts[i], digest, output, result)
        except BaseException as error:
            dispatch.abandon(wait=isinstance(error, Exception))
            raise
        return found

    def _run(self, x: np.ndarray, args: PyTree, output: PyTree) -> list[tuple[np.ndarray, PyTree]]:
        """Indices of points, with their rows or their tolerated error."""
        digest, done, wanted = "", [], np.ones(len(x), bool)
        args = jax.tree.map(_widened, args)
        for point, rows in self.ahead if len(x) > 1 and not args else ():
            # It was placed by other code, and so may differ by rounding.
            close = 1e3 * np.finfo(x.dtype).eps * abs(x).max(0)
            if point.shape == x[0].shape and (abs(x[0] - point) <= close).all():
                done, wanted[0] = [(np.array([0]), rows)], False
        if self.journal is not None:
            digest = self.journal.digest_for(args)
            for i, point in itertools.compress(enumerate(x), wanted.copy()):
                if (call := self.journal.find(point, digest)) and (self.tolerant or not call.error):
                    done.append(
                        (np.array([i]), _Failure(call.error) if call.error else call.values[None])
                    )
                    wanted[i] = False
        left = np.flatnonzero(wanted)
        count = (
            min(len(left), 1 if self.executor is None else _PARTS) if self.batched else len(left)
        )
        groups = np.array_split(left, count) if count else []
        while groups:
            found = self._outcomes([x[own] for own in groups], args, digest, output)
            pairs = list(zip(groups, found, strict=True))
            done += [(g, own) for g, own in pairs if len(g) == 1 or not isinstance(own, _Failure)]
            # A call of several points that fails is made again for each.
            failed = [g for g, own in pairs if len(g) > 1 and isinstance(own, _Failure)]
            groups = [own[None] for g in failed for own in g]
        for indices, own in sorted(done, key=lambda pair: pair[0][0]):
            if isinstance(own, _Failure):
                tolerate(x[indices[0]], own.text)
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
        return assumed if isinstance(rows, _Failure) else jax.tree.map(shape_of, rows)

    def run(self, x: np.ndarray, args: PyTree, output: PyTree) -> PyTree:
        """The outputs for points `(m, d)`, each shaped like `output`. A NaN point gives NaN."""
        if self.journal is not None:
            self.journal.refresh(x.shape[1], output.shape)
        structure: PyTreeDef
        leaves, structure = jax.tree.flatten(output)
        joined = [np.full((len(x), *leaf.shape), np.nan, leaf.dtype) for leaf in leaves]
        wanted = np.flatnonzero(~np.isnan(x).any(1))
        for indices, rows in self._run(x[wanted], args, output):
            if isinstance(rows, _Failure):
                continue
            for whole, own in zip(joined, structure.flatten_up_to(rows), strict=True):
                if own.shape[1:] != whole.shape[1:]:
                    raise ValueError(
                        f"The function in `from_numpy` gave shape {own.shape[1:]} for a point, "
                        f"where {whole.shape[1:]} was expected. Pass its `shape`."
                    )
                if whole.dtype.kind != "c" and own.imag.any():
                    raise TypeError(
                        "The function in `from_numpy` is complex at some points only. Return "
                        "complex numbers at all, with `astype(complex)` and no `shape`."
                    )
                with np.errstate(over="ignore"):
                    whole[wanted[indices]] = own if whole.dtype.kind == "c" else own.real
        return jax.tree.unflatten(structure, joined)
