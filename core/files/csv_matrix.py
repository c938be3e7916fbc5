"""Splitting a CSV file into cells, however a spreadsheet or a person wrote it."""

import csv
import re
from pathlib import Path
from statistics import mode

from lqrnet.files.tables import Row, Table
from lqrnet.support.checks import warn

#: A whole line, or what follows the numbers of one.
COMMENT = re.compile(r"^\s*(%|#(\s|$|[a-z#])).*|(?<=\d)[ \t]+# [^,;\t]*$")
#: A line that starts with a number, or that has two in a row.
_NUMBERS = re.compile(r'^\W*\d[-+.\de]*(\W|$)|\W\d[-+.\de]*[,;|\t"]+[-+.]?\d', re.IGNORECASE)
#: How Octave and MATLAB announce a matrix that they do not list row by row.
_OTHER_LAYOUT = re.compile(
    r"# (type: .*(diagonal|sparse|permutation|range|cell|struct)|ndims:).*"
    r"|Columns \d+ through \d+(?=:?\n\n)|(?<=\n) +\(\d+,\d+\) +[-\d.]+(?=\n)"
)


def csv_sheet(path: Path, text: str) -> Table:
    """Return the rows that are neither empty nor comments."""
    layout = _OTHER_LAYOUT.search(text)
    if layout or text.count("# name: ") > 1:
        raise ValueError(
            f"{path}: a text is read only if it lists one full matrix row by row, but this has "
            f"{repr(layout[0].strip()) if layout else 'several'}. Save it with -v7, or use csvwrite"
        )
    lines = _filled(text.split("\n"), 1)
    declared = re.match(r'"?sep=(.)', lines[0][1], re.IGNORECASE) if lines else None
    if len(lines) == bool(declared):
        raise ValueError(f"{path}: the file holds no numbers")
    # The last row of numbers tells the delimiter, since no title can disturb it. Names must vote.
    last = next((line for _, line in lines[::-1] if _NUMBERS.search(line)), None)
    voters = [last] if last else [line for _, line in lines[::-1]]
    delimiter = declared[1] if declared else mode(map(_delimiter, voters))
    rows = [_split(path, k, line, delimiter) for k, line in lines[bool(declared) :]]
    return Table(f"{path}, line", rows, delimiter, delimiter == "," and not declared)


def csv_rows(path: Path, lines: list[str], first: int, delimiter: str) -> list[Row]:
    """Return further rows of a sheet. `first` is the number of the first of these lines."""
    return [_split(path, k, line, delimiter) for k, line in _filled(lines, first)]


def _filled(lines: list[str], first: int) -> list[tuple[int, str]]:
    numbered = enumerate((line.replace("\u2212", "-") for line in lines), first)
    return [(k, bare) for k, line in numbered if (bare := COMMENT.sub("", line)).strip(' \t,;|"')]


def _delimiter(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line).strip(" ")
    bare = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", bare)  # the space within a time stamp
    for mark in ";|":
        if mark in bare:
            return mark
    if "\t" in bare and not re.search(r",\s*\t|\t\s*,", bare):
        return "\t"
    spaced = re.search(r"\d +[-+.\d]", bare) or ("," not in bare and " " in bare)
    return " " if spaced else ","


def _split(path: Path, number: int, line: str, delimiter: str) -> Row:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}") from None
    labelled = line.startswith('"') and line.count('"') == 2
    return Row(number, [cell.strip() for cell in cells], labelled)


def is_one_column(table: Table, square: bool) -> bool:
    """Say whether the commas are decimal marks in a single column, not delimiters."""
    rows = table.rows
    if len(table.header) > 1 or not all(
        re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(row.cells)) and not row.labelled
        for row in rows
    ):
        return False
    if square:
        return len(rows) == 1
    split = [row for row in rows if len(row.cells) == 2]
    if any(row.cells[0] == "-0" or re.match(r"0\d", row.cells[1]) for row in split):
        return True
    # Spreadsheets write no closing zeros, but pandas does. Zeros and ones are columns of B.
    has_zeros = any(row.cells[1].endswith("0") for row in split)
    if doubtful := [row for row in split if not has_zeros or row.cells[1] not in ("0", "1")]:
        line, (a, b), _ = doubtful[0]
        doubt = (
            f"{table.place} {line}: '{a},{b}' may be the number {a}.{b} or two numbers. "
            f"Make the first line 'sep=;' for the one, or 'sep=,' for the other"
        )
        if not has_zeros:
            raise ValueError(doubt)
        warn(f"{doubt}. It is read as two")
    return False
