"""Units d of the states, such that z = x / d is well scaled. Powers of two keep scaling exact."""

import numpy as np

from lqrnet.support.arrays import Floats


def balanced_units(A: Floats, drive: Floats | float, weight: Floats | float) -> Floats:
    """Return units in which no coupling stands out. A well-scaled plant keeps its own.

    `drive` is how strongly the inputs move each state, and `weight` how strongly the cost sees it.
    They are the edges from and to one more node, which stands for the outside.
    """
    from scipy.linalg.lapack import dgebal

    n = len(A)
    edges = np.zeros((n + 1, n + 1))
    edges[:n, :n], edges[:n, n], edges[n, :n] = np.abs(A) / pace(A), drive, weight
    np.fill_diagonal(edges, 1)  # which keeps one-way edges from being scaled away
    units = dgebal(np.asarray_chkfinite(edges), scale=1)[3]
    return units[:n] / units[n]


def levelled_units(A: Floats, B: Floats) -> Floats:
    """Return units in which even weak couplings count, whatever units the plant came in.

    A change of units moves the logarithms of the couplings by differences of a potential on the
    states and inputs, which least squares removes exactly.
    """
    n, m = B.shape
    edges = np.block([[np.abs(A) / pace(A), np.abs(B)], [np.zeros((m, n + m))]])
    np.fill_diagonal(edges, 0)
    logs = np.log2(edges, out=np.zeros_like(edges), where=edges > 0)
    ties = (edges > 0).astype(float) + (edges > 0).T
    laplacian = np.diag(ties.sum(axis=1) + 1e-9) - ties  # the shift fixes the common level
    levels = np.linalg.solve(laplacian, logs.sum(axis=1) - logs.sum(axis=0))
    units = 2.0 ** np.round(np.clip(levels[:n], -200, 200))
    return units * balanced_units(rescaled(A, units), 0, 0)


def rescaled(A: Floats, units: Floats) -> Floats:
    return A * units / units[:, None]


def pace(A: Floats) -> float:
    """Return how far a step moves the state, in a measure that units do not change."""
    moves = np.sqrt(np.abs(A - np.eye(len(A))))
    return float((moves * moves.T).max()) or 1.0
