"""A value in a network file that names another file, which holds a matrix or links."""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from lqrnet.files import binary, links
from lqrnet.files.csv_matrix import COMMENT, csv_sheet, is_one_column
from lqrnet.files.excel import read_workbook
from lqrnet.files.leftovers import Leftovers
from lqrnet.files.matlab import read_mat
from lqrnet.files.matrix_market import is_matrix_market, matrix_market
from lqrnet.files.tables import Fits, Row, Table
from lqrnet.files.text import prefixed, read_text
from lqrnet.files.variables import Unreadable, Variables, listing, shape_of
from lqrnet.models import looks_shuffled
from lqrnet.support.checks import BadValue, warn

#: The readers of files that hold several variables.
CONTAINERS: dict[str, Callable[[Path], Variables]] = {
    ".npz": binary.read_npz_variables,
    ".mat": read_mat,
    ".xlsx": read_workbook,
}
#: The keys besides comm that take a table of links.
LINK_TABLES = ("link_delay", "link_loss", "one_way")


@dataclass(frozen=True)
class Wanted:
    """What is known of a matrix before it is read, which settles what a table leaves open."""

    key: str
    fits: Fits
    square: bool = False
    whole: bool = False
    leftovers: Leftovers = field(default_factory=Leftovers)
    #: The agents' nodes in comm, by which a matrix of links may be labelled.
    agents: Sequence[Hashable] = ()


def read_named_file(beside: Path, name: str, where: str, wanted: Wanted) -> object:
    """Read "B.csv" or "plant.mat:B2", from the folder of the file `beside` or below."""
    part = re.fullmatch(r"(.*\.(?:npz|mat|xlsx)):(.+)", name.strip(), re.IGNORECASE)
    path = _inside(beside.parent, part[1] if part else name.strip(), where, wanted.key)
    suffix = path.suffix.lower()
    if suffix in CONTAINERS:
        variables, prefix = CONTAINERS[suffix](path), f"{path.name}:"
        chosen = _pick(path, variables, part[2] if part else None, wanted.key)
        for other, value in variables.items():
            wanted.leftovers.variables.setdefault(prefix + other, value)
        wanted.leftovers.variables[prefix + chosen] = None
        return read_variable(f"{path}: {chosen}", variables[chosen], wanted)
    if suffix == ".npy":
        return read_variable(str(path), binary.read_npy(path), wanted)
    if suffix == ".graphml":
        return links.read_graphml(path, wanted.key, wanted.leftovers)
    if suffix in (".xls", ".ods"):
        raise BadValue(wanted.key, f"{where}: save {name!r} as .xlsx or .csv")

    text = read_text(path)
    for number, line in enumerate(text.split("\n"), 1):
        if (comment := COMMENT.search(line)) and not is_matrix_market(line):
            wanted.leftovers.add_line(f"{path}, line {number}", comment[0])
    if suffix == ".mtx" or is_matrix_market(text):
        return matrix_market(path, text)
    if wanted.key in ("comm", *LINK_TABLES):
        text = links.plain_cells(path, text, wanted.leftovers)
    return read_variable(str(path), csv_sheet(path, text), wanted)


def read_variable(place: str, value: Any, wanted: Wanted) -> Any:
    """Return what a reader found as numbers, or as a graph of links."""
    if isinstance(value, Unreadable):
        raise ValueError(f"{place} is {value.what}. {value.advice}")
    if isinstance(value, np.ndarray):
        with prefixed(place):
            binary.require_unpacked_size(8 * value.size)  # as floats
    if not isinstance(value, Table):
        is_real = shape_of(value) and np.iscomplexobj(value) and not abs(value.imag).sum()
        return value.real if is_real else value
    if wanted.key == "comm":
        return links.read_links(value, wanted.fits, wanted.leftovers)
    if wanted.key in LINK_TABLES:
        return links.read_link_option(value, wanted.key, wanted.agents, wanted.leftovers)
    table = value.below_header()
    if table.open_commas and not wanted.whole and is_one_column(table, wanted.square):
        table = replace(table, rows=[Row(row.line, [",".join(row.cells)]) for row in table.rows])
    table = table.without_words(wanted.fits)
    wanted.leftovers.add_table(table)
    matrix = table.matrix(wanted.fits)
    is_named = len(table.stems) == len(matrix)
    if wanted.key == "A" and is_named and not table.labels and looks_shuffled(matrix):
        warn(f"{table.top}: the columns seem to be in another order than the rows. Label the rows")
    return matrix


def _inside(folder: Path, name: str, where: str, key: str) -> Path:
    # Windows's rules on every system: they know both slashes, and "/a" and "D:a" lead outside.
    relative = PureWindowsPath(name)
    if relative.anchor or any(
        part.startswith("..") and not part.strip(". ") for part in relative.parts
    ):
        raise BadValue(key, f"{where}: {name!r} must name a file in this file's folder or below")
    path = folder.joinpath(*relative.parts)
    with suppress(OSError):  # a name that is too long
        if path.is_file():
            return path
    raise BadValue(key, f"{where}: there is no file {name!r:.80} beside this file")


def _pick(path: Path, variables: Variables, name: str | None, key: str) -> str:
    """Return the variable of that name, or else the only one, or the one named as the key."""
    filled = [k for k, v in variables.items() if not isinstance(v, Table) or v.has_numbers]
    if name is None and (len(filled) == 1 or len(variables) == 1) and key not in variables:
        return next(iter(filled or variables))
    name = name or key
    matches = [name] if name in variables else [k for k in variables if k.lower() == name.lower()]
    if len(matches) == 1:
        return matches[0]
    raise ValueError(
        f"{path}: there is no {name}. The file holds {listing(variables)}. "
        f'Choose one, as in {key} = "{path.name}:{next(iter(variables), key)}"'
    )
