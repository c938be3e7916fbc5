"""Reading the tables of a MATPOWER case. A .m file is parsed, never run."""

import os
import re
from pathlib import Path
from typing import Any

from lqrnet.files.matlab import read_mat
from lqrnet.files.text import read_text

_TABLES = ("bus", "gen", "branch")


def read_case(name: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(name)
    if path.suffix.lower() == ".mat":
        content = read_mat(path)
        for value in content.values():
            if set(_TABLES) <= set(value.dtype.names or ()):
                return {table: value[table].item() for table in _TABLES}
        return content

    text = read_text(path)
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}", lambda m: "\n" * m[0].count("\n"), text)
    text = re.sub(r"%.*", "", text)
    computed = re.search(r"\b(bus|gen|branch)\s*\([^=\n]*\)\s*=(?!=)", text)
    if computed:
        raise ValueError(
            f"{path}, line {_line(text, computed.start())}: code changes {computed[1]}, "
            f"and code is not run. Use savecase in MATPOWER to write out the result"
        )
    return {table: _read_table(path, text, table) for table in _TABLES}


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _read_table(path: Path, text: str, table: str) -> list[list[float]]:
    found = re.search(rf"\b{table}\s*=\s*\[([^\]]*)\]", text)
    if not found:
        raise ValueError(f"{path}: there is no table 'mpc.{table} = [...]'")
    rows: list[list[float]] = []
    body = re.sub(r"\.\.\..*\n", lambda m: " " * len(m[0]), found[1])
    for row in re.finditer(r"[^;\s][^;\n]*", body):
        try:
            rows.append([float(cell) for cell in re.split(r"\s*,\s*|\s+", row[0].strip(" \t,"))])
            if len(rows[-1]) != len(rows[0]):
                raise ValueError(f"it has {len(rows[-1])} cells, but the first has {len(rows[0])}")
        except ValueError as error:
            line = _line(text, found.start(1) + row.start())
            raise ValueError(f"{path}, line {line}: bad row of {table}: {error}") from None
    return rows
