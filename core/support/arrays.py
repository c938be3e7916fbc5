"""Array types, and the checks that turn users' input into them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from lqrnet.support.checks import BadValue

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sparse.csr_array
#: 2-D and float64.
Matrix: TypeAlias = Floats | Sparse
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
_Stored = TypeVar("_Stored", bound=Matrix)

#: For all that works on dense copies of a network's matrices.
MAX_DENSE_STATES = 2000


def is_sparse(value: object) -> TypeGuard[Sparse]:
    """`scipy.sparse.issparse`, in a form that type checkers follow."""
    return sparse.issparse(value)


def real_array(name: str, value: object) -> Floats:
    """Return a float64 copy of `value`, which must hold real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadValue.of(name, "has rows of different lengths") from None
    if array.dtype.kind not in "fiub":
        found = "complex numbers" if array.dtype.kind == "c" else "other values"
        raise BadValue.of(name, f"must hold real numbers only, but holds {found}")
    return array.astype(np.float64, order="C")


def finite_array(name: str, value: object, shape: tuple[int, ...]) -> Floats:
    array = real_array(name, value)
    if array.shape != shape or not np.isfinite(array).all():
        raise BadValue.of(name, f"must be a finite array of shape {shape}")
    return array


def as_matrix(name: str, value: object, shape: tuple[int, int] | None = None) -> Matrix:
    """Return a finite copy of `value`, sparse if it was. A scalar is 1×1 and a vector a column."""
    if is_sparse(value) and value.ndim == 2:
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = real_array(name, matrix.data)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:
        matrix = real_array(name, value)
        if matrix.ndim < 2:
            matrix = matrix.reshape(-1, 1)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise BadValue.of(name, f"must be a matrix with entries, got shape {matrix.shape}")
    if shape is not None and matrix.shape != shape:
        raise BadValue.of(name, f"must have shape {shape}, got {matrix.shape}")
    if not np.isfinite(matrix.data if is_sparse(matrix) else matrix).all():
        entries = sparse.coo_array(matrix)
        k = np.flatnonzero(~np.isfinite(entries.data))[0]
        raise BadValue.of(
            name,
            f"must be finite, but {name}[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}",
        )
    return matrix


def is_number(value: object) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def as_gain(name: str, value: object, shape: tuple[int, int]) -> Matrix:
    """Return an inputs × states gain. A number k stands for k on the diagonal."""
    if is_number(value):
        return as_matrix(name, value)[0, 0] * sparse.eye_array(*shape, format="csr")
    return as_matrix(name, value, shape)


def dense(matrix: MatrixLike) -> Floats:
    """Return `matrix` as an ndarray."""
    return matrix.toarray() if is_sparse(matrix) else np.asarray(matrix)


def gathering(owner: Ints, agents: int) -> Sparse:
    """Return the (agents, entries) matrix that adds up each agent's entries."""
    ones, entries = np.ones(len(owner), np.float32), np.arange(len(owner))
    return sparse.csr_array((ones, (owner, entries)), shape=(agents, len(owner)))


def frozen(matrix: _Stored) -> _Stored:
    """Make `matrix` read-only, so that what was derived from it stays true."""
    (matrix.data if is_sparse(matrix) else matrix).flags.writeable = False
    return matrix


def number_or_vector(
    check: Callable[[str, object], float], name: str, value: object, size: int, each: str
) -> float | Floats:
    """Check one number for all entries, or a vector with one for each."""
    if not isinstance(value, list | tuple | np.ndarray):
        return check(name, value)
    vector = real_array(name, value)
    if vector.shape != (size,):
        raise BadValue.of(
            name, f"must be a number, or one per {each} ({size}), got shape {vector.shape}"
        )
    for k in (vector.argmin(), vector.argmax()):  # both find a NaN first
        check(f"{name}[{k}]", float(vector[k]))
    return frozen(vector)


def padded_stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays, and fill the smaller ones up with zeros at the end of each axis."""
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.array([np.pad(a, [(0, lacking) for lacking in shape - a.shape]) for a in arrays])
