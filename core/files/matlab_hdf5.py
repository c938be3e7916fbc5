"""MATLAB's -v7.3 files, which are HDF5 with the axes of every array reversed."""

from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from lqrnet.files import binary
from lqrnet.files.text import prefixed
from lqrnet.files.variables import (
    MATLAB_OBJECT,
    MAX_DEPTH,
    Unreadable,
    cell_array,
    optional_library,
)
from lqrnet.support.arrays import Sparse

if TYPE_CHECKING:
    from h5py import Dataset, Group

_MAX_VARIABLES = 20_000


def read_mat_hdf5(path: Path) -> dict[str, object]:
    h5py = optional_library("h5py", "hdf5", path)
    with (
        prefixed(f"{path}: cannot be read as a -v7.3 .mat file", Exception),
        h5py.File(path, "r") as file,
    ):
        return dict(_Reader(h5py).flattened("", file))


class _Reader:
    """Walks a file within a budget, since a small one can unpack to any size, or link to itself."""

    def __init__(self, h5py: ModuleType) -> None:
        self.h5py = h5py
        self.bytes_read = self.variables_read = 0

    def flattened(self, name: str, node: "Group | Dataset") -> Iterator[tuple[str, object]]:
        self.variables_read += 1
        if self.variables_read > _MAX_VARIABLES:
            raise ValueError(f"it has over the limit of {_MAX_VARIABLES:,} variables")
        if not isinstance(node, self.h5py.Group) or "MATLAB_sparse" in node.attrs:
            try:
                yield name, self._value(node)
            except ValueError as error:
                yield name, Unreadable("unreadable", f"The cause: {error}")
            return
        for field in node if name.count(".") < MAX_DEPTH else ():
            if field[0] == "#" or not isinstance(node.get(field, getlink=True), self.h5py.HardLink):
                continue  # MATLAB's bookkeeping, or a link that may lead to another file
            part = node[field]
            # An array of structs keeps each field as references, with no class of its own.
            is_bare = isinstance(part, self.h5py.Dataset) and "MATLAB_class" not in part.attrs
            if name and is_bare and part.dtype == self.h5py.ref_dtype:
                for k, reference in enumerate(self._array(part).ravel(order="F"), 1):
                    yield from self.flattened(f"{name}({k}).{field}", node.file[reference])
            else:
                yield from self.flattened(f"{name}.{field}".removeprefix("."), part)

    def _value(self, node: "Group | Dataset") -> Any:
        if "MATLAB_object_decode" in node.attrs:
            return MATLAB_OBJECT
        if "MATLAB_sparse" in node.attrs:
            return self._sparse(node)
        if node.attrs.get("MATLAB_empty"):  # the data is then the shape
            return np.array([""]) if _is_text(node) else np.zeros((0, 0))
        array = self._array(node)
        if _is_text(node):
            lines = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array]
            return np.char.rstrip(lines)
        if array.dtype.kind != "O":
            return array
        cells = (node.file[reference] for reference in array.flat)
        is_short = array.size <= _MAX_VARIABLES
        return cell_array(is_short and _is_text(cell) and self._value(cell) for cell in cells)

    def _array(self, dataset: "Dataset") -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("its numbers are kept in another file")
        binary.require_unpacked_size(self.bytes_read + dataset.nbytes)
        if dataset.nbytes > 2**24 + 2000 * dataset.id.get_storage_size():  # no packing does that
            raise ValueError(f"it declares a size of {dataset.shape[::-1]}, and holds less")
        self.bytes_read += dataset.nbytes
        array = np.asarray(dataset[()]).T
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _sparse(self, group: "Group") -> Sparse:
        starts = self._array(group["jc"]).ravel().astype(np.int64)
        rows, values = (
            self._array(group[part]).ravel() if part in group else np.zeros(0)  # absent if all zero
            for part in ("ir", "data")
        )
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        return binary.sound_sparse(sparse.csc_array((values, rows.astype(np.int64), starts), shape))


def _is_text(node: "Group | Dataset") -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")
