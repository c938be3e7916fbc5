"""Least costs over a given number of steps, from the Riccati recursion that starts at zero."""

import contextlib
from typing import NamedTuple

import numpy as np

from lqrnet.exact.riccati import double_horizon, solve_riccati
from lqrnet.support.arrays import Bools, Floats

_SETTLED = 1e-9
_MAX_STORED_FLOATS = 2**25


class Problem(NamedTuple):
    """Dense matrices, with any leading axes."""

    A: Floats
    B: Floats
    Q: Floats
    R: Floats

    def part(self, states: Bools, inputs: Bools) -> "Problem":
        A, B, Q, R = self
        return Problem(
            A[states][:, states], B[states][:, inputs], Q[states][:, states], R[inputs][:, inputs]
        )

    def step_back(self, P: Floats) -> Floats:
        """Return Q + K'R K + (A - B K)'P (A - B K) for the best K. This form stays positive."""
        A, B, Q, R = self
        slope = B.mT @ P
        K = np.linalg.solve(R + slope @ B, slope @ A)
        loop = A - B @ K
        return Q + K.mT @ R @ K + loop.mT @ P @ loop


def values_by_horizon(problem: Problem, horizon: int) -> Floats:
    """Return P for 0, 1, ... steps to go. The stack ends early if its last holds from there on."""
    values = [np.zeros_like(problem.Q)]
    while len(values) <= horizon:
        values.append(problem.step_back(values[-1]))
        if _has_settled(*values[-2:]):
            break
        if len(values) * problem.Q.size > _MAX_STORED_FLOATS:
            raise ValueError("episodes are too long for a plant this large and slow")
    return np.array(values)


def endless_value(problem: Problem) -> tuple[Floats, Bools]:
    """Return the recursion's limit, and the states from which it grows without bound."""
    transition, B, P, R = problem
    reach, growing = B @ np.linalg.solve(R, B.T), np.zeros(len(P), bool)
    for _ in range(60):
        earlier = P
        transition, reach, P = double_horizon(transition, reach, P)
        growing = np.diag(P) > 1.5 * np.diag(earlier)
        if _has_settled(earlier, P) or np.abs(transition).max() > 1e14:
            break
    if B.size:
        # Doubling loses digits on hard plants. The stabilising solution is exact, and is the same
        # limit unless an unstable mode costs nothing.
        with contextlib.suppress(ValueError):
            stabilising = solve_riccati(*problem)[1]
            if growing.any() or (np.diag(P) >= 0.999 * np.diag(stabilising)).all():
                return stabilising, np.zeros(len(P), bool)
    return P, growing


def _has_settled(earlier: Floats, later: Floats) -> bool:
    return bool((np.diag(later) <= (1 + _SETTLED) * np.diag(earlier)).all())
