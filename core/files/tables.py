"""Finding the matrix in a table of cells, among titles, headers, row names and row numbers."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from lqrnet.support.arrays import Floats
from lqrnet.support.checks import warn

#: Says whether a matrix of so many rows and columns is what the reader is after.
Fits: TypeAlias = Callable[[int, int], bool]

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_AS_PYTHON = str.maketrans(",dD", ".ee")
#: Cells that were meant as data, even if they are no numbers. A row with one is not a title.
DATA = re.compile(
    r"[+-]?([.,]?\d[\d.,' deE+%-]*|\d+/\d+|nan|inf(inity)?|n/?a|#\S+[!?A])", re.IGNORECASE
)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
#: The common factor that MATLAB shows above a matrix.
_FACTOR = re.compile(rf"(?:\w+ ?= ?)?({NUMBER.pattern}) *\*")
_INDEX_NAME = re.compile(r"index|idx|id|row|rownames?|n[or]\.?|#|unnamed: 0|\.\.\.1", re.IGNORECASE)
_LABEL_NAME = re.compile(r"(link|line|edge|branch)?[ _]?(id|name|label)", re.IGNORECASE)
_TRIPLET_NAMES = re.compile(r"(i|rows?) (j|col(umn)?s?) (x|v|val(ue)?s?|data)", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: Only the first cell was written as text, as R writes row names.
    labelled: bool = False


@dataclass(frozen=True)
class Table:
    """The rows that are not empty, as text. `place` and a row's number name a row.

    Each step towards the matrix keeps what it takes off the rows, so that nothing is lost.
    """

    place: str
    rows: list[Row]
    delimiter: str = ","
    #: The commas may be the decimal marks of a single column.
    open_commas: bool = False
    notes: Sequence[Row] = ()
    header: Sequence[str] = ()
    factor: float = 1.0
    labels: Sequence[str] = ()
    dropped: dict[str, list[str]] = field(default_factory=dict)
    #: The place of each remaining column in the file.
    columns: Sequence[int] = range(1, 2**31)

    @property
    def has_numbers(self) -> bool:
        return any(NUMBER.fullmatch(cell) for row in self.rows for cell in row.cells)

    @property
    def what(self) -> str:
        return f"a sheet of {len(self.rows)}×{len(self.rows[0].cells)} cells"

    def below_header(self) -> Self:
        """Split off the titles and headers above the numbers, and the notes below them.

        A row of both words and numbers is a title if a header follows it, or if it starts with a
        word and lacks the table's width. Otherwise it is data, with a label or an error to report.
        """
        rows, notes = list(self.rows), list(self.notes)
        while len(rows) > 1 and not any(map(DATA.fullmatch, rows[-1].cells)):
            notes.append(rows.pop())
        start, width, factor = 0, len(rows[-1].cells), 1.0
        # Words that fill every column are no note, but a row to report.
        full = [row for row in self.rows[len(rows) :] if sum(map(bool, row.cells)) == width > 1]
        below = full if self.delimiter != " " else []
        header: list[str] = []  # the first to name all columns; a row of units may follow it
        for k, (_, cells, _) in enumerate(rows):
            is_data = [bool(DATA.fullmatch(cell)) for cell in cells if cell]
            may_count = k == start and not header
            if k == start and (common := _FACTOR.fullmatch(" ".join(cells).strip())):
                start, factor = k + 1, factor * float(common[1].translate(_AS_PYTHON))
            elif not any(is_data) or (may_count and _numbers_the_columns(cells, rows[k + 1 :])):
                notes += rows[start : k + (not any(is_data))]
                start = k + 1
                if not header and len(cells) == width > 1 and all(cells[1:]) and len(is_data) > 1:
                    header = cells
            elif all(is_data) or k > start:
                break
            elif not is_data[0] and len(cells) != width:
                notes.append(rows[k])
                start = k + 1
        if start == len(rows):
            raise ValueError(f"{self.place.rpartition(',')[0]}: there are no rows of numbers")
        header = rows[start - 1].cells if start and header[:1] != [""] else header
        table = replace(self, rows=rows[start:] + below, notes=notes, header=header, factor=factor)
        if any(row.cells[-1] for row in table.rows) or any(header[width - 1 :]):
            return table
        rows = [row._replace(cells=row.cells[:-1]) for row in table.rows]  # a delimiter closes them
        return replace(table, rows=rows, header=header[: width - 1], open_commas=False)

    @property
    def top(self) -> str:
        return f"{self.place} {self.rows[0].line}"

    @property
    def stems(self) -> set[str]:
        """The columns' names without their numbers."""
        return {name.rstrip("0123456789") for name in self.header}

    def matrix(self, fits: Fits) -> Floats:
        """Return the numbers. Where a first row or column just counts, the shape decides on it."""
        numbers = self.numbers()
        height, width = numbers.shape
        first_row, first_column = self.rows[0].cells, self._column(0)
        named = len(self.header) == width and len(self.stems) == 1
        may_be_header = height > 1 and not named and _counts(first_row, 0)
        may_be_index = width > 1 and not named and _counts(first_column, 0, int(height > 1))

        if not fits(height, width):
            if may_be_header and fits(height - 1, width):
                if width < 3 and not _all_decimal(self.rows[1:]) and not fits(width, width):
                    warn(f"{self.top}: this row is one too many, and is taken as pandas's header")
                return numbers[1:]
            return numbers[:, 1:] if may_be_index and fits(height, width - 1) else numbers

        repeated = width == 2 and (numbers[1:] == numbers[0]).all(axis=1).any()
        is_settled = sum(map(bool, self.header)) >= width or repeated or self.delimiter == " "
        if may_be_header and fits(height - 1, width) and not is_settled:
            warn(
                f"{self.top}: '{','.join(first_row)}' is read as data, but may be the header that "
                f"pandas writes. If so, write the table with header=False. A header of words above "
                f"it says that it is data"
            )
        if may_be_index and fits(height, width - 1):
            warn(
                f"{self.top}: the first column counts {', '.join(first_column[:3])}, ... and is "
                f"read as data. If it holds row numbers, write the table without them. A header "
                f"that names all columns alike, such as u1,u2, says that it is data"
            )
        elif len(self.header) == width and self.header.count("") == 1 and fits(height, width - 1):
            column = self.columns[self.header.index("")]
            warn(f"{self.top}: column {column} alone has no name, but is read as data, not labels")
        elif width == 3 and not named:
            self._doubt_triplets(numbers)
        return numbers

    def without_words(self, fits: Fits) -> Self:
        """Set aside the columns of text or labels."""
        width = len(self.rows[0].cells)
        if any(len(row.cells) != width for row in self.rows):
            return self  # `numbers` names the row
        table = self.only([k for k in range(width) if k == 0 or not self._is_words(k)])
        if not table._has_labels(fits):
            return table
        numbers = table.only(range(1, len(table.rows[0].cells)))
        return replace(numbers, labels=table._column(0), dropped=table.dropped)

    def only(self, kept: Sequence[int]) -> Self:
        """Return these columns. The others count as dropped, unless they just label the rows."""
        width = max(len(row.cells) for row in self.rows)
        names = dict(enumerate(self.header, max(0, width - len(self.header))))
        others = {names.get(k) or str(k + 1): self._column(k) for k in set(range(width)) - {*kept}}
        name, is_count = names.get(0, ""), all(map(str.isdecimal, self._column(0)))
        if _LABEL_NAME.fullmatch(name) or (is_count and _INDEX_NAME.fullmatch(name or "id")):
            others.pop(name or "1", None)
        rows = [r._replace(cells=[r.cells[k] for k in kept if k < len(r.cells)]) for r in self.rows]
        header, columns = [names[k] for k in kept if k in names], [self.columns[k] for k in kept]
        dropped = {name: cells for name, cells in others.items() if any(cells)}
        return replace(self, rows=rows, header=header, columns=columns, dropped=dropped)

    def _column(self, k: int) -> list[str]:
        return [row.cells[k] for row in self.rows if k < len(row.cells)]

    def _is_words(self, k: int) -> bool:
        cells = self._column(k)
        if any(map(DATA.fullmatch, cells)) or not (len(cells) > 1 or self.header):
            return False
        return any(re.match(r"[^\W\d]", cell) for cell in cells)

    def _has_labels(self, fits: Fits) -> bool:
        header, rows, width = self.header, self.rows, len(self.rows[0].cells)
        if width < 2:
            return False
        first = self._column(0)
        if self._is_words(0) or (len(first) > 1 and sorted(first) == sorted(header[1:])):
            return True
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

    def _doubt_triplets(self, numbers: Floats) -> None:
        triplets = "(row, column, value) triplets. Write a sparse matrix as Matrix Market (.mtx)"
        if _TRIPLET_NAMES.fullmatch(" ".join(self.header)):
            raise ValueError(f"{self.top}: these are {triplets}")
        places, values = numbers[:, :2], numbers[:, 2]
        if (
            all(cell.isdecimal() for row in self.rows for cell in row.cells[:2])
            and len(np.unique(places, axis=0)) == len(places) > 2
            and (values % 1).any()
            and values.all()
            and places.max() > 1
            and not self.header
        ):
            warn(f"{self.top}: read as a matrix, but may be {triplets}")

    def numbers(self) -> Floats:
        self._require_one_decimal_mark()
        first, numbers = self.rows[0], []
        for line, cells, _ in self.rows:
            numbers.append([self._number(line, k, cell) for k, cell in enumerate(cells)])
            if len(cells) != len(first.cells):
                raise ValueError(
                    f"{self.place} {line}: the row has {len(cells)} cells, "
                    f"but line {first.line} has {len(first.cells)}"
                )
        return self.factor * np.array(numbers)

    def _number(self, line: int, k: int, cell: str) -> float:
        number = float(cell.translate(_AS_PYTHON)) if NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(number):
            fault = f"{cell[:40]!r}, not a finite number" if cell else "empty; write 0 for a zero"
            raise ValueError(f"{self.place} {line}: cell {self.columns[k]} is {fault}")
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
    corner, names = cells[0], cells[1:] if cells[-1] else cells[1:-1]
    if len(cells) != width or not names or DATA.fullmatch(corner):
        return False
    if sorted(names) == sorted(labels) and all(map(str.isdecimal, names)):
        return len(set(names)) == len(names)
    if not corner:
        return _counts(names, 0) or (_counts(names, 1) and _counts(labels, 1))
    return _counts(names, 0, 1) and _counts(labels, 0, 1)
