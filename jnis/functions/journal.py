"""A host function's finished calls, on disk. docs/simulators.md describes the format.

A spreadsheet rounds the numbers that it saves, so each row ends with its numbers again, as text
that no spreadsheet changes. Only that cell is believed. The others are for people.
"""

import contextlib
import itertools
import math
import os
import re
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jnis.core.types import PyTree
from jnis.functions import digest
from jnis.functions.sheets import Sheet, could_show, locked

VERSION = 2
_HEAD = 2**21  # bytes within which the first line ends
_TITLE = re.compile(r"jnis journal v(\d+)(?: d=(\d+) shape=\(([\dx]*)\))?", re.IGNORECASE)
_EXACT = re.compile(r"h((?:[0-9a-f]{16})+)-([0-9a-f]{8})")
_STAGES = re.compile(r"(r[0-9a-f]{8})((?:n\d+)+)")  # the name of a run, and its budgets so far


_CLAIM = re.compile(r"(a[0-9a-f]{15})=(b[0-9a-f]{16})")
_FOREIGN = "is not one that jnis wrote, or has lost its first line"


class Call(NamedTuple):
    """What the function gave at a point."""

    values: np.ndarray
    error: str  # the exception that it raised, if any


def _exact(numbers: np.ndarray) -> str:
    data = numbers.astype(">f8").tobytes()
    return f"h{data.hex()}-{zlib.crc32(data):08x}"


def _numbers(cell: str, count: int) -> np.ndarray | None:
    """Undo `_exact`, unless the cell is damaged."""
    match = _EXACT.fullmatch(cell.lower())
    data = bytes.fromhex(match[1]) if match else b""
    sound = match and len(data) == 8 * count and zlib.crc32(data) == int(match[2], 16)
    return np.frombuffer(data, ">f8").astype(float) if sound else None


def _key(point: np.ndarray, args: str) -> tuple[bytes, str]:
    return point.astype(float).tobytes(), args


def _begins_a_journal(cells: list[str]) -> bool:
    """Whether these are the first titles, of which the last may be cut short."""
    xs, ys = (sum(bool(re.fullmatch(rf"{a}\d*", own)) for own in cells[:-1]) for a in "xy")
    text, forms = ",".join(cells).split("jnis journal v")[0], []
    for dim, count in itertools.product({max(xs, 1), xs + 1}, {0, ys, ys + 1}):
        outputs = [f"y{i}" for i in range(count)] or ["y"]
        names = ",".join([*(f"x{i}" for i in range(dim)), *outputs])
        forms += [f"{names},args,error,{run}jnis journal v" for run in ("", "run,")]
    return bool(text) and any(own.startswith(text) for own in forms)


class Journal:
    """The file at `path`. Several threads and processes may share it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._lock = Path(path).expanduser().absolute(), threading.RLock()
        if self.path.is_dir():
            raise IsADirectoryError(f"`journal` must name a file, but {self.path} is a folder.")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the journal {self.path} does not exist.")
        self.label = ""  # for the column `run`: see `labelled`
        self._forget()

    def _forget(self) -> None:
        self._calls: dict[tuple[bytes, str], Call] = {}
        self._labels: set[str] = set()
        self._old: set[str] = set()  # the digests of version 1 that rows have
        self._claims: dict[str, str] = {}  # for a digest of version 1, the one that it stands for
        self._stamp: tuple[int, int] | None = None
        self._sheet, self._titles = Sheet(), list[str]()
        self._whole = 0  # bytes before any last line that was cut short
        self.dim: int | None = None
        self.shape: tuple[int, ...] | None = None

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"The journal {self.path} {cause}. It was left as it is.")

    def _stat(self) -> tuple[int, int] | None:
        with contextlib.suppress(FileNotFoundError):
            found = self.path.stat()
            return found.st_mtime_ns, found.st_size
        return None

    def _names(self) -> list[str]:
        """Of the columns of numbers."""
        assert self.dim is not None and self.shape is not None
        outputs = [f"y{i}" for i in range(math.prod(self.shape))] if self.shape else ["y"]
        return [f"x{i}" for i in range(self.dim)] + outputs

    def _read(self) -> None:
        with self.path.open("rb") as file:
            data = file.read(_HEAD)
            if len(data) == _HEAD and b"journal" not in data.replace(b"\0", b"").lower():
                raise self._refusal(_FOREIGN)
            data += file.read()
        self._sheet, rows, cut = Sheet.parsed(data, _TITLE)
        first = next((i for i, row in enumerate(rows) if any(map(_TITLE.search, row))), None)
        if first is None or (cut and len(rows) == 1 and not rows[0][-1].endswith(")")):
            # A crash while it was being created leaves a part of the first line.
            if data.strip() and not (cut and len(rows) == 1 and _begins_a_journal(rows[0])):
                raise self._refusal(_FOREIGN)
            self._sheet = Sheet()
            return
        self._take_titles(rows[first])
        self._whole = len(data)
        for number, row in enumerate(rows[first + 1 :], first + 2):
            if not self._take_row(number, row, may_be_short=bool(cut) and number == len(rows)):
                self._whole -= cut

    def _take_titles(self, row: list[str]) -> None:
        title = next(filter(None, map(_TITLE.search, row)))
        if int(title[1]) > VERSION:
            raise self._refusal(f"has version {title[1]}, and needs a newer jnis")
        if title[2] is None:
            raise self._refusal("has a damaged first line")
        self.dim, self.shape = (
            int(title[2]),
            tuple(map(int, filter(None, title[3].lower().split("x")))),
        )
        self._titles = ["exact" if _TITLE.search(cell) else cell.lower() for cell in row]
        if missing := {"args", "error"} - set(self._titles):
            raise self._refusal(f"has lost its column `{min(missing)}`")

    def _take_row(self, number: int, row: list[str], may_be_short: bool) -> bool:
        """Returns False for a last line that was cut short. A row with no numbers is a note."""
        cells, names = dict(zip(self._titles, row, strict=False)), self._names()
        numbers = _numbers(cells.get("exact", ""), len(names))
        if numbers is None:
            if claim := _CLAIM.fullmatch(cells.get("args", "").lower()):
                self._claims.setdefault(claim[1], claim[2])
                return True
            if may_be_short and re.match(r"[-\din]", row[0]):
                return False
            if any(_EXACT.search(cell) for cell in row) or cells.get("exact", "").startswith("h"):
                raise self._refusal(f"has a damaged last cell in row {number}; delete that row")
            return True
        for name, value in zip(names, numbers, strict=True):
            if not could_show(cells.get(name, ""), value):
                raise self._refusal(
                    f"has {name} = {cells[name]} in row {number}, where the call had {value}. Undo "
                    "the edit, or delete the row to run that point again"
                )
        assert self.shape is not None
        call = Call(numbers[self.dim :].reshape(self.shape), cells.get("error", ""))
        self._calls[_key(numbers[: self.dim], cells.get("args", "").lower())] = call
        self._labels.add(cells.get("run", "").lower())
        self._old.update(re.findall(r"^a\w+", cells.get("args", "").lower()))
        return True

    def _check(self, dim: int, shape: tuple[int, ...] | None) -> None:
        if self.dim not in (None, dim):
            raise self._refusal(f"holds points of dimension {self.dim}, but these have {dim}")
        if None not in (self.shape, shape) and self.shape != shape:
            raise self._refusal(f"holds values of shape {self.shape}, but these have {shape}")

    def _update(self) -> None:
        if (stamp := self._stat()) != self._stamp or stamp is None:
            self._forget()
            if stamp is not None:
                self._read()
            self._stamp = stamp

    def refresh(self, dim: int, shape: tuple[int, ...] | None) -> None:
        """Read the file if it has changed, and refuse it if it is for another function."""
        with self._lock:
            self._update()
            self._check(dim, shape)

    def find(self, point: np.ndarray, args: str) -> Call | None:
        """The call at exactly this point, with arguments of this digest."""
        names = [args, *(old for old, new in self._claims.items() if new == args)]
        with self._lock:
            return next(filter(None, (self._calls.get(_key(point, own)) for own in names)), None)

    def digest_for(self, args: PyTree) -> str:
        """That of `args`. Version 1 gave some different arguments one digest, so its rows go to
        the first that ask for them, and a note in the file says which those were."""
        new = digest.of_arguments(args)
        with self._lock:
            if (
                new
                and self._old
                and (old := digest.of_leaves(args)) in self._old - set(self._claims)
            ):
                with self._writing():
                    self._append([[f"{old}={new}" * (own == "args") for own in self._titles]])
                    self._claims.setdefault(old, new)
        return new

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """With the file locked, and as other writers have left it."""
        try:
            with self._lock, locked(self.path):
                self._update()
                yield
        except OSError as error:
            cause = f"The journal cannot be written ({error.strerror or error})"
            raise type(error)(error.errno, cause, str(self.path)) from error

    def _append(self, rows: list[list[str]]) -> None:
        self._stamp = None  # if this is interrupted, the file is read anew
        self._whole = self._sheet.append(self.path, self._whole, rows)

    def budgets_before(self, name: str, n: int) -> list[int]:
        """Those by which the run of this name has come to `n`, or else as near to it as it has."""
        matches = filter(None, map(_STAGES.fullmatch, self._labels))
        known = [list(map(int, own[2].split("n")[1:])) for own in matches if own[1] == name]
        budgets = max((own for own in known if own[-1] <= n), key=lambda own: own[::-1], default=[])
        return [own for own in budgets if own < n]

    def _rows(
        self, x: np.ndarray, args: str, values: np.ndarray, error: str
    ) -> Iterator[list[str]]:
        for point, own in zip(x, values, strict=True):
            if (old := self.find(point, args)) is None or (old.error and not error):
                numbers = np.append(point, own).astype(float)
                cells = dict(zip(self._names(), map(repr, numbers.tolist()), strict=True))
                cells |= {"args": args, "error": error, "run": self.label, "exact": _exact(numbers)}
                yield [cells.get(title, "") for title in self._titles]

    def record(self, x: np.ndarray, args: str, values: np.ndarray, error: str = "") -> None:
        """Append points `(m, d)` and their values, and return once they are on disk."""
        with self._writing():
            self._check(x.shape[1], values.shape[1:])
            rows = []
            if self.dim is None:
                self.dim, self.shape = x.shape[1], values.shape[1:]
                self._titles = [*self._names(), "args", "error", "run", "exact"]
                form = f"d={self.dim} shape=({'x'.join(map(str, self.shape))})"
                rows.append([*self._titles[:-1], f"jnis journal v{VERSION} {form}"])
            rows += self._rows(x, args, values, error)
            if rows:
                self._append(rows)
                for point, own in zip(x, values, strict=True):
                    self._calls[_key(point, args)] = Call(own, error)
                self._labels.add(self.label * ("run" in self._titles))
                self._stamp = self._stat()


@contextlib.contextmanager
def labelled(journals: list[Journal], name: str, budgets: list[int]) -> Iterator[None]:
    """Mark the calls inside as those of the last stage of a run, which has had these `budgets`."""
    for journal in journals:
        journal.label = name and name + "".join(f"n{n}" for n in budgets)
    try:
        yield
    finally:
        for journal in journals:
            journal.label = ""
