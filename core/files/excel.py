"""Excel workbooks, in which each sheet is a variable."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from lqrnet.files import binary
from lqrnet.files.tables import Row, Sheet
from lqrnet.files.text import MAX_TEXT_BYTES, prefixed, require_file
from lqrnet.files.variables import optional_library

_MAX_CELLS = 5_000_000


def read_workbook(path: Path) -> dict[str, Sheet]:
    """Return the sheets that are not empty. A formula counts as the value that Excel stored."""
    openpyxl = optional_library("openpyxl", "excel", path)
    require_file(path, MAX_TEXT_BYTES)
    raw = path.read_bytes()
    with prefixed(f"{path}: cannot be read as a .xlsx file", Exception):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            binary.require_unpacked_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=stored).worksheets
                for stored in (True, False)
            )
            sheets = {a.title: _rows(a, b) for a, b in zip(values, formulas, strict=True)}
    return {
        name: Sheet(f"{path}, sheet {name}, row", rows) for name, rows in sheets.items() if rows
    }


def _rows(values: Any, formulas: Any) -> list[Row]:
    """Return the rows of the smallest rectangle that holds all cells."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # those that a file states may be wrong
    filled: dict[int, dict[int, str]] = {}
    for number, row in enumerate(zip(values.values, formulas.values, strict=True), 1):
        cells = {k: text for k, cell in enumerate(zip(*row, strict=True)) if (text := _text(*cell))}
        if cells:
            filled[number] = cells
    used = {column for cells in filled.values() for column in cells}
    columns = range(min(used, default=0), max(used, default=0) + 1)
    if len(filled) * len(columns) > _MAX_CELLS:
        raise ValueError(f"the sheet {values.title} has over the limit of {_MAX_CELLS:,} cells")
    return [Row(number, [cells.get(k, "") for k in columns]) for number, cells in filled.items()]


def _text(value: object, formula: object) -> str:
    if value is None:  # a formula that was never calculated must not pass for an empty cell
        return "" if formula is None else "#UNCALCULATED!"
    return str(int(value) if isinstance(value, bool) else value).replace("\u2212", "-").strip()
