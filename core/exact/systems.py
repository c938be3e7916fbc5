"""A linear system, and the smallest one with a given impulse response."""

from typing import NamedTuple

import numpy as np

from lqrnet.support.arrays import Floats

_MAX_HANKEL = 2**24  # floats
_TOLERATED = 1e-10  # the share of a response's size by which a system may miss it


class System(NamedTuple):
    """z⁺ = A z + B y and u = C z + D y."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats


def least_system(responses: Floats) -> System | None:
    """Return a system of least order with this impulse response, by Ho and Kalman's method.

    Args:
        responses: (lags, outputs, inputs), with at least two lags. Later ones are zero. If they are
            too many, the result is None.
    """
    width, later = responses.shape[2], responses[1:]
    by_column = _sizes(later, (0, 1))
    by_row = _sizes(later / by_column, (0, 2))[:, None]
    later, depth = later / by_column / by_row, 1
    wide = np.hstack(list(later))
    while depth * wide.size <= _MAX_HANKEL:
        shifts = (np.pad(wide[:, k * width :], [(0, 0), (0, k * width)]) for k in range(depth))
        _, strengths, directions = np.linalg.svd(np.vstack(list(shifts)), full_matrices=False)
        # The state is this mix of the past. A step shifts that past by one lag.
        mix = directions[strengths > _TOLERATED / 100]
        A, B, C = mix[:, width:] @ mix[:, :-width].T, mix[:, :width], wide @ mix.T
        if _reproduces(A, B, C, later):
            return System(A, B * by_column, C * by_row, responses[0])
        if depth == len(later):
            break
        depth = min(2 * depth, len(later))
    return None


def _sizes(responses: Floats, axes: tuple[int, int]) -> Floats:
    sizes = np.abs(responses).max(axis=axes)
    return np.where(sizes > 0, sizes, 1)


def _reproduces(A: Floats, B: Floats, C: Floats, responses: Floats) -> bool:
    """Say whether C Aᵏ B gives the responses, and then stays at zero."""
    for response in (*responses, *np.zeros((len(A) + 1, 1))):
        if np.abs(C @ B - response).max() > _TOLERATED:
            return False
        B = A @ B
    return True
