"""How slowly a closed loop may decay, as far as snapshots of its state can tell."""

import numpy as np

from lqrnet.support.arrays import Floats

_REDRAWS = 64


def slowest_decay(snapshots: Floats) -> float:
    """Return a likely upper bound on the factor by which a mode changes between two snapshots.

    It fits x⁺ = Φ x, refits with the residuals' signs drawn anew, and takes the largest eigenvalue
    that any of those fits has.

    Args:
        snapshots: (episodes, evenly spaced times, states).
    """
    sizes = np.abs(snapshots).max(axis=(0, 1))
    scaled = snapshots / np.where(sizes > 0, sizes, 1)
    before, after = (part.reshape(-1, len(sizes)) for part in (scaled[:, :-1], scaled[:, 1:]))
    if len(before) <= len(sizes):
        return np.inf
    inverse = np.linalg.pinv(before, rcond=1e-6)
    fitted = inverse @ after
    residuals = (after - before @ fitted) / np.sqrt(1 - len(sizes) / len(before))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_REDRAWS, 1, len(before)))
    return float(np.abs(np.linalg.eigvals(fitted + (inverse * signs) @ residuals)).max())
