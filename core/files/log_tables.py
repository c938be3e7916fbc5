"""Chosen columns of a long table, in which cells may be missing and one column holds the time.

The table reader finds the delimiter and the header. The rest is read in blocks: by NumPy where a
block is plain, and cell by cell where it is not, so that an error can name its line.
"""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lqrnet.files.binary import MAX_BINARY_BYTES
from lqrnet.files.csv_matrix import csv_rows, csv_sheet
from lqrnet.files.excel import read_workbook
from lqrnet.files.stamps import seconds_of
from lqrnet.files.tables import DATA, NUMBER, Row, Table
from lqrnet.files.text import read_text
from lqrnet.support.arrays import Floats

_HEAD_LINES, _BLOCK_CHARACTERS = 200, 2**17
_MISSING = re.compile(r"|-+|\?|[+-]?(nan|inf)|na|nat|null|none|#?n/a|#\S+[!?]", re.IGNORECASE)
_TRUTHS = {"true": "1", "false": "0", "on": "1", "off": "0"}


class LogTable:
    """A table's file. `names` has each column's header, or "" if it has none."""

    def __init__(self, path: Path) -> None:
        self._path, self._rest, lines = path, "", list[str]()
        if path.suffix.lower() == ".xlsx":
            sheets = {k: sheet for k, sheet in read_workbook(path).items() if sheet.has_numbers}
            if len(sheets) != 1:
                raise ValueError(
                    f"{path}: a log needs one sheet of numbers, but this has {len(sheets)}. Save "
                    f"the sheet as a CSV file"
                )
            self._head = next(iter(sheets.values()))
        else:
            *lines, last = read_text(path, MAX_BINARY_BYTES).split("\n", _HEAD_LINES)
            lines, self._rest = (lines, last) if len(lines) == _HEAD_LINES else ([*lines, last], "")
            self._head = csv_sheet(path, "\n".join(lines))
        rows = self._head.rows
        widths = [len(row.cells) for row in rows if _has_data(row)]
        if not widths:
            raise ValueError(f"{path}: there are no rows of numbers")
        self._width = max(set(widths), key=widths.count)
        self._start = next((k for k in range(len(rows)) if self._begins_data(rows[k : k + 3])), 0)
        self.names = self._header(rows[: self._start])
        if not any(self.names):  # np.savetxt writes the header as a comment
            comments = [line.lstrip("#% ") for line in lines[: rows[self._start].line - 1]]
            self.names = self._header(csv_rows(path, comments[-1:], 1, self._head.delimiter))

    def _begins_data(self, rows: Sequence[Row]) -> bool:
        """A title may hold a number too, but it has words where the rows below it have numbers."""
        cells = rows[0].cells
        if len(cells) != self._width or not _has_data(rows[0]):
            return False
        counts = [str(k) for k in range(self._width)]
        if cells in (counts, ["", *counts[:-1]]):  # pandas's header for an array
            return False
        below = [row.cells for row in rows[1:] if len(row.cells) == self._width]
        numeric = [
            cell for k, cell in enumerate(cells) if any(NUMBER.fullmatch(r[k]) for r in below)
        ]
        words = sum(not _is_value(cell) for cell in numeric)
        return all(map(_has_data, rows[1:])) and 2 * words <= len(numeric)

    def _header(self, above: Sequence[Row]) -> list[str]:
        """Take the first row that names the most columns. A row of units may follow it."""
        fitting = [row.cells for row in above if abs(len(row.cells) - self._width) <= 1]
        names = max(fitting, key=lambda cells: sum(map(bool, cells)), default=[])
        if sum(map(bool, names)) < 2:
            return [""] * self._width
        is_short = len(names) < self._width
        if is_short and self._head.rows[self._start].cells[-1]:  # R leaves out the corner
            return ["", *names]
        return [*names, ""][: self._width]

    def columns(self, chosen: Sequence[int], time: int | None) -> tuple[Floats, Floats | None]:
        """Return (rows, chosen) with NaN for what is missing, and the time of each row."""
        first = self._head.rows[self._start :]
        has_stamps = time is not None and not any(
            NUMBER.fullmatch(row.cells[time]) for row in first if len(row.cells) == self._width
        )
        numeric = [*chosen] if time is None or has_stamps else [*chosen, time]
        stamped = time if has_stamps else None
        parts = [self._by_cell(first, numeric, stamped, is_last=not self._rest.strip())]
        for line, lines, is_last in self._blocks():
            if (part := self._at_once(lines, numeric, stamped)) is None:
                rows = csv_rows(self._path, lines, line, self._head.delimiter)
                part = self._by_cell(rows, numeric, stamped, is_last)
            parts.append(part)
        values = np.vstack([numbers for numbers, _ in parts])
        if stamped is None:
            return (values, None) if time is None else (values[:, :-1], values[:, -1])
        stamps = [*itertools.chain.from_iterable(texts for _, texts in parts)]
        return values, seconds_of(stamps, f"{self._path}, column {self.names[stamped] or stamped}")

    def _blocks(self) -> Iterator[tuple[int, list[str], bool]]:
        """Yield the number of a block's first line, its lines, and whether it is the last."""
        text, start, line = self._rest, 0, _HEAD_LINES + 1
        while start < len(text):
            end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
            lines = text[start:end].removesuffix("\n").split("\n")
            yield line, lines, end == len(text)
            start, line = end, line + len(lines)

    def _at_once(
        self, lines: list[str], numeric: list[int], stamped: int | None
    ) -> tuple[Floats, list[str]] | None:
        mark = None if self._head.delimiter == " " else self._head.delimiter
        widths = {line.count(mark) + 1 if mark else len(line.split()) for line in lines}
        if widths != {self._width}:
            return None
        stamps = (
            [] if stamped is None else [line.split(mark)[stamped].strip(' "') for line in lines]
        )
        if mark != "," and any("," in line for line in lines):
            if any("." in line.replace(stamp, "") for line, stamp in _paired(lines, stamps)):
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            with warnings.catch_warnings(action="ignore"):  # of a block without numbers
                values = np.loadtxt(
                    lines, delimiter=mark, usecols=numeric, ndmin=2, quotechar='"', comments=None
                )
        except ValueError:
            return None
        return (values, stamps) if len(values) == len(lines) else None

    def _by_cell(
        self, rows: Sequence[Row], numeric: list[int], stamped: int | None, is_last: bool
    ) -> tuple[Floats, list[str]]:
        picked, stamps, place = [], [], self._head.place
        for row in rows:
            cells = row.cells
            if len(cells) > self._width and not any(cells[self._width :]):
                cells = cells[: self._width]
            # A repeated header or a note breaks the log, and a logger may stop within a line.
            is_cut = is_last and row is rows[-1] and len(cells) < self._width
            if is_cut or not _has_data(row):
                cells = [""] * self._width
            elif len(cells) != self._width:
                raise ValueError(
                    f"{place} {row.line}: the row has {len(cells)} cells, but most have "
                    f"{self._width}"
                )
            picked.append(Row(row.line, [_TRUTHS.get(cells[k].lower(), cells[k]) for k in numeric]))
            if stamped is not None:
                stamps.append("" if _MISSING.fullmatch(cells[stamped]) else cells[stamped])
        if not picked:
            return np.zeros((0, len(numeric))), []
        missing = [[bool(_MISSING.fullmatch(cell)) for cell in row.cells] for row in picked]
        for row, holes in zip(picked, missing, strict=True):
            row.cells[:] = ["0" if hole else k for k, hole in zip(row.cells, holes, strict=True)]
        table = Table(place, picked, self._head.delimiter, columns=[k + 1 for k in numeric])
        return np.where(missing, np.nan, table.numbers()), stamps


def _paired(lines: list[str], stamps: list[str]) -> Iterator[tuple[str, str]]:
    return itertools.zip_longest(lines, stamps, fillvalue="")


def _has_data(row: Row) -> bool:
    return any(map(DATA.fullmatch, row.cells))


def _is_value(cell: str) -> bool:
    return bool(DATA.fullmatch(cell) or _MISSING.fullmatch(cell))
