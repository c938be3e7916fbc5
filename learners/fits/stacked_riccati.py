"""The Riccati equations of many small plants at once."""

import numpy as np

from lqrnet.learners.fits.moments import solve_each
from lqrnet.support.arrays import Floats

_MAX_DOUBLINGS = 24


def riccati_gains(A: Floats, B: Floats, Q: Floats, R: Floats) -> Floats:
    """Return the stabilising optimal gain of each plant in a stack, or NaN where there is none.

    Each pass doubles the horizon, until the optimal loop has decayed over it.
    """
    n = A.shape[-1]
    values, working = np.full(A.shape, np.nan), np.arange(len(A))
    with np.errstate(all="ignore"):
        transition, reach, P = A, B @ solve_each(R, B.mT), Q
        for _ in range(_MAX_DOUBLINGS):
            solved = solve_each(np.eye(n) + reach @ P, np.concatenate([transition, reach], axis=-1))
            P = P + transition.mT @ P @ solved[..., :n]
            reach = reach + transition @ solved[..., n:] @ transition.mT
            transition = transition @ solved[..., :n]
            left = np.abs(transition).max(axis=(1, 2))
            values[working[left < 1e-7]] = P[left < 1e-7]
            going = (left >= 1e-7) & (left < 1e30)
            working, transition, reach, P = (a[going] for a in (working, transition, reach, P))
            if not len(working):
                break
        return solve_each(R + B.mT @ values @ B, B.mT @ values @ A)
