"""MATLAB's -v7.3 files, which are HDF5 with the axes of every array reversed."""

from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from lqrnet.files import binary
from lqrnet.files.text import prefixed
from lqrnet.files.variables import Unreadable, optional_library
from lqrnet.support.arrays import Sparse

if TYPE_CHECKING:
    from h5py import Dataset, Group

MATLAB_OBJECT = Unreadable(
    "a MATLAB object",
    "Only MATLAB can read those. For a model sys, save its matrices: [A, B] = ssdata(sys)",
)
CELL_ARRAY = Unreadable("a cell array", "Save each matrix as a variable of its own")
MAX_DEPTH, MAX_VARIABLES = 6, 20_000


def read_mat_hdf5(path: Path) -> dict[str, object]:
    h5py = optional_library("h5py", "hdf5", path)
    with (
        prefixed(f"{path}: cannot be read as a -v7.3 .mat file", Exception),
        h5py.File(path, "r") as file,
    ):
        return dict(_Reader(h5py).fields(file, ""))


class _Reader:
    """Walks a file within a budget, since a small one can unpack to any size, or link to itself."""

    def __init__(self, h5py: ModuleType) -> None:
        self.h5py = h5py
        self.bytes_read = self.variables_read = 0

    def fields(self, group: "Group", prefix: str) -> Iterator[tuple[str, object]]:
        for name in group:
            link = group.get(name, getlink=True)
            if name.startswith("#") or not isinstance(link, self.h5py.HardLink):
                continue  # MATLAB's bookkeeping, or a link that may lead to another file
            self.variables_read += 1
            if self.variables_read > MAX_VARIABLES:
                raise ValueError(f"it has over the limit of {MAX_VARIABLES:,} variables")
            node = group[name]
            if not isinstance(node, self.h5py.Group) or "MATLAB_sparse" in node.attrs:
                try:
                    yield prefix + name, self._value(node)
                except ValueError as error:
                    yield prefix + name, Unreadable("unreadable", str(error).capitalize())
            elif prefix.count(".") < MAX_DEPTH:
                yield from self.fields(node, f"{prefix}{name}.")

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
        cells = [node.file[reference] for reference in array.flat[:MAX_VARIABLES]]
        if len(cells) < array.size or not all(map(_is_text, cells)):
            return CELL_ARRAY
        return np.array(["".join(self._value(cell)) for cell in cells])

    def _array(self, dataset: "Dataset") -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("its numbers are kept in another file")
        binary.require_unpacked_size(self.bytes_read + dataset.nbytes)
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
