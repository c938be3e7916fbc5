"""MATLAB .mat files, as dicts of arrays and sparse matrices."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.files import binary
from lqrnet.files.text import require_file

# Codes of the version 5 to 7 format.
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE_CLASS, _PLAIN_CLASSES, _COMPLEX_FLAG = 5, range(4, 16), 0x800


def mat_bytes(entries: dict[str, Any]) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, entries)
    binary.require_loadable(buffer.tell(), binary.MAX_BINARY_BYTES)
    return buffer.getvalue()


def read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    require_file(path, binary.MAX_BINARY_BYTES)
    raw = path.read_bytes()
    if raw.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise ValueError(f"{path}: MATLAB v7.3 and Octave text files are not read; save with -v7")
    try:
        _check_structure(raw)
        content = loadmat(io.BytesIO(raw), spmatrix=False)
        for name, matrix in content.items():
            if sparse.issparse(matrix) and max(matrix.shape) > binary.MAX_SIDE:
                raise ValueError(
                    f"{name} has over the limit of {binary.MAX_SIDE:,} rows or columns"
                )
            if sparse.issparse(matrix) and matrix.format == "csc":
                matrix.check_format(full_check=True)
                if (np.diff(matrix.indptr) < 0).any():  # which that check skips if the last is 0
                    raise ValueError(f"{name} is damaged")
    except Exception as error:  # damage surfaces as many kinds of error
        raise ValueError(f"{path}: cannot be read as a .mat file: {error}") from None
    return {name: value for name, value in content.items() if not name.startswith("__")}


def _check_structure(raw: bytes) -> None:
    """Refuse what unpacks too large, and damage on which SciPy's reader crashes the process."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[126:128])
    if order is None:  # version 4, which is not compressed and is read in pure Python
        return
    total = 0
    for kind, body in _elements(memoryview(raw)[128:], order):
        if kind == _COMPRESSED:
            size = 8 + struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))[1]
            binary.require_unpacked_size(total + size)
            unpacked = zlib.decompressobj().decompress(body, size)
            kind, body = next(_elements(memoryview(unpacked), order))
        total += len(body)
        if kind == _MATRIX:
            _check_matrix(body, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # a small element, whose data shares its tag
            yield kind & 0xFFFF, data[position + 4 : position + 8]
            position += 8
            continue
        if position + 8 + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[position + 8 : position + 8 + size]
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(body: memoryview, order: str) -> None:
    parts = list(_elements(body, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    if flags & 0xFF in _PLAIN_CLASSES:
        # Flags, dimensions and name, then any sparse indices, the values, and any imaginary parts.
        expected = 4 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)
        if len(parts) != expected or not {kind for kind, _ in parts} <= _DATA_TYPES:
            raise ValueError("a variable is damaged")
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order)
