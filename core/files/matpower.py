"""Reading the tables of a MATPOWER case.

A .m file is parsed, never run. Its code is passed over if it cannot change a column that is used,
and is refused otherwise.
"""

import math
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from lqrnet.files.leftovers import left_alone
from lqrnet.files.matlab import read_mat
from lqrnet.files.matlab_code import (
    BadLine,
    Statement,
    cells_of,
    split_outside_brackets,
    statements,
)
from lqrnet.files.text import read_text
from lqrnet.files.variables import Variables, listing, shape_of
from lqrnet.support.checks import warn

# Columns of the case format, counted from 0.
BUS_NUMBER, BUS_TYPE = 0, 1
GEN_BUS, GEN_STATUS = 0, 7
FROM, TO, REACTANCE, TAP, BRANCH_STATUS = 0, 1, 3, 8, 10
USED_COLUMNS = {
    "bus": (BUS_NUMBER, BUS_TYPE),
    "gen": (GEN_BUS, GEN_STATUS),
    "branch": (FROM, TO, REACTANCE, TAP, BRANCH_STATUS),
}

#: MATPOWER's names for the columns, in the order in which its functions return them. The last
#: ones of idx_gen and idx_brch stand in another order in the tables, but all behind those used.
_COLUMN_NAMES = {
    "idx_bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q "
    "MU_VMAX MU_VMIN",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX "
    "MU_QMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
    "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
}
_BUS_TYPES = 4  # which idx_bus returns before the columns

#: The fields of a case that may hold more lines, or the machines' dynamics.
_GRID_FIELD = re.compile(
    r"(?!branch$|.*_name)\w*(line|branch|trafo|dyn|inertia|damping|machine)\w*|[HMD]"
)
_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_OPENS_BLOCK = re.compile(r"(if|for|parfor|while|switch|try)\b\s*")
_DIVIDES_BLOCK = re.compile(r"(elseif|else|case|otherwise|catch)\b\s*")
_CLOSES_BLOCK = re.compile(r"end(if|for|while|switch|function|_try_catch)?")
_RUNS_CODE = re.compile(r"\b(eval|evalc|evalin|assignin|feval|run)\b")
_HARMLESS_COMMAND = re.compile(
    r"(define_constants|return|break|continue|clc|close|format|tic|toc|disp|display|fprintf|printf"
    r"|warning|error|assert|save|savecase|runpf|rundcpf|runopf|rundcopf|figure|plot)\b.*",
    re.DOTALL,
)
_KEEPS_A_NUMBER = {
    "sqrt",
    "abs",
    "exp",
    "log",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "round",
}


def case_prefixes(variables: Variables) -> list[str]:
    """Return the structs that hold all tables of a case, such as "mpc."; "" is the file itself."""
    prefixes = [name.removesuffix("bus") for name in variables if name.split(".")[-1] == "bus"]
    cases = [start for start in prefixes if all(start + name in variables for name in USED_COLUMNS)]
    # A solved case keeps copies of its tables further down.
    return [case for case in cases if case.count(".") == min(c.count(".") for c in cases)]


def read_case(name: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(name)
    if path.suffix.lower() != ".mat":
        text = read_text(path)
        try:
            case = _CaseFile(text)
            _name_the_rest(path, case.fields)
            return case.tables()
        except ValueError as error:
            separator = ", " if isinstance(error, BadLine) else ": "
            raise ValueError(f"{path}{separator}{error}") from None
    variables = read_mat(path)
    cases = case_prefixes(variables)
    if len(cases) != 1:
        raise ValueError(
            f"{path}: there must be one case with the tables bus, gen and branch, but there are "
            f"{len(cases)}. The file holds {listing(variables)}"
        )
    _name_the_rest(path, [k for k, value in variables.items() if 0 not in (shape_of(value) or ())])
    return {table: variables[cases[0] + table] for table in USED_COLUMNS}


def _name_the_rest(path: Path, names: list[str]) -> None:
    if rest := [name for name in names if any(map(_GRID_FIELD.fullmatch, name.split(".")[-2:]))]:
        warn(f"{path}: {left_alone(rest)}. Only bus, gen and branch are read")


class _CaseFile:
    """Follows the statements of a case, and keeps the tables that are written out as numbers."""

    def __init__(self, text: str) -> None:
        self._tables: dict[str, list[list[float]]] = {}
        self._outputs: list[str] = []
        #: The fields that are set to anything but [].
        self.fields: list[str] = []
        self._depth = 0
        self._numbers = {"pi", "Inf", "inf", "NaN", "nan", "eps"}
        self._columns = {
            name: number
            for names in _COLUMN_NAMES.values()
            for number, name in enumerate(names.split(), 1)
        }
        code = list(statements(text))
        #: A loop can take a later value back to an earlier line, so only constants are trusted.
        self._times_set = Counter(name for _, line in code for name in _names_set_by(line))
        for name in self._times_set:
            self._columns.pop(name, None)

        for k, statement in enumerate(code):
            if re.match(r"function\b", statement.code):
                if k:  # a helper, which the case ends before
                    break
                outputs, equals, _ = statement.code.removeprefix("function").partition("=")
                self._outputs = re.findall(r"\w+", outputs) if equals else []
            elif statement.code == "return" and not self._depth:
                break
            else:
                self._follow(statement)

    def tables(self) -> dict[str, list[list[float]]]:
        cases = case_prefixes(self._tables)
        if len(self._outputs) == 1:
            cases = [f"{self._outputs[0]}."]
        if len(cases) > 1:
            raise ValueError(f"there are several cases: {', '.join(cases)}")
        prefix = cases[0] if cases else "mpc."
        for table in USED_COLUMNS:
            if prefix + table not in self._tables:
                raise ValueError(
                    f"there is no table '{prefix}{table} = [...]'. A .m file is read as a MATPOWER "
                    f"case, and is not run: save what it computes as a .mat file"
                )
        return {table: self._tables[prefix + table] for table in USED_COLUMNS}

    def _follow(self, statement: Statement) -> None:
        code = statement.code
        if _RUNS_CODE.search(code):
            self._forbid(statement, list(self._tables))
        keyword = _OPENS_BLOCK.match(code) or _DIVIDES_BLOCK.match(code)
        sides = _sides(code)
        if keyword:
            self._depth += bool(_OPENS_BLOCK.match(code))
            if keyword[1] in ("try", "else", "otherwise") and code != keyword[1]:
                self._follow(statement._replace(code=code[keyword.end() :]))
            elif len(sides) > 1 + keyword[1].endswith("for"):  # a statement follows without a comma
                self._forbid(statement, list(self._tables))
        elif _CLOSES_BLOCK.fullmatch(code):
            self._depth = max(0, self._depth - 1)
        elif len(sides) == 2:
            self._assign(statement, *sides)
        elif len(sides) > 2 or not (
            _HARMLESS_COMMAND.fullmatch(code) or self._only_shows(code) or self._clears_others(code)
        ):
            self._forbid(statement, list(self._tables))  # a script can change any variable

    def _only_shows(self, code: str) -> bool:
        shown = re.fullmatch(rf"({_NAME})(\([^()]*\))?", code)
        return bool(shown and self._reached_by(shown[1]))

    def _clears_others(self, code: str) -> bool:
        cleared = re.fullmatch(r"clear(?:vars)? ([\w ]+)", code)
        names = cleared[1].split() if cleared else ["all"]
        return not any(name == "all" or self._reached_by(name) for name in names)

    def _assign(self, statement: Statement, target: str, value: str) -> None:
        if target.startswith("["):
            for name in re.findall(_NAME, target):
                self._forbid(statement, self._reached_by(name))
            return
        parts = re.fullmatch(rf"({_NAME})(.*)", target, re.DOTALL)
        if not parts:
            self._forbid(statement, list(self._tables))
            return
        name, index = parts[1], parts[2].strip()
        if "." in name and value.strip("[] \t\n") and name not in self.fields:
            self.fields.append(name)
        if name in self._tables and self._spares_used_columns(name, index, value):
            return
        self._forbid(statement, self._reached_by(name))
        if not index:
            self._define(statement, name, value)

    def _define(self, statement: Statement, name: str, value: str) -> None:
        table = name.split(".")[-1]
        copied = {name + key[len(value) :]: self._tables[key] for key in self._below(value)}
        written = table in USED_COLUMNS and re.fullmatch(r"\[[^\[\]]*[^\[\]\s]\s*\]", value)
        if self._depth and (copied or written):
            self._forbid(statement, [name])
        if written:
            self._tables[name] = self._rows(statement, table)
        # Only a table's own used columns are watched, so it may not pass for another.
        self._tables |= {
            k: v for k, v in copied.items() if k != name or value.split(".")[-1] == table
        }
        if self._times_set[name] == 1 and not self._depth and self._is_one_number(value):
            self._numbers.add(name)
            if value.isdecimal():
                self._columns[name] = int(value)

    def _below(self, name: str) -> list[str]:
        return [key for key in self._tables if f"{key}.".startswith(f"{name}.")]

    def _reached_by(self, name: str) -> list[str]:
        return self._below(name) or [key for key in self._tables if name.startswith(f"{key}.")]

    def _forbid(self, statement: Statement, tables: list[str]) -> None:
        if tables:
            what = tables[0].split(".")[-1] if len(tables) == 1 else "the case"
            raise BadLine(
                statement.line,
                f"code changes {what}, or may do so, and code is not run. "
                f"Use savecase in MATPOWER to write out the result",
            )

    def _spares_used_columns(self, name: str, index: str, value: str) -> bool:
        """Say whether `name(rows, columns) = value` is harmless. Rows that it adds are all off."""
        used = USED_COLUMNS[name.split(".")[-1]]
        inside = re.fullmatch(r"\((.*)\)\s*[-+*/^]?", index, re.DOTALL)
        arguments = split_outside_brackets(inside[1], ",") if inside else []
        if len(arguments) != 2:
            return False
        deletes = not value.strip("[]'() \t")  # which moves the columns behind it
        for cell in cells_of(arguments[1].strip().removeprefix("[").removesuffix("]")):
            ends = [
                int(end) if end.isdecimal() else self._columns.get(end) for end in cell.split(":")
            ]
            if len(ends) > 2 or ends[0] is None or (ends[-1] is None and cell[-4:] != ":end"):
                return False
            last = math.inf if deletes or ends[-1] is None else ends[-1]
            if any(ends[0] <= column + 1 <= last for column in used):
                return False
        return True

    def _is_one_number(self, code: str) -> bool:
        if "[" in code:  # which spares the search through a whole table
            return False
        bare = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?(?![\w])", "0", code)
        known = self._numbers | _KEEPS_A_NUMBER
        bare = re.sub(_NAME, lambda name: "0" if name[0] in known else "?", bare)
        return bool(re.fullmatch(r"[0+\-*/^.() ]*0[) ]*", bare))

    def _rows(self, statement: Statement, table: str) -> list[list[float]]:
        rows: list[list[float]] = []
        code = statement.code
        for row in re.compile(r"[^;\s][^;\n]*").finditer(code, code.index("[") + 1, len(code) - 1):
            try:
                rows.append(self._row(row[0], USED_COLUMNS[table]))
                if len(rows[-1]) != len(rows[0]):
                    raise ValueError(
                        f"it has {len(rows[-1])} cells, but the first has {len(rows[0])}"
                    )
            except ValueError as error:
                line = statement.line_at(row.start())
                raise BadLine(line, f"bad row of {table}: {error}") from None
        return rows

    def _row(self, code: str, used: tuple[int, ...]) -> list[float]:
        try:
            return list(map(float, code.split()))
        except ValueError:
            return [self._cell(cell, column, used) for column, cell in enumerate(cells_of(code))]

    def _cell(self, cell: str, column: int, used: tuple[int, ...]) -> float:
        try:
            return float(cell)
        except ValueError:
            # Anything but one number would move the columns behind it.
            if column not in used and (self._is_one_number(cell) or (cell and column > max(used))):
                return math.nan
            raise ValueError(f"cell {column + 1} is {cell[:40]!r}, and code is not run") from None


def _sides(code: str) -> list[str]:
    """Split at the signs of assignment."""
    return [side.strip() for side in split_outside_brackets(code, r"=(?<![=<>~!]=)(?!=)")]


def _names_set_by(code: str) -> list[str]:
    """Return the names on the left of an assignment, but for MATPOWER's own names of columns."""
    *targets, value = _sides(code)
    if len(targets) == 1 and (standard := _COLUMN_NAMES.get(value.removesuffix("()"))):
        given = cells_of(targets[0].strip("[]"))
        expected = [""] * _BUS_TYPES * value.startswith("idx_bus") + standard.split()
        return [name for k, name in enumerate(given) if [name] != expected[k : k + 1]]
    bare = [re.sub(r"(?<=\w)(?<!for)\(.*\)", "", target, flags=re.DOTALL) for target in targets]
    return [name for target in bare for name in re.findall(_NAME, target)]
