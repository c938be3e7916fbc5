"""MATLAB .mat files, as dicts of arrays and sparse matrices."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from lqrnet.files import binary
from lqrnet.files.matlab_hdf5 import (
    CELL_ARRAY,
    MATLAB_OBJECT,
    MAX_DEPTH,
    MAX_VARIABLES,
    read_mat_hdf5,
)
from lqrnet.files.text import prefixed, require_file

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Codes of the version 5 to 7 format.
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _PLAIN_CLASSES, _COMPLEX_FLAG = 5, range(4, 16), 0x800


def mat_bytes(entries: dict[str, object]) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    # As objects, texts become a cell array, and are not padded to one length.
    cells = {key: np.array(v, dtype=object) for key, v in entries.items() if key.endswith("_names")}
    savemat(buffer, entries | cells)
    binary.require_loadable(buffer.tell(), binary.MAX_BINARY_BYTES)
    return buffer.getvalue()


def read_mat(path: Path) -> dict[str, object]:
    """Return the variables, with each field of a struct as one of them."""
    from scipy.io import loadmat

    require_file(path, binary.MAX_BINARY_BYTES)
    with path.open("rb") as file:
        start = file.read(520)
    if start.startswith(b"MATLAB 7.3") or start[512:] == _HDF5:
        return read_mat_hdf5(path)
    if start.startswith((b"# Created by Octave", b"Octave-1-", _HDF5)):
        raise ValueError(f"{path}: this is Octave's own format or plain HDF5; save it with -v7")
    raw = path.read_bytes()
    with prefixed(f"{path}: cannot be read as a .mat file", Exception):
        _check_structure(raw)
        variables: dict[str, object] = {}
        for name, value in loadmat(io.BytesIO(raw), spmatrix=False).items():
            if not name.startswith("__"):
                variables.update(_flattened(name, value))
    return variables


def _flattened(name: str, value: object) -> Iterator[tuple[str, object]]:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if sparse.issparse(value):
        yield name, binary.sound_sparse(value)
    elif isinstance(value, MatlabOpaque) and "s0" in (value.dtype.names or ()):
        yield value["s0"].item().decode(), MATLAB_OBJECT  # SciPy calls them all "None"
    elif isinstance(value, MatlabOpaque | MatlabFunction) or not isinstance(value, np.ndarray):
        yield name, MATLAB_OBJECT
    elif value.dtype.names:
        if name.count(".") < MAX_DEPTH and value.size <= MAX_VARIABLES:
            for k, element in enumerate(value.ravel(order="F"), 1):
                for field in value.dtype.names:
                    index = f"({k})" if value.size > 1 else ""
                    yield from _flattened(f"{name}{index}.{field}", element[field])
    elif value.dtype.kind == "O":
        texts = all(np.asarray(cell).dtype.kind == "U" for cell in value.flat)
        yield name, np.array(["".join(cell.flat) for cell in value.flat]) if texts else CELL_ARRAY
    else:
        yield name, np.char.rstrip(value) if value.dtype.kind == "U" else value


def _check_structure(raw: bytes) -> None:
    """Refuse what unpacks too large, and damage on which SciPy's reader crashes the process."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[126:128])
    if order is None:  # version 4, which is not compressed and is read in pure Python
        return
    total = 0
    for code, body in _elements(memoryview(raw)[128:], order):
        if code == _COMPRESSED:
            size = 8 + struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))[1]
            binary.require_unpacked_size(total + size)
            unpacked = zlib.decompressobj().decompress(body, size)
            code, body = next(_elements(memoryview(unpacked), order))
        total += len(body)
        if code == _MATRIX:
            _check_matrix(body, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        code, size = struct.unpack_from(f"{order}II", data, position)
        if code >> 16:  # a small element, whose data shares its tag
            yield code & 0xFFFF, data[position + 4 : position + 8]
            position += 8
            continue
        if position + 8 + size > len(data):
            raise ValueError("it is cut short")
        yield code, data[position + 8 : position + 8 + size]
        position += 8 + size + (0 if code == _COMPRESSED else -size % 8)


def _check_matrix(body: memoryview, order: str) -> None:
    parts = list(_elements(body, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    if flags & 0xFF in _PLAIN_CLASSES:
        # Flags, dimensions and name, then any sparse indices, the values, and any imaginary parts.
        expected = 4 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)
        codes = {code for code, _ in parts}
        if len(parts) != expected or len(parts[1][1]) < 8 or not codes <= _DATA_TYPES:
            raise ValueError("a variable is damaged")
    for code, part in parts:
        if code == _MATRIX:
            _check_matrix(part, order)
