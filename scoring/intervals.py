"""How far a ratio of mean costs may lie from the true one."""

import math

import numpy as np

from lqrnet.support.arrays import Floats

NO_INTERVAL = (0.0, math.inf)


def ratio_interval(cost: Floats, best: Floats, level: float = 0.95) -> tuple[float, float]:
    """Return Student's interval for log(Σ cost / Σ best), with the jackknife's standard error.

    Costs are skewed, so a few of them mostly understate their spread. The interval is widened by a
    factor that was chosen by simulation, on plants with as little as one source of chance.
    """
    from scipy.special import stdtrit

    count = len(cost)
    if count < 2:
        return NO_INTERVAL
    with np.errstate(all="ignore"):
        without_one = np.log((cost.sum() - cost) / (best.sum() - best))
        error = np.sqrt((count - 1) * without_one.var())
        factor = np.exp(stdtrit(count - 1, (1 + level) / 2) * (1 + 2.5 / count**0.75) * error)
        ratio = cost.mean() / best.mean()
        low, high = float(ratio / factor), float(ratio * factor)
    return (low, high) if math.isfinite(high) else NO_INTERVAL
