"""The modes that leave a plant without a stabilising optimum."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lqrnet.exact.units import balanced_units, levelled_units, pace, rescaled
from lqrnet.support.arrays import Floats

Modes: TypeAlias = NDArray[np.inexact[Any]]

_EPS = float(np.finfo(float).eps)


def unstabilisable_modes(A: Floats, B: Floats) -> Modes:
    """Return the eigenvalues on or outside the unit circle that no input can move."""
    modes = cut_off_modes(A, B)
    if not len(modes) and len(_lasting(np.linalg.eigvals(A), A)):
        modes = _lasting(_unreachable_modes(A, B), A)
    return modes


def cut_off_modes(A: Floats, B: Floats) -> Modes:
    """Return those of them whose states no input reaches, unless through round-off.

    This is judged in the given units, since levelled ones would blow round-off up to a coupling.
    """
    sizes = np.abs(A)
    moves = sizes > 4 * _EPS * np.minimum(sizes.max(axis=0), sizes.max(axis=1)[:, None])
    reached = news = (np.abs(B) > 4 * _EPS * np.abs(B).max(axis=0)).any(axis=1)
    while news.any():
        news = moves[:, news].any(axis=1) & ~reached
        reached = reached | news
    return _lasting(np.linalg.eigvals(A[np.ix_(~reached, ~reached)]), A)


def _lasting(modes: Modes, A: Floats) -> Modes:
    return modes[np.abs(modes) > 1 - _margin(A)]


def cost_free_modes(A: Floats, Q: Floats) -> Modes:
    """Return the eigenvalues on the unit circle that Q does not see."""
    if not (np.abs(np.abs(np.linalg.eigvals(A)) - 1) < 1e-3).any():
        return np.zeros(0)
    modes = _unreachable_modes(A.T, Q)
    # Round-off splits a repeated eigenvalue widely, but leaves the mean in place.
    near = np.abs(modes - modes[:, None]) < 1e-4 * pace(A)
    means = near @ modes / near.sum(axis=1)
    distances = np.abs(np.abs([modes, means]) - 1).min(axis=0)
    return modes[distances < 1e-7 * min(pace(A), 1) + _margin(A)]


def _margin(A: Floats) -> float:
    """Return how near the unit circle a mode counts as on it. A short step puts all modes near."""
    return 1e-10 * min(pace(A), 1e3) + 100 * _EPS


def _unreachable_modes(A: Floats, B: Floats) -> Modes:
    """Return the eigenvalues that B cannot move. Poor units can only make them seem more."""
    B = B[:, B.any(axis=0)]
    modes = _rest_of_staircase(A, B, balanced_units(A, 0, 0))
    if len(_lasting(modes, A)):
        return min(modes, _rest_of_staircase(A, B, levelled_units(A, B)), key=len)
    return modes


def _rest_of_staircase(A: Floats, B: Floats, units: Floats) -> Modes:
    """Peel off the reachable directions by orthogonal steps; return the eigenvalues of the rest."""
    moves: Floats = rescaled(A, units) - np.eye(len(A))
    B = B / units[:, None]
    B = B / np.abs(B).max(axis=0)
    tolerance = 1e-11
    later_tolerance = 1e-11 * float(np.linalg.norm(moves, 1)) + 100 * _EPS
    while len(moves) and B.size:
        basis, strengths, _ = np.linalg.svd(B, full_matrices=False)
        rank = int((strengths > tolerance).sum())
        turned = _turned_to(basis[:, :rank], moves) if rank else moves
        moves, B, tolerance = turned[rank:, rank:], turned[rank:, :rank], later_tolerance
    return 1 + np.linalg.eigvals(moves)


def _turned_to(directions: Floats, matrix: Floats) -> Floats:
    """Return U' matrix U for an orthogonal U that starts with `directions`, without forming U."""
    from scipy.linalg.lapack import dgeqrf, dormqr

    reflectors, factors, *_ = dgeqrf(directions)
    for side, transposed in ("LT", "RN"):
        matrix = dormqr(side, transposed, reflectors, factors, matrix, 64 * len(matrix))[0]
    return matrix
