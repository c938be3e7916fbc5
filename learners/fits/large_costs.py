"""Q and R of a plant with too many states to regress the cost on every product of two.

The fit tries a diagonal, then a sparse matrix, then any positive semidefinite one, until one
explains the costs. There may be fewer samples than unknowns, so only held-out samples can tell.
"""

from collections.abc import Iterator

import numpy as np

from lqrnet.support.arrays import Bools, Floats

_HELD_OUT = 0.1
_EXACT = 1e-7
_SPARSE_ROUNDS = 8
_SAMPLES_PER_ENTRY = 12
#: More steps pay only once there are as many samples as Q has entries.
_FEW_STEPS, _MANY_STEPS = 200, 500
_WHITENINGS = 8


def fit_weights(z: Floats, cost: Floats, n: int) -> tuple[Floats, Floats, float]:
    """Return Q, R and the share of the cost that they leave unexplained, for rows z = [x, u]."""
    is_state = np.arange(z.shape[1]) < n
    free = is_state[:, None] == is_state
    white = _whitening(z, free)
    # Rows of one length, so that a few large ones do not decide.
    lengths = np.linalg.norm(z @ white, axis=1)
    lengths[lengths == 0] = 1
    z, cost = z / lengths[:, None], cost / lengths**2
    # One stretch, since on a slow plant a sample is nearly a copy of its neighbours.
    held = np.arange(len(z)) >= (1 - _HELD_OUT) * len(z)

    def unexplained(weights: Floats) -> float:
        return _unexplained(weights, z[held], cost[held], n)

    fits = []
    for weights in _sparse_fits(z[~held], cost[~held], free, white):
        fits.append(_semidefinite(weights, n))
        if unexplained(fits[-1]) < _EXACT:
            break
    else:
        colour = np.linalg.inv(white)
        start = colour @ min(fits, key=unexplained) @ colour
        fits.append(white @ _dense_fit(z[~held] @ white, cost[~held], start, n) @ white)
    best = min(fits, key=unexplained)
    best = (best + best.T) / 2
    return best[:n, :n], best[n:, n:], unexplained(best)


def _unexplained(weights: Floats, z: Floats, cost: Floats, n: int) -> float:
    """Compare the error with the lesser of x'Q x and u'R u, which the greater would hide."""
    parts = _forms(weights[:n, :n], z[:, :n]), _forms(weights[n:, n:], z[:, n:])
    lesser = max(min(map(np.linalg.norm, parts)), 1e-7 * np.linalg.norm(cost), 1e-300)
    return float(np.linalg.norm(cost - sum(parts)) / lesser)


def _sparse_fits(z: Floats, cost: Floats, free: Bools, white: Floats) -> Iterator[Floats]:
    """Yield least squares on the diagonal, then also on the entries that its errors point to."""
    size, whitened = len(free), z @ white
    chosen = np.eye(size, dtype=bool)
    for _ in range(_SPARSE_ROUNDS):
        a, b = np.nonzero(chosen)
        rows = slice(-_SAMPLES_PER_ENTRY * len(a), None)
        weights = np.zeros((size, size))
        weights[a, b] = _least_squares(z[rows, a] * z[rows, b], cost[rows]) / 2
        weights = weights + weights.T
        yield weights
        if 3 * (len(a) + size) > len(z):
            return
        errors = cost - _forms(weights, z)
        pull = np.abs(_weighted_products(whitened, errors)) * np.tril(free & ~chosen)
        chosen |= pull > np.partition(pull, -size - 1, axis=None)[-size - 1]


def _dense_fit(z: Floats, cost: Floats, start: Floats, n: int) -> Floats:
    """Descend the squared error by accelerated projected gradients, for white rows of length 1.

    Staying semidefinite pins down a Q of low rank with far fewer samples than it has entries.
    """

    def gradient(errors: Floats) -> Floats:
        # The mean error answers to the trace, whose curvature is n times that of all else.
        slope = _weighted_products(z, errors - (1 - 1 / n) * errors.mean())
        slope[:n, n:] = slope[n:, :n] = 0
        return slope

    probe = _weighted_products(z, np.random.default_rng(0).normal(size=len(z)))
    for _ in range(12):  # power iteration
        probe = gradient(_forms(probe / np.linalg.norm(probe), z))
    curvature = 1.2 * np.linalg.norm(probe)

    weights, ahead, run = start, start, 0
    for _ in range(_MANY_STEPS if len(z) > n * n / 2 else _FEW_STEPS):
        new = _semidefinite(ahead - gradient(_forms(ahead, z) - cost) / curvature, n)
        if np.linalg.norm(new - ahead) <= _EXACT * np.linalg.norm(new):
            return new
        run = 0 if np.vdot(ahead - new, new - weights) > 0 else run + 1
        weights, ahead = new, new + run / (run + 3) * (new - weights)
    return weights


def _whitening(z: Floats, free: Bools) -> Floats:
    """Return the symmetric map that spreads the rows' directions evenly (Tyler's estimator).

    Plain covariance would not do: late in an episode, states crowd where the inputs push them.
    """
    white = np.eye(len(free))
    for _ in range(_WHITENINGS):
        lengths = np.linalg.norm(z @ white, axis=1, keepdims=True)
        rows = z / np.where(lengths > 0, lengths, 1)
        values, vectors = np.linalg.eigh(rows.T @ rows * free)
        white = vectors / np.sqrt(np.maximum(values / values[-1], 1e-12)) @ vectors.T * free
    return white


def _least_squares(table: Floats, target: Floats) -> Floats:
    """Solve the normal equations, and win back the digits that they lose by refinement."""
    from scipy.linalg import cho_factor, cho_solve

    gram = table.T @ table
    factor = cho_factor(gram + np.diag(1e-12 * np.diag(gram) + 1e-300))
    solution = np.zeros(len(gram))
    for _ in range(3):
        solution += cho_solve(factor, (target - table @ solution) @ table)
    return solution


def _semidefinite(weights: Floats, n: int) -> Floats:
    nearest = np.zeros_like(weights)
    for block in (slice(n), slice(n, None)):
        values, vectors = np.linalg.eigh(weights[block, block])
        nearest[block, block] = vectors * np.maximum(values, 0) @ vectors.T
    return nearest


def _forms(weights: Floats, z: Floats) -> Floats:
    return np.asarray(np.vecdot(z @ weights, z))


def _weighted_products(z: Floats, factors: Floats) -> Floats:
    return (z.T * factors) @ z
