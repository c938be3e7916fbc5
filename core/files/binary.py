"""NumPy's .npz and .npy files, sparse matrices in them, and the limits on binary files."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from lqrnet.files.text import prefixed, require_file, require_size
from lqrnet.files.variables import Unreadable, Variables
from lqrnet.support.arrays import Floats, Ints, Sparse, real_array

MAX_BINARY_BYTES = 2**30
MAX_SIDE = 10_000_000
SPARSE_FIELDS = ("shape", "rows", "columns", "values")


def sparse_fields(matrix: Sparse) -> dict[str, Floats | Ints]:
    """Return a sparse matrix as the arrays that files hold."""
    entries = sparse.coo_array(matrix)
    arrays = (np.array(matrix.shape), entries.row, entries.col, entries.data)
    return dict(zip(SPARSE_FIELDS, arrays, strict=True))


def sparse_matrix(name: str, fields: Variables) -> Sparse:
    """Build a sparse matrix from the arrays that files hold."""
    if set(fields) != set(SPARSE_FIELDS):
        raise ValueError(f"sparse {name} needs exactly the keys {', '.join(SPARSE_FIELDS)}")
    shape, rows, columns, values = (
        real_array(f"{name}.{field}", fields[field]).ravel() for field in SPARSE_FIELDS
    )
    if len(shape) != 2 or not all(1 <= side <= MAX_SIDE and side % 1 == 0 for side in shape):
        raise ValueError(f"{name}.shape must be two whole numbers, within the limit {MAX_SIDE:,}")
    if not len(rows) == len(columns) == len(values):
        raise ValueError(f"{name} needs as many rows and columns as values")
    for field, index, side in (("rows", rows, shape[0]), ("columns", columns, shape[1])):
        if not ((index >= 0) & (index < side) & (index == np.round(index))).all():
            raise ValueError(f"{name}.{field} must be whole numbers from 0 to {side - 1:.0f}")
    places = (rows.astype(np.int64), columns.astype(np.int64))
    return sparse.csr_array((values, places), shape=tuple(shape.astype(int)))


def npz_bytes(entries: Variables) -> bytes:
    """Return a .npz file. A sparse matrix A becomes the arrays A.shape, A.rows and so on."""
    arrays: dict[str, Any] = {}
    for name, value in entries.items():
        if sparse.issparse(value):
            arrays |= {f"{name}.{field}": part for field, part in sparse_fields(value).items()}
        else:
            arrays[name] = value
    require_loadable(sum(np.asarray(a).nbytes + 256 for a in arrays.values()), MAX_BINARY_BYTES)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def require_loadable(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"the file would hold {size / 2**20:,.0f} MiB, over the {limit // 2**20:,} MiB limit "
            f"for reading its kind; sparse matrices and .npz files hold the most"
        )


def read_npz(path: Path) -> dict[str, Any]:
    """Return the arrays and sparse matrices of a file, all of which must be readable."""
    entries = read_npz_variables(path)
    for name, value in entries.items():
        if isinstance(value, Unreadable):
            raise ValueError(f"{path}: {name} is {value.what}. {value.advice}")
    return entries


def read_npz_variables(path: Path) -> dict[str, object]:
    require_file(path, MAX_BINARY_BYTES)
    with (
        prefixed(f"{path}: not a .npz file that can be read", Exception),
        zipfile.ZipFile(path) as archive,
    ):
        require_unpacked_size(sum(member.file_size for member in archive.infolist()))
        entries: dict[str, object] = {}
        for name in archive.namelist():
            with archive.open(name) as file:
                entries[name.removesuffix(".npy")] = _array(file)
        if {"format", "shape", "data"} <= set(entries):  # as scipy.sparse.save_npz writes it
            return {path.stem: sound_sparse(sparse.load_npz(path))}
        for name in [key.removesuffix(".shape") for key in entries if key.endswith(".shape")]:
            if name in entries:
                raise ValueError(f"{name} appears both as a dense and as a sparse matrix")
            keys = [key for key in entries if key.rpartition(".")[0] == name]
            fields = {key.rpartition(".")[2]: entries.pop(key) for key in keys}
            entries[name] = sparse_matrix(name, fields)
    return entries


def read_npy(path: Path) -> np.ndarray | Unreadable:
    require_file(path, MAX_BINARY_BYTES)
    with path.open("rb") as file, prefixed(f"{path}: not a .npy file that can be read", Exception):
        return _array(file)


def _array(file: IO[bytes]) -> np.ndarray | Unreadable:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Unreadable(
            "a pickled object",
            "Those are never loaded. Store plain arrays, or write sparse ones with Network.save",
        )
    require_unpacked_size(math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def sound_sparse(matrix: Sparse) -> Sparse:
    """Refuse indices with which SciPy would read outside its arrays."""
    if max(matrix.shape) > MAX_SIDE:
        raise ValueError(f"a sparse matrix has over the limit of {MAX_SIDE:,} rows or columns")
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # which that check skips if the last is 0
            raise ValueError("a sparse matrix is damaged")
    return matrix


def require_unpacked_size(size: int) -> None:
    require_size(size, MAX_BINARY_BYTES, "unpacked")
