"""The network format: its keys, and its variables in TOML, JSON, .npz, .mat and .xlsx."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.files import binary
from lqrnet.files.atomic import write_atomically
from lqrnet.files.matlab import mat_bytes
from lqrnet.files.matrix_files import (
    CONTAINERS,
    LINK_TABLES,
    Wanted,
    read_named_file,
    read_variable,
)
from lqrnet.files.tables import Table
from lqrnet.files.text import MAX_TEXT_BYTES, Document, prefixed
from lqrnet.files.variables import Variables, shape_of
from lqrnet.links.options import LINK_OPTIONS
from lqrnet.support.arrays import is_sparse

FORMAT_VERSION = 4
#: The formats that are written. Workbooks are only read.
SUFFIXES = (".toml", ".json", ".npz", ".mat")

SPLIT_KEYS = ("state_dims", "action_dims", "state_owners", "action_owners")
OUTPUT_SPLIT_KEYS = ("output_dims", "output_owners")
NAME_KEYS = ("state_names", "action_names", "output_names")
SCENARIO_KEYS = (
    "max_cycles",
    "noise_std",
    "init_std",
    "action_limit",
    "state_limit",
    "initial_gain",
    "sensor_std",
)
#: The defaults for the links, which came with version 4.
LINK_KEYS = tuple(option for option in LINK_OPTIONS if option != "comm_schedule")
#: What the inputs and outputs are deviations from, which also came with version 4.
OPERATING_KEYS = ("operating_inputs", "operating_outputs")
SINCE_VERSION_4 = frozenset((*LINK_KEYS, *OPERATING_KEYS))
KEYS = (
    *("A", "B", "C", "D", "E", "G", "Q", "R", "dt", "continuous", *SPLIT_KEYS, *OUTPUT_SPLIT_KEYS),
    *("comm", "weights", *NAME_KEYS, *SCENARIO_KEYS, *LINK_KEYS, *OPERATING_KEYS, "version"),
)
#: What a file says of its outputs, besides their matrices.
SENSOR_KEYS = (*OUTPUT_SPLIT_KEYS, "output_names", "sensor_std")
SINCE_VERSION_3 = frozenset(("C", "D", "G", *SENSOR_KEYS))


class NetworkFile:
    """A file's variables. Each is read as far as it can be before its meaning is known."""

    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.path = Path(name)
        suffix = _suffix(self.path, (*SUFFIXES, ".xlsx"))
        #: Text is typed by hand, for lqrnet. Other files may be dumps of a whole workspace.
        self.is_text = suffix not in CONTAINERS
        self._document = Document(self.path) if self.is_text else None
        self.variables: Mapping[str, Any] = (
            self._document.content if self._document else CONTAINERS[suffix](self.path)
        )

    def where(self, name: str) -> str:
        return self._document.where(name) if self._document else str(self.path)

    def origin(self, name: str) -> str:
        """Return the place of a variable, and the file that it names, if any."""
        value = self.variables[name]
        return self.where(name) + (f" ({value})" if isinstance(value, str) and "." in value else "")

    def read(self, name: str, wanted: Wanted) -> Any:
        """Return a variable as numbers, or as a graph of links."""
        if self._document:
            return self._from_text(self._document, name, wanted)
        return read_variable(f"{self.path}: {name}", self.variables[name], wanted)

    def texts(self, name: str) -> object:
        value = self.variables[name]
        if isinstance(value, Table):
            return [cell for row in value.rows for cell in row.cells]
        return value.ravel().tolist() if isinstance(value, np.ndarray) else value

    def _from_text(self, document: Document, name: str, wanted: Wanted) -> object:
        value, where = self.variables[name], self.where(name)
        if wanted.key == "continuous":
            return value
        if isinstance(value, str):
            return read_named_file(self.path, value, where, wanted)
        if wanted.key in LINK_TABLES and _names_links(value):
            return value
        if isinstance(value, dict):
            fields = document.table(value, binary.SPARSE_FIELDS)
            with prefixed(where):
                return binary.sparse_matrix(name, fields)
        if value is None:
            raise ValueError(f"{where}: {name} is null; leave the key out to get its default")
        for number, row in enumerate(value if isinstance(value, list) else [value], 1):
            for cell in row if isinstance(row, list) else [row]:
                if type(cell) not in (int, float):
                    raise ValueError(
                        f"{where}: row {number} of {name} holds {cell!r:.40}, not a number"
                    )
        return value


def _names_links(value: object) -> bool:
    """Recognise {"0->1" = 2}, and lists of links, whose ends may be names."""
    if isinstance(value, dict):
        return {key.lower() for key in value}.isdisjoint(binary.SPARSE_FIELDS)
    return isinstance(value, list) and shape_of(value) is None


def _suffix(path: Path, known: tuple[str, ...]) -> str:
    if path.suffix.lower() not in known:
        raise ValueError(
            f"{path}: a network file must end in one of {', '.join(known)}. A .toml file can name "
            f'the file of each matrix, as in A = "A.csv"'
        )
    return path.suffix.lower()


def write_parts(name: str | os.PathLike[str], parts: Variables) -> None:
    path = Path(name)
    suffix = _suffix(path, SUFFIXES)
    # Earlier releases read what has nothing new, and must refuse the rest.
    version = 4 if parts.keys() & SINCE_VERSION_4 else 3 if parts.keys() & SINCE_VERSION_3 else 2
    entries = {"version": version, "continuous": False, **parts}
    if suffix == ".npz":
        content = binary.npz_bytes(entries)
    elif suffix == ".mat":
        content = mat_bytes(entries)
    else:
        content = _text(entries, suffix).encode()
        binary.require_loadable(len(content), MAX_TEXT_BYTES)
    write_atomically(path, content)


def _text(entries: Variables, suffix: str) -> str:
    """Write a matrix row per line, which general writers do not. Both formats spell lists alike."""
    assign = "{} = {}" if suffix == ".toml" else '"{}": {}'

    def spell(value: object) -> str:
        if sparse.issparse(value):
            fields = binary.sparse_fields(value).items()
            return "{" + ", ".join(assign.format(key, spell(part)) for key, part in fields) + "}"
        array = np.asarray(value)
        if array.ndim == 2 and len(array):
            return "[\n" + ",\n".join(f"  {spell(row)}" for row in array) + "\n]"
        return json.dumps(array.tolist(), ensure_ascii=False).replace("\xa0", "\\u00a0")

    def spell_links(value: object) -> str:
        if not is_sparse(value):
            return json.dumps(np.asarray(value).tolist())
        links = sparse.coo_array(value)
        rows = zip(links.row, links.col, links.data.tolist(), strict=True)
        mark = " =" if suffix == ".toml" else ":"
        items = (f'"{i}->{j}"{mark} {str(number).removesuffix(".0")}' for i, j, number in rows)
        return "{" + ", ".join(items) + "}"

    lines = [
        assign.format(key, spell_links(value) if key in LINK_KEYS else spell(value))
        for key, value in entries.items()
    ]
    return "\n".join(lines) + "\n" if suffix == ".toml" else "{\n" + ",\n".join(lines) + "\n}\n"
