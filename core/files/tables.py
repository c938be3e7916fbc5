"""Finding the matrix in a table of cells, among titles, headers, row names and row numbers."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from lqrnet.support.arrays import Floats
from lqrnet.support.checks import warn

#: Says whether a matrix of so many rows and columns is what the reader is after.
Fits: TypeAlias = Callable[[int, int], bool]

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_AS_PYTHON = str.maketrans(",dD", ".ee")
#: Cells that were meant as data, even if they are no numbers. A row with one is not a title.
_DATA = re.compile(r"[+-]?([.,]?\d[\d.,' deE+%-]*|nan|inf(inity)?|n/?a|#\S+[!?A])", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INDEX_NAME = re.compile(r"index|idx|id|row|rownames?|n[or]\.?|#|unnamed: 0|\.\.\.1", re.IGNORECASE)
_TRIPLET_NAMES = re.compile(r"(i|rows?) (j|col(umn)?s?) (x|v|val(ue)?s?|data)", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: Only the first cell was written as text, as R writes row names.
    labelled: bool = False


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, as text. `place` and a row's number name a row."""

    place: str
    rows: list[Row]

    @property
    def has_numbers(self) -> bool:
        return any(NUMBER.fullmatch(cell) for row in self.rows for cell in row.cells)

    @property
    def what(self) -> str:
        return f"a sheet of {len(self.rows)}×{len(self.rows[0].cells)} cells"


@dataclass(frozen=True)
class Table:
    """Rows of data below a header, which may be empty. `place` and a row's number name a row."""

    place: str
    header: list[str]
    rows: list[Row]
    delimiter: str = ","
    first_column: int = 1

    @classmethod
    def below_header(cls, place: str, rows: list[Row], delimiter: str = ",") -> Self:
        """Split off the titles and headers that stand above the numbers.

        A row of both words and numbers is a title if a header follows it, or if it starts with a
        word and lacks the table's width. Otherwise it is data, with a label or an error to report.
        """
        start, width = 0, len(rows[-1].cells)
        header: list[str] = []  # the first to name all columns; a row of units may follow it
        for k, (_, cells, _) in enumerate(rows):
            is_data = [bool(_DATA.fullmatch(cell)) for cell in cells if cell]
            may_count = k == start and not header
            if not any(is_data) or (may_count and _numbers_the_columns(cells, rows[k + 1 :])):
                start = k + 1
                if not header and len(cells) == width > 1 and all(cells[1:]) and len(is_data) > 1:
                    header = cells
            elif all(is_data) or k > start:
                break
            elif not is_data[0] and len(cells) != width:
                start = k + 1
        if start == len(rows):
            raise ValueError(f"{place.rpartition(',')[0]}: there are no rows of numbers")
        return cls(
            place,
            rows[start - 1].cells if start and header[:1] != [""] else header,
            rows[start:],
            delimiter,
        )

    @property
    def top(self) -> str:
        return f"{self.place} {self.rows[0].line}"

    def matrix(self, fits: Fits) -> Floats:
        """Return the numbers. Where a first row or column just counts, the shape decides on it."""
        table = self._without_labels(fits)
        numbers = table._numbers()
        height, width = numbers.shape
        first_row, first_column = table.rows[0].cells, [row.cells[0] for row in table.rows]
        named = (
            len(table.header) == width and len({h.rstrip("0123456789") for h in table.header}) == 1
        )
        may_be_header = height > 1 and not named and _counts(first_row, 0)
        may_be_index = width > 1 and not named and _counts(first_column, 0, int(height > 1))

        if not fits(height, width):
            if may_be_header and fits(height - 1, width):
                if width < 3 and not _all_decimal(table.rows[1:]) and not fits(width, width):
                    warn(f"{table.top}: this row is one too many, and is taken as pandas's header")
                return numbers[1:]
            return numbers[:, 1:] if may_be_index and fits(height, width - 1) else numbers

        if may_be_header and fits(height - 1, width):
            table._doubt_header(numbers)
        if may_be_index and fits(height, width - 1):
            warn(
                f"{table.top}: the first column counts {', '.join(first_column[:3])}, ... and is "
                f"read as data. If it holds row numbers, write the table without them. A header "
                f"that names all columns alike, such as u1,u2, says that it is data"
            )
        elif len(table.header) == width and table.header.count("") == 1 and fits(height, width - 1):
            column = table.header.index("") + table.first_column
            warn(f"{table.top}: column {column} alone has no name, but is read as data, not labels")
        elif width == 3 and not named:
            table._doubt_triplets(numbers)
        return numbers

    def _without_labels(self, fits: Fits) -> Self:
        """Drop a first column of labels, and the empty column that a closing delimiter leaves."""
        header, rows = self.header, self.rows
        if not any(row.cells[-1] for row in rows) and not any(header[len(rows[0].cells) - 1 :]):
            rows = [row._replace(cells=row.cells[:-1]) for row in rows]
            header = header[: len(rows[0].cells)]
        table = replace(self, header=header, rows=rows)
        if not table._has_labels(fits):
            return table
        labels, header = [row.cells[0] for row in rows], header[1 - len(rows[0].cells) :]
        if labels != header and sorted(labels) == sorted(header):
            warn(f"{self.top}: rows and columns are named in different orders; names are ignored")
        elif all(map(str.isdecimal, labels)) and labels != sorted(labels, key=int):
            warn(f"{self.top}: the rows are numbered out of order, and are read as they stand")
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
        return replace(self, header=header, rows=rows, first_column=2)

    def _has_labels(self, fits: Fits) -> bool:
        header, rows, width = self.header, self.rows, len(self.rows[0].cells)
        if width < 2:
            return False
        first = [row.cells[0] for row in rows]
        if all(re.fullmatch(r"[^\W\d].*", cell) and not _DATA.fullmatch(cell) for cell in first):
            return len(rows) > 1 or bool(header)
        numbered = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
        if numbered and all(row.labelled for row in rows):
            return True
        if len(header) == width - 1:  # R's write.table and pandas's to_string leave out the corner
            return numbered and _counts([name.removeprefix("V") for name in header], 0, 1)
        if len(header) != width or not all(header[1:]) or not all(first):
            return False
        if header[0]:
            return numbered and bool(_INDEX_NAME.fullmatch(header[0]))
        # One word beside an empty corner may also be a title, above two columns of data.
        titled = width == 2 and not re.fullmatch(r"V?\d+", header[1]) and not _counts(first, 0)
        return not titled and (fits(len(rows), width - 1) or not fits(len(rows), width))

    def _doubt_header(self, numbers: Floats) -> None:
        repeated = (numbers[1:] == numbers[0]).all(axis=1).any() and numbers.shape[1] == 2
        if not (self.header or repeated or self.delimiter == " "):
            warn(
                f"{self.top}: '{','.join(self.rows[0].cells)}' is read as data, but may be the "
                f"header that pandas writes. If so, write the table with header=False. A header "
                f"of words above it says that it is data"
            )

    def _doubt_triplets(self, numbers: Floats) -> None:
        advice = "Write a sparse matrix as Matrix Market (.mtx)"
        if _TRIPLET_NAMES.fullmatch(" ".join(self.header)):
            raise ValueError(f"{self.top}: these are (row, column, value) triplets. {advice}")
        places, values = numbers[:, :2], numbers[:, 2]
        if (
            all(cell.isdecimal() for row in self.rows for cell in row.cells[:2])
            and len(np.unique(places, axis=0)) == len(places) > 2
            and (values % 1).any()
            and values.all()
            and places.max() > 1
            and not self.header
        ):
            warn(
                f"{self.top}: read as a matrix, but may be (row, column, value) triplets. {advice}"
            )

    def _numbers(self) -> Floats:
        self._require_one_decimal_mark()
        first = self.rows[0]
        numbers = []
        for line, cells, _ in self.rows:
            numbers.append(
                [self._number(line, k, cell) for k, cell in enumerate(cells, self.first_column)]
            )
            if len(cells) != len(first.cells):
                raise ValueError(
                    f"{self.place} {line}: the row has {len(cells)} cells, "
                    f"but line {first.line} has {len(first.cells)}"
                )
        return np.array(numbers)

    def _number(self, line: int, column: int, cell: str) -> float:
        if not cell:
            raise ValueError(f"{self.place} {line}: cell {column} is empty; write 0 for a zero")
        number = float(cell.translate(_AS_PYTHON)) if NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(number):
            raise ValueError(
                f"{self.place} {line}: cell {column} is {cell[:40]!r}, not a finite number"
            )
        return number

    def _require_one_decimal_mark(self) -> None:
        cells = [(row.line, cell) for row in self.rows for cell in row.cells]
        marked = {
            mark: [(line, cell) for line, cell in cells if mark in cell and NUMBER.fullmatch(cell)]
            for mark in ".,"
        }
        if marked["."] and marked[","]:
            (line, cell), (other_line, other) = marked[","][0], marked["."][0]
            raise ValueError(
                f"{self.place} {line}: {cell!r} has a comma, but {other!r} on line {other_line} "
                f"has a point. Use one decimal mark, and no thousands separators"
            )
        unusual = marked["." if self.delimiter == ";" else ","]
        if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in unusual):
            line, cell = unusual[0]
            raise ValueError(
                f"{self.place} {line}: {cell!r} may have a decimal mark or a thousands separator. "
                f"Write {cell}0 for the one, or {re.sub('[.,]', '', cell)} for the other"
            )


def _counts(cells: Sequence[str], *starts: int) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def _all_decimal(rows: list[Row]) -> bool:
    """Say whether all cells are written as floats, which sets a count above them apart."""
    return not any(cell.lstrip("+-").isdecimal() for row in rows for cell in row.cells)


def _numbers_the_columns(cells: list[str], below: list[Row]) -> bool:
    """Recognise a header of numbers by its corner, which is empty, a word or missing."""
    if not below or not all(row.cells[0] for row in below):
        return False
    labels, width = [row.cells[0] for row in below], len(below[0].cells)
    if len(cells) == width - 1:
        return _counts(cells, 0) and _counts(labels, 0)
    corner, names = cells[0], cells[1:]
    if len(cells) != width or not names or _DATA.fullmatch(corner):
        return False
    if not corner:
        same = names == labels and all(map(str.isdecimal, names)) and len(set(names)) == len(names)
        return same or _counts(names, 0) or (_counts(names, 1) and _counts(labels, 1))
    return _counts(names, 0, 1) and _counts(labels, 0, 1)
