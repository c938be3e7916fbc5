"""Reading a matrix from a CSV file, however a spreadsheet or a person wrote it."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lqrnet.arrays import Floats
from lqrnet.files.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
#: Cells that were meant as data, even if they are no numbers. A row with one is not a title.
_DATA = re.compile(r"[+-]?([.,]?\d[\d.,' eE+%-]*|nan|inf(inity)?|n/?a|#\S+[!?A])", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_csv_matrix(path: Path, *, square: bool = False, whole: bool = False) -> Floats:
    """Return the numbers of `path`, skipping titles, headers, row labels and empty rows.

    `square` and `whole` say what is known of the matrix. They settle whether "1,5" is one
    number or two.
    """
    text = read_text(path).replace("\u2212", "-")
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    lines = [(k, line) for k, line in lines if not re.match(r"\s*(%|#(\s|$|[a-z#]))", line)]
    if not lines:
        raise ValueError(f"{path}: the file holds no numbers")

    declared = re.match(r'"?sep=(.)', lines[0][1], re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(lines[-1][1])
    rows = [_Row(k, _split(path, k, line, delimiter)) for k, line in lines[bool(declared) :]]
    header, rows = _below_header(path, rows)
    if delimiter == "," and not (declared or whole) and _is_one_column(path, header, rows, square):
        rows = [_Row(row.line, [",".join(row.cells)]) for row in rows]
    rows = _without_margins(header, rows)
    _require_one_decimal_mark(path, rows, delimiter)
    return np.array([_numbers(path, row, rows[0]) for row in rows])


def _delimiter(line: str) -> str:
    """Tell the delimiter from the last line, which no title can disturb."""
    bare = re.sub(r'"[^"]*"', "0", line).strip(" ")
    for mark in ";|":
        if mark in bare:
            return mark
    if "\t" in bare and not re.search(r",\s*\t|\t\s*,", bare):
        return "\t"
    return " " if re.search(r"\d +[-+.\d]", bare) else ","


def _split(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}") from None
    return [cell.strip() for cell in cells]


def _below_header(path: Path, rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Return the last row above the numbers, and the rows of numbers.

    A row of both words and numbers is a title if a header follows it, or if it starts with a word
    and lacks the table's width. Otherwise it is data, with a label or an error to report.
    """
    start = 0
    for k, (_, cells) in enumerate(rows):
        is_data = [bool(_DATA.fullmatch(cell)) for cell in cells if cell]
        counted = cells == ["", *map(str, range(len(cells) - 1))]  # as pandas writes it
        if not any(is_data) or (counted and k + 1 < len(rows) and rows[k + 1].cells[0] == "0"):
            start = k + 1
        elif all(is_data) or k > start:
            break
        elif not is_data[0] and len(cells) != len(rows[-1].cells):
            start = k + 1
    if start == len(rows):
        raise ValueError(f"{path}: the file holds no rows of numbers")
    return rows[start - 1].cells if start else [], rows[start:]


def _is_one_column(path: Path, header: list[str], rows: list[_Row], square: bool) -> bool:
    """Say whether the commas are decimal marks in a single column, not delimiters."""
    if len(header) > 1 or not all(
        re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(row.cells)) for row in rows
    ):
        return False
    if square:
        return len(rows) == 1
    split = [row for row in rows if len(row.cells) == 2]
    if any(row.cells[0] == "-0" or re.match(r"0\d", row.cells[1]) for row in split):
        return True
    if not split or any(row.cells[1].endswith("0") for row in split):
        return False
    a, b = split[0].cells
    raise ValueError(
        f"{path}, line {split[0].line}: '{a},{b}' may be the number {a}.{b} or two numbers. "
        f"Make the first line 'sep=;' for the one, or 'sep=,' for the other"
    )


def _without_margins(header: list[str], rows: list[_Row]) -> list[_Row]:
    """Drop a first column of labels, and the empty column that a closing delimiter leaves."""
    first = [row.cells[0] for row in rows]
    named = all(re.fullmatch(r"[^\W\d].*", cell) and not _DATA.fullmatch(cell) for cell in first)
    counted = header[:1] == [""] and first == [str(k) for k in range(len(rows))]
    start = int((named and (len(rows) > 1 or bool(header))) or counted)
    width = len(rows[0].cells)
    closed = not any(row.cells[-1] for row in rows) and not any(header[width - 1 :])
    return [_Row(row.line, row.cells[start : len(row.cells) - closed]) for row in rows]


def _require_one_decimal_mark(path: Path, rows: list[_Row], delimiter: str) -> None:
    marked = {
        mark: [
            (row.line, c) for row in rows for c in row.cells if mark in c and _NUMBER.fullmatch(c)
        ]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        (line, cell), (other_line, other) = marked[","][0], marked["."][0]
        raise ValueError(
            f"{path}, line {line}: {cell!r} has a comma, but {other!r} on line {other_line} has a "
            f"point. Use one decimal mark, and no thousands separators"
        )
    unusual = marked["." if delimiter == ";" else ","]
    if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        line, cell = unusual[0]
        raise ValueError(
            f"{path}, line {line}: {cell!r} may have a decimal mark or a thousands separator. "
            f"Write {cell}0 for the one, or {re.sub('[.,]', '', cell)} for the other"
        )


def _numbers(path: Path, row: _Row, first: _Row) -> list[float]:
    where = f"{path}, line {row.line}"
    numbers = []
    for column, cell in enumerate(row.cells, 1):
        if not cell:
            raise ValueError(f"{where}: cell {column} is empty; write 0 for a zero")
        number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(number):
            raise ValueError(f"{where}: cell {column} is {cell[:40]!r}, not a finite number")
        numbers.append(number)
    if len(row.cells) != len(first.cells):
        raise ValueError(
            f"{where}: the row has {len(row.cells)} cells, "
            f"but line {first.line} has {len(first.cells)}"
        )
    return numbers
