"""MATLAB .mat files, as dicts of arrays and sparse matrices."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.files import binary
from lqrnet.files.matlab_hdf5 import read_mat_hdf5
from lqrnet.files.text import prefixed, require_file
from lqrnet.files.variables import MATLAB_OBJECT, MAX_DEPTH, Unreadable, cell_array

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Codes of the version 5 to 7 format.
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OLD_OBJECT, _TEXT, _SPARSE, _LAST_PLAIN, _OPAQUE = 1, 2, 3, 4, 5, 15, 17
_COMPLEX_FLAG = 0x800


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
    require_file(path, binary.MAX_BINARY_BYTES)
    with path.open("rb") as file:
        start = file.read(520)
    if start.startswith(b"MATLAB 7.3") or start[512:] == _HDF5:
        return read_mat_hdf5(path)
    if start.startswith((b"# Created by Octave", b"Octave-1-", _HDF5)):
        raise ValueError(f"{path}: this is Octave's own format or plain HDF5; save it with -v7")
    raw = path.read_bytes()
    with prefixed(f"{path}: cannot be read as a .mat file", Exception):
        if 0 in raw[:4]:  # version 4, which has only plain arrays and is read in pure Python
            return _arrays(raw)
        variables: dict[str, object] = {}
        for name, value in _Reader(raw[:128]).variables(memoryview(raw)[128:]):
            if name in variables:  # as in MATLAB, the last one counts
                variables[f"{name} (earlier)"] = variables[name]
            variables[name] = value
        return variables


def _arrays(raw: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings(action="error", category=UserWarning):  # of corrupt data
        arrays = {k: v for k, v in loadmat(io.BytesIO(raw), spmatrix=False).items() if k[0] != "_"}
    for name, value in arrays.items():
        if sparse.issparse(value):
            binary.sound_sparse(value)
        elif value.dtype.kind == "U":
            arrays[name] = np.char.rstrip(value)
    return arrays


class _Reader:
    """Hands SciPy one array at a time, since it gives up a whole file for one that it cannot read.

    It also trusts the sizes that a file declares, and crashes the process on some damage.
    """

    def __init__(self, header: bytes) -> None:
        self.header = header
        self.order = ">" if header.endswith(b"MI") else "<"
        if header[126:] not in (b"IM", b"MI"):
            raise ValueError("it does not start as one")

    def variables(self, data: memoryview) -> Iterator[tuple[str, object]]:
        total = 0
        for code, body in self._elements(data):
            if code == _COMPRESSED:
                tag = zlib.decompressobj().decompress(body, 8)
                size = 8 + struct.unpack(f"{self.order}II", tag)[1]
                binary.require_unpacked_size(total + size)
                unpacked = zlib.decompressobj().decompress(body, size + 1)  # up to the checksum
                if len(unpacked) > size:
                    raise ValueError("a variable is damaged")
                _, body = next(self._elements(memoryview(unpacked)))
            total += len(body)
            yield from self._flattened("", body, 0)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position + 8 <= len(data):
            code, size = struct.unpack_from(f"{self.order}II", data, position)
            if code >> 16:  # a small element, whose data shares its tag
                yield code & 0xFFFF, data[position + 4 : position + 8][: code >> 16]
                position += 8
                continue
            if position + 8 + size > len(data):
                raise ValueError("it is cut short")
            yield code, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if code == _COMPRESSED else -size % 8)

    def _packed(self, code: int, data: bytes | memoryview) -> bytes:
        return struct.pack(f"{self.order}II", code, len(data)) + data + bytes(-len(data) % 8)

    def _flattened(self, name: str, body: memoryview, depth: int) -> Iterator[tuple[str, object]]:
        elements = list(self._elements(body))
        if not elements:  # a field that was never set
            return
        parts = [data for _, data in elements]
        (flags,) = struct.unpack_from(f"{self.order}I", parts[0])
        kind = flags & 0xFF
        name = name or str(parts[1 if kind == _OPAQUE else 2], "latin-1")
        if not name:  # MATLAB's own store of the objects' contents
            return
        if kind > _LAST_PLAIN or depth > MAX_DEPTH:
            yield name, MATLAB_OBJECT
        elif kind == _CELL:
            cells = (v for part in parts[3:] for _, v in self._flattened(name, part, depth + 1))
            yield name, cell_array(cells)
        elif kind in (_STRUCT, _OLD_OBJECT):
            width, packed, *values = parts[3 + (kind == _OLD_OBJECT) :]
            fields = np.frombuffer(packed, f"S{struct.unpack(f'{self.order}i', width)[0] or 1}")
            for k, value in enumerate(values):
                index = f"({k // len(fields) + 1})" if len(values) > len(fields) else ""
                field = fields[k % len(fields)].partition(b"\0")[0].decode("latin-1")
                yield from self._flattened(f"{name}{index}.{field}", value, depth + 1)
        else:
            yield name, self._array(elements, flags)

    def _array(self, elements: list[tuple[int, memoryview]], flags: int) -> object:
        # Flags, dimensions and name, then any sparse indices, the values, and any imaginary parts.
        is_sparse, shape = flags & 0xFF == _SPARSE, np.frombuffer(elements[1][1], f"{self.order}i4")
        expected, codes = 4 + 2 * is_sparse + bool(flags & _COMPLEX_FLAG), dict(elements).keys()
        if len(elements) != expected or len(shape) < 2 or not codes <= _DATA_TYPES:
            raise ValueError("a variable is damaged")
        named = [*elements[:2], (_INT8, memoryview(b"x")), *elements[3:]]
        content = b"".join(self._packed(*element) for element in named)
        try:
            if not is_sparse and math.prod(shape.tolist()) > len(content):
                raise ValueError(f"it declares a size of {shape.tolist()}, and holds less")
            return _arrays(self.header + self._packed(_MATRIX, content))["x"]
        except Exception as error:  # damage surfaces as errors of any class
            return Unreadable("unreadable", f"The cause: {error}")
