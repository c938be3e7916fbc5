"""Checks of the parts of a network: agents' sizes, cost matrices and mixing weights."""

from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.arrays import Blocks, Matrix, as_matrix, real_array
from lqrnet.graphs import Graph

_ROUND_OFF = 1e-10
_WEIGHT_SUM_TOLERANCE = 1e-6


def agent_blocks(n: int, m: int, state_dims: Any, action_dims: Any) -> tuple[Blocks, Blocks]:
    """Split n states and m inputs among agents; what is not given is split evenly."""
    states = None if state_dims is None else _given("state_dims", state_dims, n, "states")
    inputs = None if action_dims is None else _given("action_dims", action_dims, m, "inputs")
    if states and inputs and len(states) != len(inputs):
        raise ValueError(
            f"state_dims lists {len(states)} agents, but action_dims lists {len(inputs)}"
        )
    agents = len(states or inputs or range(m))
    return (
        states or _even("state_dims", n, agents, "states"),
        inputs or _even("action_dims", m, agents, "inputs"),
    )


def _given(name: str, value: Any, total: int, what: str) -> Blocks:
    sizes = np.atleast_1d(real_array(name, value))
    if sizes.ndim != 1 or not ((sizes >= 1) & (sizes == np.round(sizes))).all():
        raise ValueError(f"{name} must list one whole number of at least 1 per agent")
    if sizes.sum() != total:
        raise ValueError(f"{name} adds up to {sizes.sum():g}, but there are {total} {what}")
    return Blocks(sizes)


def _even(name: str, total: int, agents: int, what: str) -> Blocks:
    if total % agents:
        raise ValueError(f"{total} {what} do not split evenly among {agents} agents: give {name}")
    return Blocks(np.full(agents, total // agents))


def cost_matrix(name: str, value: Any, size: int, *, definite: bool) -> Matrix:
    """Return a symmetric, positive (semi)definite matrix."""
    matrix = as_matrix(name, value, (size, size))
    skew = abs(matrix - matrix.T)
    if skew.max() > _ROUND_OFF * abs(matrix).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] is {matrix[i, j]} "
            f"and {name}[{j}, {i}] is {matrix[j, i]}"
        )
    if skew.max() > 0:
        matrix = as_matrix(name, (matrix + matrix.T) / 2)
    if not _is_positive(sparse.csr_array(matrix), definite):
        raise ValueError(
            f"{name} must be positive definite: every action has to cost something"
            if definite
            else f"{name} must be positive semidefinite: no state may have a negative cost"
        )
    return matrix


def _is_positive(matrix: Matrix, definite: bool) -> bool:
    diagonal = matrix.diagonal()
    if matrix.nnz == np.count_nonzero(diagonal):
        return bool((diagonal > 0).all() if definite else (diagonal >= 0).all())

    from scipy.sparse.linalg import splu

    # On a unit diagonal, one tolerance suits costs of any scale. Without pivoting, the pivots of a
    # symmetric matrix have the signs of its eigenvalues, and the factors stay sparse.
    floor = 0.0 if definite else _ROUND_OFF * abs(matrix).max()
    if (diagonal + floor <= 0).any():
        return False
    scale = sparse.diags_array((diagonal + floor) ** -0.5)
    shift = (-1e-14 if definite else _ROUND_OFF) * sparse.eye_array(len(diagonal))
    try:
        factors = splu(
            sparse.csc_array(scale @ matrix @ scale + shift),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # a pivot of zero
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


def mixing_matrix(value: Any, graph: Graph) -> Matrix:
    """Return a doubly stochastic matrix that is zero wherever `graph` has no link."""
    weights = as_matrix("weights", value, (graph.size, graph.size))
    if weights.min() < 0:
        raise ValueError(f"weights must not be negative, but holds {weights.min():g}")
    rows, columns = (sparse.csr_array(weights != 0) > graph.within(1)).nonzero()
    if len(rows):
        raise ValueError(
            f"weights[{rows[0]}, {columns[0]}] is not zero, but comm does not link these agents"
        )
    for axis, line in ((1, "row"), (0, "column")):
        sums = weights.sum(axis=axis)
        worst = np.abs(sums - 1).argmax()
        if abs(sums[worst] - 1) > _WEIGHT_SUM_TOLERANCE:
            raise ValueError(
                f"weights must be doubly stochastic, but {line} {worst} sums to {sums[worst]:.8g}"
            )
    return weights
