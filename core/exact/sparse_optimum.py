"""The optimal gain of a network too large for dense matrices, where influence fades with distance.

The Riccati recursion runs on sparse matrices and drops small entries, so its work is linear in the
agents. It is run again with ever less dropped, until the gain's cost no longer changes.
"""

import weakref

import numpy as np
from scipy import sparse

from lqrnet.exact.optimum import optimal_gain
from lqrnet.network import Network
from lqrnet.support.arrays import MAX_DENSE_STATES, Floats, Matrix, Sparse

_DROPPED_SHARES = (1e-3, 1e-4, 1e-5, 1e-6)
_AGREEMENT = 1e-5
_MAX_ENTRIES_PER_ROW = 250
#: A row's entries, summed over the steps of one recursion.
_MAX_WORK_PER_ROW = 3000
_MAX_DECAY_STEPS = 3000

_solved: weakref.WeakKeyDictionary[Network, Sparse | str] = weakref.WeakKeyDictionary()


def reference_gain(network: Network) -> Matrix:
    """Return K*: dense where that is possible, and otherwise sparse and verified."""
    if max(network.n_states, network.n_inputs) <= MAX_DENSE_STATES:
        return optimal_gain(network)
    if network not in _solved:
        try:
            _solved[network] = sparse_optimal_gain(network)
        except ValueError as error:
            _solved[network] = (
                f"above {MAX_DENSE_STATES:,} states and inputs, the optimum is known only where "
                f"influence fades quickly with distance and time. Here {error}"
            )
    if isinstance(found := _solved[network], str):
        raise ValueError(found)
    return found


def sparse_optimal_gain(network: Network) -> Sparse:
    A, B, Q, R = (sparse.csr_array(M) for M in (network.A, network.B, network.Q, network.R))
    for matrix in (A, B, Q, R):
        _require_sparse(matrix)
    K, P, earlier = sparse.csr_array(B.T.shape), Q, np.inf
    with np.errstate(all="ignore"):
        for share in _DROPPED_SHARES:
            K, P = _iterate(A, B, Q, R, K, P, share)
            cost = _cost_of_a_start(A - B @ K, Q, R, K, _inverse_roots(P.diagonal()))
            if abs(cost - earlier) <= _AGREEMENT * cost:
                return K
            earlier = cost
    raise ValueError("the cost keeps changing as the gain reaches further")


def _iterate(
    A: Sparse, B: Sparse, Q: Sparse, R: Sparse, K: Sparse, P: Sparse, share: float
) -> tuple[Sparse, Sparse]:
    work = 0.0
    while (work := work + 1 + P.nnz / P.shape[0]) < _MAX_WORK_PER_ROW:
        slope = B.T @ P
        curvature, slope = R + slope @ B, slope @ A
        # Entries are judged in the units that make P and the curvature 1 on their diagonals.
        per_state, per_input = _inverse_roots(P.diagonal()), _inverse_roots(curvature.diagonal())
        # These steps toward K = curvature⁻¹ slope never overshoot, by Gershgorin's theorem.
        rates = sparse.diags_array(per_input / (abs(curvature) @ per_input))
        before = K
        for _ in range(2):
            K = _thinned(K + rates @ (slope - curvature @ K), 1 / per_input, per_state, share)
        loop = A - B @ K
        ahead = _thinned(P @ loop, per_state, per_state, share / 10)
        updated = Q + K.T @ R @ K + loop.T @ ahead
        updated = (updated + updated.T) / 2
        per_state = _inverse_roots(updated.diagonal())
        P, earlier = _thinned(updated, per_state, per_state, share), P
        changes = (
            _scaled(P - earlier, per_state, per_state),
            _scaled(K - before, 1 / per_input, per_state),
        )
        # An entry at the threshold may come and go.
        if max(np.abs(change.data).max(initial=0) for change in changes) <= 2 * share:
            return K, P
    raise ValueError("the Riccati recursion is too slow to settle")


def _inverse_roots(diagonal: Floats) -> Floats:
    if not np.isfinite(diagonal).all():
        raise ValueError("the Riccati recursion blows up")
    return np.where(diagonal > 0, diagonal**-0.5, 1.0)


def _scaled(matrix: Sparse, rows: Floats, columns: Floats) -> Sparse:
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= np.repeat(rows, np.diff(scaled.indptr)) * columns[scaled.indices]
    return scaled


def _thinned(matrix: Sparse, rows: Floats, columns: Floats, share: float) -> Sparse:
    matrix = sparse.csr_array(matrix)
    matrix.data[np.abs(_scaled(matrix, rows, columns).data) < share] = 0
    matrix.eliminate_zeros()
    _require_sparse(matrix)
    return matrix


def _require_sparse(matrix: Sparse) -> None:
    if np.diff(matrix.indptr).max() > _MAX_ENTRIES_PER_ROW:
        raise ValueError(f"some state or input is tied to over {_MAX_ENTRIES_PER_ROW} others")


def _cost_of_a_start(loop: Sparse, Q: Sparse, R: Sparse, K: Sparse, units: Floats) -> float:
    """Follow a random start, which excites every mode, until it has died out."""
    x, cost = units * np.random.default_rng(0).normal(size=len(units)), 0.0
    for _ in range(_MAX_DECAY_STEPS):
        u = K @ x
        cost, x = cost + x @ (Q @ x) + u @ (R @ u), loop @ x
        if np.abs(x / units).max() < 1e-8:
            return float(cost)
    raise ValueError(f"a disturbance outlasts {_MAX_DECAY_STEPS:,} steps under the best gain found")
