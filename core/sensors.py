"""Checks of C and G: what the sensors read, who owns them, and where the noise enters."""

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks, even_split, given_split
from lqrnet.exact.modes import unstabilisable_modes
from lqrnet.support.arrays import Matrix, MatrixLike, as_matrix, dense
from lqrnet.support.checks import BadValue, warn

#: Above this size, eigenvalues are too slow to find for every network that is built.
MAX_STATES_FOR_DETECTION = 500


def output_matrix(C: MatrixLike, n: int) -> Matrix:
    """Return a checked copy of C. A vector is a single output."""
    matrix = as_matrix("C", C)
    if not sparse.issparse(C) and np.ndim(np.asarray(C)) == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.shape[1] != n:
        raise BadValue.of(
            "C", f"must have a column for each of A's {n} states, got shape {matrix.shape}"
        )
    return matrix


def noise_matrix(G: MatrixLike, n: int) -> Matrix:
    """Return a checked copy of G. A vector is a single noise."""
    matrix = as_matrix("G", G)
    if matrix.shape[0] != n:
        raise BadValue.of(
            "G", f"must have a row for each of A's {n} states, got shape {matrix.shape}"
        )
    return matrix


def is_identity(matrix: Matrix) -> bool:
    rows, columns = matrix.shape
    return rows == columns == sparse.csr_array(matrix).nnz and bool((matrix.diagonal() == 1).all())


def output_blocks(C: Matrix, states: Blocks, dims: object, owners: object) -> Blocks:
    """Split the outputs as given, or by whose states they read, or else evenly."""
    agents, count = len(states), C.shape[0]
    given = given_split("output", dims, owners, count, least=0, agents=agents)
    if given is not None:
        if len(given) != agents:
            name = "output_dims" if owners is None else "output_owners"
            raise BadValue.of(
                name, f"lists {len(given)} agents, but the network has {agents}, counted from 0"
            )
        return given
    entries, owner = sparse.coo_array(C), np.full(count, -1)
    owner[entries.row] = states.owner[entries.col]
    if owner.min() >= 0 and np.array_equal(owner[entries.row], states.owner[entries.col]):
        return Blocks(np.bincount(owner, minlength=agents), owner)
    even = even_split("output_dims", count, agents, "outputs")
    # An output that reads some state of its owner is in the right hands.
    is_near = even.owner[entries.row] == states.owner[entries.col]
    if len(strays := np.setdiff1d(entries.row, entries.row[is_near])):
        warn(
            f"the outputs are split evenly and in order, which gives output {strays[0]} to "
            f"agent_{even.owner[strays[0]]}, none of whose states it reads. To choose, give "
            f"output_owners"
        )
    return even


def require_no_feedthrough(D: MatrixLike) -> None:
    entries = sparse.coo_array(D if sparse.issparse(D) else np.atleast_2d(np.asarray(D)))
    for row, column, value in zip(entries.row, entries.col, entries.data, strict=True):
        if value:
            raise BadValue(
                "D",
                f"the plant has a direct feedthrough: D[{row}, {column}] is {value:g}, but an "
                f"agent reads its outputs before it acts. Only D = 0 is supported",
            )


def require_detectable(A: Matrix, C: Matrix) -> None:
    """Refuse a plant with a lasting mode that no output shows, as no controller could hold it."""
    if A.shape[0] > MAX_STATES_FOR_DETECTION:
        return
    hidden = unstabilisable_modes(dense(A).T, dense(C).T)
    if len(hidden):
        worst = hidden[np.abs(hidden).argmax()]
        raise BadValue(
            "C",
            f"the plant cannot be detected from its outputs: no row of C shows its mode at "
            f"{np.real_if_close(worst):.6g}, which does not fade. Add a sensor that sees it",
        )
