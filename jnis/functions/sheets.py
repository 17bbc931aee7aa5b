"""Read a CSV file as a spreadsheet may have saved it, and append to it in the same form."""

import codecs
import contextlib
import csv
import decimal
import io
import math
import os
import re
import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other writers out of a file, which is made if need be. A kill frees the lock."""
    is_new = not path.exists()
    with path.open("ab") as file:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(file.fileno(), 2**40, os.SEEK_SET)  # a byte that no reader needs
            msvcrt.locking(file.fileno(), msvcrt.LK_LOCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
            if is_new:  # a power cut could otherwise lose the file's name
                folder = os.open(path.parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)
        yield


class Sheet(NamedTuple):
    """The form of a file."""

    encoding: str = "utf-8"
    delimiter: str = ","
    newline: str = "\n"

    @classmethod
    def parsed(cls, data: bytes, title: re.Pattern[str]) -> tuple["Sheet", list[list[str]], int]:
        """The form, the rows, and the bytes after the last line's end. The header has a `title`."""
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding = marks.get(data[:2], "utf-8")
        text = data.decode(encoding, "replace").removeprefix("\ufeff")
        lines = re.split(r"\r\n|\r|\n", text)
        header = next((own for own in lines if title.search(_plain(own))), "")
        if not set(header) & set(",;\t|"):  # even its delimiters are full-width
            text, header = _plain(text), _plain(header)
        csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
        delimiter = max(",;\t|", key=header.count)
        newline = next((end for end in ("\r\n", "\r") if end in text), "\n")
        rows = [
            [_plain(cell).strip() for cell in row]
            for row in csv.reader(
                io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True
            )
        ]
        ends = [(data.rfind(end), len(end)) for end in (own.encode(encoding) for own in "\r\n")]
        whole = max((at + size for at, size in ends if at >= 0), default=0)
        return cls(encoding, delimiter, newline), [row or [""] for row in rows], len(data) - whole

    def append(self, path: Path, whole: int, rows: list[list[str]]) -> int:
        """Write `rows` after the first `whole` bytes, and return the new size."""
        text, end = io.StringIO(), self.newline.encode(self.encoding)
        csv.writer(text, delimiter=self.delimiter, lineterminator=self.newline).writerows(rows)
        with path.open("a+b") as file:
            file.truncate(whole)
            file.seek(max(whole - len("\n".encode(self.encoding)), 0))
            unended = file.read().decode(self.encoding, "replace") not in "\r\n"
            file.write(end * unended + text.getvalue().encode(self.encoding, "replace"))
            file.flush()
            os.fsync(file.fileno())
            return file.tell()


def could_show(cell: str, value: float) -> bool:
    """Whether `cell` is `value`, rounded and in any locale. One that is no number could be."""
    bare = re.sub(r"[\s'’]", "", cell).replace("−", "-")
    spellings = bare.replace(",", ""), bare.replace(".", "").replace(",", ".")
    if not re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d{1,3})?", bare):
        return True
    for spelling in spellings:
        if spelling.count(".") < 2:
            shown = decimal.Decimal(spelling)
            last_place = 10.0 ** min(int(shown.as_tuple().exponent), 308)
            if math.isclose(float(shown), value, rel_tol=1e-14, abs_tol=last_place):
                return True
    return False
