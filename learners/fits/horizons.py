"""What a linear law costs in episodes of 1, 2, 4, … steps, for a stack of plants.

The law is u = -L s on s = [x(t), u(t-1), x(t-1), u(t-2), …], or on x(t) alone if it is a gain. With
the closed loop F and the stage cost M, T steps from a start of variances S under noise W cost

    tr(P_T S) + Σ_(t<T) tr(P_t W),   where P_T = Σ_(t<T) F'^t M F^t.
"""

import numpy as np

from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.support.arrays import Floats

#: The last is as good as endless.
HORIZONS = 2 ** np.arange(25)
_DIED_OUT, _BLOWN_UP = 1e-5, 1e15


def episode_costs(plants: FittedPlant, laws: Floats) -> Floats:
    """Return (horizons, plants), with inf from where the loop has blown up."""
    n, power = plants.A.shape[-1], _closed_loop(plants, laws)
    P = laws.mT @ plants.R @ laws
    P[:, :n, :n] += plants.Q
    values = np.zeros((len(HORIZONS), len(laws), n))  # the diagonal of each P_T
    going = np.arange(len(laws))
    with np.errstate(all="ignore"):
        for k in range(len(HORIZONS)):
            values[k:, going] = np.diagonal(P, axis1=1, axis2=2)[:, :n]
            size = np.abs(power).max(axis=(1, 2))
            values[k + 1 :, going[~(size < _BLOWN_UP)]] = np.inf
            if not (live := (size > _DIED_OUT) & (size < _BLOWN_UP)).any():
                break
            going, P, power = going[live], P[live], power[live]
            P, power = P + power.mT @ P @ power, power @ power
        per_kick = np.vecdot(values, plants.noise)
        stretches = (per_kick[:-1] + per_kick[1:]) / 2 * HORIZONS[:-1, None]
        costs = np.vecdot(values, plants.starts)
        costs[1:] += stretches.cumsum(axis=0)
    return np.where(np.isnan(costs), np.inf, costs)


def _closed_loop(plants: FittedPlant, laws: Floats) -> Floats:
    (count, n, m), size = plants.B.shape, laws.shape[-1]
    loop = np.tile(np.eye(size, k=-(n + m)), (count, 1, 1))
    loop[:, :n, :n] = plants.A
    loop[:, :n] -= plants.B @ laws
    if size > n:
        loop[:, n : n + m] = -laws
    return loop
