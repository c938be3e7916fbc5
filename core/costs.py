"""Checks of Q and R. They are made on a unit diagonal, so units do not change the verdict."""

import numpy as np
from scipy import sparse

from lqrnet.support.arrays import Floats, Matrix, Sparse, as_gain, as_matrix
from lqrnet.support.checks import BadValue

_DOUBLE_ROUND_OFF, _SINGLE_ROUND_OFF = 1e-10, 5e-7
#: A diagonal entry this far below the largest may be a zero that round-off has moved.
_NEGLIGIBLE = 1e-14
#: Numbers with fewer digits than these are taken as exact, and those with more as not rounded.
_ROUNDED_DIGITS = range(5, 12)


def cost_matrix(name: str, value: object, size: int, *, definite: bool) -> Matrix:
    """Return a symmetric, positive (semi)definite matrix. A number is that multiple of I."""
    matrix = as_matrix(name, as_gain(name, value, (size, size)))
    entries = sparse.csr_array(matrix)
    diagonal = entries.diagonal()
    if entries.nnz == np.count_nonzero(diagonal):
        positive = (diagonal > 0).all() if definite else (diagonal >= 0).all()
    else:
        round_off = _round_off(entries)
        floor = 0.0 if definite else _NEGLIGIBLE * abs(entries).max()
        sizes = np.where(np.abs(diagonal) > floor, np.abs(diagonal), floor / round_off or 1.0)
        scale = sparse.diags_array(sizes**-0.5)
        matrix = _symmetric(name, matrix, scale, round_off)
        # Errors in the entries move an eigenvalue by about their length along a row.
        slack = -1e-14 if definite else round_off * np.sqrt(np.diff(entries.indptr).max())
        positive = _is_definite(scale @ sparse.csr_array(matrix) @ scale, slack)
    if not positive:
        raise BadValue(
            name,
            f"{name} must be positive definite: every action has to cost something"
            if definite
            else f"{name} must be positive semidefinite: no state may have a negative cost",
        )
    return matrix


def _round_off(entries: Sparse) -> float:
    """Return the relative error of the entries, from their precision as floats or as decimals."""
    error = _SINGLE_ROUND_OFF if _is_single(entries.data) else _DOUBLE_ROUND_OFF
    sample = entries.diagonal()[:100]
    digits = [len(f"{abs(x):.12e}".split("e")[0].rstrip("0")) - 1 for x in sample[sample != 0]]
    typical = sorted(digits)[len(digits) // 2] if digits else 0
    return max(error, 10.0 ** (1 - typical)) if typical in _ROUNDED_DIGITS else error


def _is_single(values: Floats) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values)


def _symmetric(name: str, matrix: Matrix, scale: Sparse, round_off: float) -> Matrix:
    skew = scale @ sparse.csr_array(abs(matrix - matrix.T)) @ scale
    if skew.max() > round_off:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise BadValue.of(
            name,
            f"must be symmetric, but {name}[{i}, {j}] is {matrix[i, j]} "
            f"and {name}[{j}, {i}] is {matrix[j, i]}",
        )
    if not skew.nnz:
        return matrix
    mean = (matrix + matrix.T) / 2
    # It keeps its precision, so that it is judged alike when it is read back from a file.
    single = _is_single(sparse.csr_array(matrix).data)
    return as_matrix(name, mean.astype(np.float32) if single else mean)


def _is_definite(matrix: Sparse, slack: float) -> bool:
    """Without pivoting, the pivots have the signs of the eigenvalues, and factors stay sparse."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            sparse.csc_array(matrix + slack * sparse.eye_array(matrix.shape[0])),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # a pivot of zero
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())
