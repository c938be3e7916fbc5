"""The rule of all readers: what could be part of the plant or its links is used, or is named.

Readers hand over whatever they pass by, and it is judged here.
"""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from lqrnet.files.tables import DATA, Table
from lqrnet.files.variables import CELL_ARRAY, field_of, shape_of
from lqrnet.links.options import is_column_of
from lqrnet.support.arrays import dense, is_sparse
from lqrnet.support.checks import warn

#: The matrices of a state-space model, such as C, B1 and Dw.
MODEL_MATRIX = re.compile(r"[A-D](\d{0,2}|[cduwyz])")
#: Names under which even zeros say something: that there are no links, or how time runs.
_STATEMENT = re.compile(
    r"(?<![a-z])(link|edge|adj(?!u)|graph|topolog|neighbo|branch|comm(?![ae]))"
    r"|^(d_?t|t_?s|(is_?)?(discrete|continuous))$|sampl\w*(time|rate|period|freq)|^t_?samp|time_?step",
    re.IGNORECASE,
)
_PARAMETER = re.compile(
    rf"{MODEL_MATRIX.pattern}|[EQR]|\w*(?i:delay|_std|_limit|owners|scale|discount)\w*"
)
#: What a title or a comment says when the numbers are not to be taken as they stand.
_REMARK = re.compile(
    r"(?<![\w.,])(\d*\.\d+|0,\d+|\d+(?=e[+-]?\d))(?![.\d])"  # a number that is no count or date
    r"|\b10 ?(\^|\*\*|⁻)|\b1,?000+\b|[×*(]x? ?10+\b|(\bin ?|[(\[])%"
    r"|^[#% ]*[x×*/] ?\d+$|\b(?![nm]\w?\b)\w+ ?= ?-?\d|\b[a-z]\w*([ ,;]+-?\d{1,3}){2,}$"
    r"|\b(milli|kilo|dt|ts|factor|times|delays?|directed|one.way|multiply|multiplied|divided?)\b"
    r"|\b((?<!-)scal(e|ing)|per ?cent|transpos|thousand|million|triang|invers|log10|diagonal of)"
    r"|\bsampl\w+ (time|rate|period|at|every)|^[#% ]*(-[a-z]|[a-z](\.?'|\^t|\.t|\^-1))[ =]*$",
    re.IGNORECASE,
)
_CITATION = re.compile(
    r"\b(table|fig\w*|eq\w*|example|sec\w*|version|rev\w*|doi|matlab|octave|python)\W+[\d.]+", re.I
)
#: What makes a state's label that of its rate or its next value, as on the rows of A.
_RATE = re.compile(r"^d(?=.*/dt$)|/dt$|[_ ]?(dot|next)$|['+]$|[(\[][kt](\+1)?[)\]]$")
MOST_NAMED = 12


class Leftovers:
    """What was found beside the numbers: columns, lines of text, labels, and other variables."""

    def __init__(self) -> None:
        #: Those of the files that a file names, such as "plant.mat:E". None marks a used one.
        self.variables: dict[str, object] = {}
        #: The place and the name of the column that was read for a key, such as link_delay.
        self.column_of: dict[str, tuple[str, str]] = {}
        self._columns: list[tuple[str, str]] = []
        self._lines: list[tuple[str, str]] = []
        #: Each list of labels, with the first place that has it.
        self._labels: dict[tuple[str, ...], str] = {}

    def add_table(self, table: Table) -> None:
        words = [cells for cells in table.dropped.values() if not any(map(DATA.fullmatch, cells))]
        for labels in (table.header, table.labels, *words):
            self._labels.setdefault(tuple(filter(None, labels)), table.top)
        for row in table.notes:
            self.add_line(f"{table.place} {row.line}", " ".join(row.cells))
        for name, cells in table.dropped.items():
            self.add_column(table.top, name, cells)

    def add_line(self, place: str, text: str) -> None:
        self._lines.append((place, text.strip()))
        self._labels.setdefault(tuple(re.findall(r"\b[^\W\d]\w*", text)), place)  # if a header

    def add_column(self, place: str, name: str, cells: Sequence[object]) -> None:
        """Note a column, unless it gives all links the same weight."""
        distinct = set(map(str, cells))
        if name.lower() != "weight" or len(distinct) > 1 or distinct & {"0", "0.0"}:
            self._columns.append((place, name))

    def has_column_for(self, key: str) -> bool:
        return any(is_column_of(key, name) for _, name in self._columns)

    def report(self, held: bool = False, names: Iterable[tuple[str, ...]] = ()) -> None:
        """Warn of columns, lines and labels. `names` are those of the states and the inputs."""
        remarks = [
            f"{text[:60]!r} ({place})" for place, text in self._lines if _is_remark(text, held)
        ]
        columns = [
            f"the column {name} ({place})"
            for place, name in self._columns
            if (place, name) not in self.column_of.values()
        ]
        if unused := list(dict.fromkeys(columns + remarks)):  # several keys may name one file
            warn(f"{left_alone(unused)}. Apply what matters to the numbers, and delete the rest")

        declared = dict.fromkeys(names, "the plant's names")
        first_orders: dict[frozenset[str], tuple[list[str], str]] = {}
        for labels, place in (declared | self._labels | declared).items():
            order = [_RATE.sub("", label.lower()) for label in labels]
            first, other_place = first_orders.setdefault(frozenset(order), (order, place))
            if labels in declared or len(set(order)) < len(order):
                continue
            if order != first or _is_out_of_order(order):
                fault = (
                    f"and {', '.join(first[:MOST_NAMED])} ({other_place}) are in different orders"
                )
                warn(
                    f"{place}: the labels {', '.join(labels[:MOST_NAMED])} "
                    f"{'are out of order' if order == first else fault}. They are not used, and "
                    f"the numbers are read as they stand"
                )


def left_alone(things: list[str]) -> str:
    shown = ", ".join(things[:MOST_NAMED]) + ", and more" * (len(things) > MOST_NAMED)
    return f"lqrnet does not use {shown}, which may be part of the plant or its links"


def could_matter(name: str, value: object, n: int, m: int, agents: int, held: bool) -> bool:
    """Say whether a variable could be part of a plant of n states and m inputs, or of its links."""
    field, shape = field_of(name), shape_of(value)
    is_telling = bool(_STATEMENT.search(field) or _PARAMETER.fullmatch(field))
    if isinstance(value, Table):
        has_pairs = sum(len(list(filter(None, row.cells))) > 1 for row in value.rows) > 1
        text = " ".join(cell for row in value.rows for cell in row.cells)
        return is_telling or value.has_numbers or has_pairs or _is_remark(text, held)
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return (is_telling and value.size > 1) or _contradicts(" ".join(value.flat[:9]), held)
    if shape is None:  # it cannot be read, so a short name in capitals may be a matrix's
        return is_telling or value is CELL_ARRAY or bool(re.fullmatch(r"[A-Z]\w?", field))

    numbers = value if is_sparse(value) else np.asarray(value)
    size, filled = math.prod(shape), (numbers != 0).sum()
    if not filled:  # as for no feedthrough, no cross weight or no delay
        return bool(size and _STATEMENT.search(field))
    if field[:1] in "CcM" and shape == (n, n) and filled == n == (numbers.diagonal() == 1).sum():
        return False  # the identity
    if is_telling or field in ("x0", "t"):
        return is_telling
    if size == max(shape, default=1):  # a row or a column of the plant, or the agents' sizes
        return size == n or (1 < size < n and numbers.sum() == n)
    is_list = min(shape) <= 3 and max(shape) <= agents**2  # of links, perhaps with weights
    is_pairs = is_list and np.isin(dense(numbers), range(agents + 1)).mean() > 0.6
    fits = bool({n, m, n + m} & set(shape) - {1}) and max(shape) <= 10 * (n + m)  # else a signal
    return is_pairs or fits or shape[0] == shape[1] <= n + m


def could_reach_outputs(name: str, value: object, outputs: int) -> bool:
    """Say whether a variable could carry inputs or noise straight to so many outputs."""
    shape = shape_of(value)
    if shape is None or not ((value if is_sparse(value) else np.asarray(value)) != 0).sum():
        return False
    return field_of(name).startswith("D") or (outputs > 1 and shape[:1] == (outputs,))


def remedies(names: Iterable[str], has_outputs: bool) -> str:
    """Say how to use the variables that were left alone."""
    fields = {name: field_of(name) for name in names if ":" not in name}  # else another file's
    said = ['To use one, give its key, as in keys={"B": "B2"}, or "E" for a mass matrix']
    if noise := [name for name, field in fields.items() if re.fullmatch(r"G|B_?[1dw]", field)]:
        G = noise[0]
        said.append(f'If the noise enters through {G}, say keys={{"G": "{G}"}}, or --key G={G}')
    if has_outputs:
        said.append("Noise on the outputs is not read from a matrix: give its size as sensor_std")
    elif read := [name for name, field in fields.items() if re.fullmatch(r"C_?[2y]", field)]:
        said.append(f'For agents to read the outputs of {read[0]}, say keys={{"C": "{read[0]}"}}')
    elif "sensor_std" in fields and "C" not in fields.values():
        said.append('For noise on the readings, say keys={"sensor_std": "sensor_std"}')
    else:
        said.append("For agents to read the outputs y = C x, say outputs=True, or --outputs")
    return ". ".join([*said, "Cross weights have no key"])


def _is_remark(text: str, held: bool) -> bool:
    return bool(_REMARK.search(_CITATION.sub("", text))) or _contradicts(text, held)


def _contradicts(text: str, held: bool) -> bool:
    """Say whether a text names only the kind of time in which the plant was not read."""
    said = set(re.findall("continuous(?!ly|.stirred)|discrete", text.lower()))
    return said == {"discrete" if held else "continuous"}


def _is_out_of_order(labels: list[str]) -> bool:
    """Recognise labels such as x2, x1, x3."""
    stems = {re.sub(r"\d+", "", label) for label in labels}
    numbers = [[number.zfill(20) for number in re.findall(r"\d+", label)] for label in labels]
    return len(stems) == 1 and numbers != sorted(numbers)
