"""Fitting a table to the terminal, without ever breaking a number.

Cells wrap between words. If that is not enough, the table is printed in several parts, each of
which repeats the columns that name the rows.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

#: For a file or a pipe, where a table is never split.
_PLAIN_WIDTH = 160
#: Characters before each column, and once more at the edges.
_GAP = 2
_MOST_LABELS = 2
#: A longer word, such as a path, may be folded.
_LONGEST_WORD = 24
_NUMBER = r"[-+]?\d[\d,.]*(?:e[-+]?\d+)?%?"


class Column(NamedTuple):
    title: str
    cells: list[str]
    is_text: bool

    def widest(self, pattern: str) -> int:
        found = re.findall(pattern, "\n".join([self.title, *self.cells]))
        return max(map(cell_len, found), default=1)

    def least_width(self, longest_word: int = _LONGEST_WORD) -> int:
        return max(min(self.widest(r"\S+"), longest_word), self.widest(_NUMBER))


def print_columns(columns: Sequence[Column]) -> None:
    if sys.stdout.isatty():
        room = Console().width
    else:
        room = max(_PLAIN_WIDTH, _span([column.widest(r"\S+") for column in columns]))
    console = Console(width=2**20, height=1)  # so that rich itself squeezes nothing
    for part in _parts(columns, room):
        table = Table(box=box.SIMPLE_HEAD, collapse_padding=True)
        table.show_header = any(column.title for column in part)
        wrapped = []
        for column, width in zip(part, _widths(part, room), strict=True):
            title = _wrapped(column.title, width)
            table.add_column(title, justify="left" if column.is_text else "right")
            wrapped.append([_wrapped(cell, width) for cell in column.cells])
        for row in zip(*wrapped, strict=True):
            table.add_row(*row)
        console.print(table)


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) + 1)


def _parts(columns: Sequence[Column], room: int) -> Iterator[list[Column]]:
    count = 1
    while count < min(_MOST_LABELS, len(columns) - 1) and columns[count].is_text:
        count += 1
    part = list(columns[:count])
    for column in columns[count:]:
        if len(part) > count and _span([c.least_width() for c in (*part, column)]) > room:
            yield part
            part = list(columns[:count])
        part.append(column)
    yield part


def _widths(columns: Sequence[Column], room: int) -> list[int]:
    """Narrow the widest column until all fit: first to its words, and at last to its numbers."""
    widths = [column.widest(r".+") for column in columns]
    for longest_word in (room, _LONGEST_WORD, 1):
        least = [column.least_width(longest_word) for column in columns]
        while _span(widths) > room:
            loose = [k for k, width in enumerate(widths) if width > least[k]]
            if not loose:
                break
            widths[max(loose, key=widths.__getitem__)] -= 1
    return widths


def _wrapped(text: str, width: int) -> Text:
    """As Text, nothing is read as markup."""
    lines = []
    for paragraph in text.split("\n"):
        line = ""
        for space, word in re.findall(r"(\s*)(\S+)", paragraph):
            pieces = [word] if cell_len(word) <= width else re.findall(f"{_NUMBER}|.", word)
            for k, piece in enumerate(pieces):
                longer = line + ("" if k else space) + piece
                if line and cell_len(longer) > width:
                    lines.append(line)
                    longer = piece
                line = longer
        lines.append(line)
    return Text("\n".join(lines))
