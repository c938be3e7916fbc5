"""Network files: the arguments of `Network` as TOML, JSON, .npz or .mat."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.arrays import dense
from lqrnet.files import binary
from lqrnet.files.atomic import write_atomically
from lqrnet.files.csv_matrix import read_csv_matrix
from lqrnet.files.matlab import mat_bytes, read_mat
from lqrnet.files.text import MAX_TEXT_BYTES, Document, match_keys, require_version

FORMAT_VERSION = 1
SUFFIXES = (".toml", ".json", ".npz", ".mat")

_SQUARE = ("A", "Q", "R", "weights")
_SIZES = ("state_dims", "action_dims")
_KEYS = ("A", "B", "Q", "R", *_SIZES, "comm", "weights", "version")


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path}: a network file must end in one of {', '.join(SUFFIXES)}")
    return path.suffix.lower()


def read_parts(name: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the arguments of `Network`, and for error messages the place that each came from."""
    path = Path(name)
    suffix = _suffix(path)
    origins: dict[str, str] = {}
    if suffix in (".toml", ".json"):
        document = Document(path)
        parts = document.table(_versioned(path, document.content), _KEYS)
        for key, value in parts.items():
            origins[key] = document.where(key)
            parts[key] = _text_value(document, key, value, origins[key])
            if isinstance(value, str):
                origins[key] += f" ({value})"
    else:
        entries = binary.read_npz(path) if suffix == ".npz" else read_mat(path)
        parts = match_keys(_versioned(path, entries), _KEYS, lambda _: str(path))

    for key in ("A", "B"):
        if key not in parts:
            raise ValueError(f"{path}: the key {key} is missing")
    for key in _SIZES:  # MATLAB and CSV have no vectors, only rows and columns
        if getattr(parts.get(key), "ndim", 0) == 2 and 1 in parts[key].shape:
            parts[key] = dense(parts[key]).ravel()
    return parts, origins


def _versioned(path: Path, entries: dict[str, Any]) -> dict[str, Any]:
    """Check and drop the version first, since a newer format may have keys unknown to us."""
    for key, value in entries.items():
        if key.lower() == "version":
            single = isinstance(value, np.ndarray) and value.size == 1
            require_version(path, value.item() if single else value, FORMAT_VERSION)
    return {key: value for key, value in entries.items() if key.lower() != "version"}


def _text_value(document: Document, key: str, value: Any, where: str) -> Any:
    if isinstance(value, str):
        csv_path = _beside(document.path, value, where)
        return read_csv_matrix(csv_path, square=key in _SQUARE, whole=key in (*_SIZES, "comm"))
    if isinstance(value, dict):
        fields = document.table(value, binary.SPARSE_FIELDS)
        try:
            return binary.sparse_matrix(key, fields)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    if value is None:
        raise ValueError(f"{where}: {key} is null; leave the key out to get its default")
    for number, row in enumerate(value if isinstance(value, list) else [value], 1):
        for cell in row if isinstance(row, list) else [row]:
            if type(cell) not in (int, float):
                raise ValueError(f"{where}: row {number} of {key} holds {cell!r:.40}, not a number")
    return value


def _beside(path: Path, name: str, where: str) -> Path:
    relative = Path(name.strip().replace("\\", "/"))
    if relative.is_absolute() or ".." in relative.parts:
        raise ValueError(f"{where}: {name!r} must name a CSV file in this file's folder or below")
    if not (path.parent / relative).is_file():
        raise ValueError(f"{where}: there is no CSV file {name!r:.80} beside this file")
    return path.parent / relative


def write_parts(name: str | os.PathLike[str], parts: dict[str, Any]) -> None:
    path = Path(name)
    suffix = _suffix(path)
    entries = {"version": FORMAT_VERSION, **parts}
    if suffix == ".npz":
        content = binary.npz_bytes(entries)
    elif suffix == ".mat":
        content = mat_bytes(entries)
    else:
        content = _text(entries, suffix).encode()
        binary.require_loadable(len(content), MAX_TEXT_BYTES)
    write_atomically(path, content)


def _text(entries: dict[str, Any], suffix: str) -> str:
    """Write a matrix row per line, which general writers do not. Both formats spell lists alike."""
    assign = "{} = {}" if suffix == ".toml" else '"{}": {}'

    def spell(value: Any) -> str:
        if sparse.issparse(value):
            fields = binary.sparse_fields(value).items()
            return "{" + ", ".join(assign.format(key, spell(part)) for key, part in fields) + "}"
        array = np.asarray(value)
        if array.ndim == 2 and len(array):
            return "[\n" + ",\n".join(f"  {spell(row)}" for row in array) + "\n]"
        return json.dumps(array.tolist())

    lines = [assign.format(key, spell(value)) for key, value in entries.items()]
    return "\n".join(lines) + "\n" if suffix == ".toml" else "{\n" + ",\n".join(lines) + "\n}\n"
