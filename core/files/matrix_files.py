"""A value in a network file that names another file, which holds a matrix or links."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from lqrnet.files import binary, links
from lqrnet.files.csv_matrix import csv_rows, csv_table
from lqrnet.files.excel import read_workbook
from lqrnet.files.matlab import read_mat
from lqrnet.files.matrix_market import is_matrix_market, matrix_market
from lqrnet.files.tables import Fits, Sheet, Table
from lqrnet.files.text import read_text
from lqrnet.files.variables import Variables, listing
from lqrnet.support.checks import BadValue

#: The readers of files that hold several variables.
CONTAINERS: dict[str, Callable[[Path], Variables]] = {
    ".npz": binary.read_npz_variables,
    ".mat": read_mat,
    ".xlsx": read_workbook,
}


@dataclass(frozen=True)
class Wanted:
    """What is known of a matrix before it is read, which settles what a table leaves open."""

    key: str
    fits: Fits
    square: bool = False
    whole: bool = False


def read_named_file(beside: Path, name: str, where: str, wanted: Wanted) -> object:
    """Read "B.csv" or "plant.mat:B2", from the folder of the file `beside` or below."""
    part = re.fullmatch(r"(.*\.(?:npz|mat|xlsx)):(.+)", name.strip(), re.IGNORECASE)
    path = _inside(beside.parent, part[1] if part else name.strip(), where, wanted.key)
    suffix = path.suffix.lower()
    if suffix in CONTAINERS:
        return _pick(path, CONTAINERS[suffix](path), part[2] if part else None, wanted.key)
    if suffix == ".npy":
        return binary.read_npy(path)
    if suffix == ".graphml":
        return links.read_graphml(path)
    if suffix in (".xls", ".ods"):
        raise BadValue(wanted.key, f"{where}: save {name!r} as .xlsx or .csv")

    text = read_text(path)
    if suffix == ".mtx" or is_matrix_market(text):
        return matrix_market(path, text)
    if wanted.key != "comm":
        return csv_table(path, text, square=wanted.square, whole=wanted.whole).matrix(wanted.fits)
    text = links.without_edge_data(text)
    named = links.named_links(f"{path}, line", csv_rows(path, text)[0])
    return named or links.numbered_links(csv_table(path, text, whole=True))


def read_sheet(sheet: Sheet, wanted: Wanted) -> object:
    if wanted.key == "comm" and (named := links.named_links(sheet.place, sheet.rows)):
        return named
    table = Table.below_header(sheet.place, sheet.rows)
    return links.numbered_links(table) if wanted.key == "comm" else table.matrix(wanted.fits)


def _inside(folder: Path, name: str, where: str, key: str) -> Path:
    # Windows's rules on every system: they know both slashes, and "/a" and "D:a" lead outside.
    relative = PureWindowsPath(name)
    if relative.anchor or any(
        part.startswith("..") and not part.strip(". ") for part in relative.parts
    ):
        raise BadValue(key, f"{where}: {name!r} must name a file in this file's folder or below")
    path = folder.joinpath(*relative.parts)
    try:
        if path.is_file():
            return path
    except OSError:  # a name that is too long
        pass
    raise BadValue(key, f"{where}: there is no file {name!r:.80} beside this file")


def _pick(path: Path, variables: Variables, name: str | None, key: str) -> object:
    """Return the variable of that name, or else the only one, or the one named as the key."""
    filled = [v for v in variables.values() if not isinstance(v, Sheet) or v.has_numbers]
    if name is None and (len(filled) == 1 or len(variables) == 1) and key not in variables:
        return next(iter(filled or variables.values()))
    matches = [found for found in variables if found.lower() == (name or key).lower()]
    if (name or key) in matches or len(matches) == 1:
        return variables[matches[0] if len(matches) == 1 else name or key]
    raise ValueError(
        f"{path}: there is no {name or key}. The file holds {listing(variables)}. "
        f'Choose one, as in {key} = "{path.name}:{next(iter(variables), key)}"'
    )
