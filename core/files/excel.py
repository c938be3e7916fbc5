"""Excel workbooks, in which each sheet is a variable."""

import io
import re
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

from lqrnet.files import binary
from lqrnet.files.tables import Row, Table
from lqrnet.files.text import MAX_TEXT_BYTES, prefixed, require_file
from lqrnet.files.variables import optional_library

_MAX_CELLS = 5_000_000
#: How a writer that cannot calculate, such as XlsxWriter, says that its stored zeros are dummies.
_NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"|calc(OnSave|Completed)="(0|false)"')


def read_workbook(path: Path) -> dict[str, Table]:
    """Return the sheets that are not empty. A formula counts as the value that Excel stored."""
    openpyxl = optional_library("openpyxl", "excel", path)
    require_file(path, MAX_TEXT_BYTES)
    raw = path.read_bytes()
    with prefixed(f"{path}: cannot be read as a .xlsx file", Exception):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            binary.require_unpacked_size(sum(member.file_size for member in archive.infolist()))
            books = [archive.read(k) for k in archive.namelist() if k.endswith("workbook.xml")]
        dummies = (None, 0) if any(map(_NOT_CALCULATED.search, books)) else (None,)
        with warnings.catch_warnings(action="ignore"):  # of styles, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=stored).worksheets
                for stored in (True, False)
            )
            sheets = {a.title: _rows(a, b, dummies) for a, b in zip(values, formulas, strict=True)}
    return {k: Table(f"{path}, sheet {k}, row", rows) for k, rows in sheets.items() if rows}


def _rows(values: Any, formulas: Any, dummies: tuple[object, ...]) -> list[Row]:
    """Return the rows of the smallest rectangle that holds all cells."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # those that a file states may be wrong
    filled: dict[int, dict[int, str]] = {}
    first, last = sys.maxsize, 0
    for number, row in enumerate(zip(values.values, formulas.values, strict=True), 1):
        texts = (_text(*cell, dummies) for cell in zip(*row, strict=True))
        if cells := {k: text for k, text in enumerate(texts) if text}:
            filled[number] = cells
            first, last = min(first, *cells), max(last, *cells)
        if len(filled) * (last + 1 - first) > _MAX_CELLS:
            raise ValueError(f"the sheet {values.title} has over the limit of {_MAX_CELLS:,} cells")
    columns = range(first, last + 1)
    return [Row(number, [cells.get(k, "") for k in columns]) for number, cells in filled.items()]


def _text(value: object, formula: object, dummies: tuple[object, ...]) -> str:
    if value in dummies and formula != value:  # it must not pass for an empty cell, or for 0
        return "#UNCALCULATED!"
    value = "" if value is None else value
    return str(int(value) if isinstance(value, bool) else value).replace("\u2212", "-").strip()
