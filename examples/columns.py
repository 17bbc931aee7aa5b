"""Read one column of numbers from a CSV file, as people and spreadsheets save them."""

import argparse
import codecs
import csv
import io
import math
import re
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:200]:
        return data.decode("utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")  # digits are the same in every code page


def _name(text: str) -> str:
    return re.sub(r"[\s_]+", "", text).casefold()


def _rows_below(text: str, column: str) -> tuple[str, list[str], int, list[tuple[int, list[str]]]]:
    """The delimiter, the header, the column's place, and the numbered rows after the header."""
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        for header in reader:
            names = [_name(cell) for cell in header]
            if names.count(_name(column)) > 1:
                raise ValueError(f"Two columns are named {column!r}; rename one.")
            if _name(column) in names:
                rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
                return delimiter, header, names.index(_name(column)), rows
    raise ValueError(f"No column is named {column!r}. The file starts: {text[:80]!r}")


def read_column(path: str, column: str, decimal: str | None = None) -> np.ndarray:
    """The numbers under the header `column`. Anything doubtful is an error that names its line."""
    delimiter, header, place, rows = _rows_below(_decode(Path(path).read_bytes()), column)
    values = []
    for line, row in rows:
        if row == header or row[0].lstrip().startswith("#"):
            continue
        if len(row) <= place or "".join(row[len(header) :]).strip():
            raise ValueError(
                f"Line {line} has {len(row)} fields, but the header has {len(header)}."
            )
        if re.fullmatch(r"(grand |sub)?totals?:?|sum", row[0].strip(), re.IGNORECASE):
            raise ValueError(f"Line {line} is a total, not a measurement; delete it.")
        text = row[place].strip().replace("\N{MINUS SIGN}", "-")
        if decimal:
            grouping = {".": ",", ",": "."}[decimal]
            text = re.sub(rf"[\s'{grouping}](?=\d{{3}}\b)", "", text).replace(decimal, ".")
        doubtful = decimal is None and delimiter == ";" and _AMBIGUOUS.fullmatch(text)
        if doubtful or not _NUMBER.fullmatch(text) or math.isinf(float(text)):
            raise ValueError(
                f"Line {line}: {row[place]!r} under {column!r} is not a plain number. Correct or "
                "delete the row, or name the decimal mark with --decimal."
            )
        values.append(float(text))
    if not values:
        raise ValueError(f"There are no rows under {column!r}.")
    return np.array(values)


def from_command_line(
    description: str | None, figure: str
) -> tuple[np.ndarray, argparse.Namespace]:
    """The column that the command line names, and the other arguments."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", help="a CSV file")
    parser.add_argument("column", help="the column's header")
    parser.add_argument("--decimal", choices=".,", help="the decimal mark; the other groups digits")
    parser.add_argument("--output", default=figure, help="where to save the plot")
    arguments = parser.parse_args()
    try:
        return read_column(arguments.path, arguments.column, arguments.decimal), arguments
    except (OSError, ValueError, csv.Error) as error:
        parser.exit(1, f"{arguments.path}: {error}\n")
