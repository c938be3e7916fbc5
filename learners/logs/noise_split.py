"""Splitting a predictor's errors into noise on the plant and noise on each sensor.

With the covariances W on the states and V on the sensors, the errors have the spectrum
M W M* + N V N*, where M = C (zI - F)⁻¹ and N = I - M K. It should be flat. That is least squares in
W ⪰ 0 and a diagonal V ≥ 0. W is built from columns, each time adding the one that helps most.
"""

import numpy as np

from lqrnet.learners.logs.predictor import Predictor
from lqrnet.support.arrays import Floats

_FREQUENCIES, _ROUNDS_PER_STATE = 24, 6
#: Of an error's variance. A log cannot show that a sensor is exact, and no design should trust it.
_LEAST_SHARE = 0.01
#: A fit absorbs the slowest waves of a drift, and a filter that expects none would stop listening.
#: So the outputs get at least the drift that makes a filter forget in 1/_UNSEEN of the log.
_UNSEEN = 20


def split_noise(
    predictor: Predictor, covariance: Floats, spread: Floats, rows: int
) -> tuple[Floats, Floats]:
    """Return G, for which W = G G', and each sensor's deviation. `spread` is the states'."""
    from scipy.optimize import nnls

    F, _, C, _ = predictor
    (p, n), root = C.shape, np.linalg.cholesky(covariance)
    slowest = min(20 / rows, 0.1)  # the log says little of anything slower
    angles = np.concatenate(
        [np.geomspace(slowest, 0.5, _FREQUENCIES // 2), np.linspace(0.6, np.pi, _FREQUENCIES // 2)]
    )
    whitening = np.linalg.inv(root)
    through = C @ np.linalg.inv(np.exp(1j * angles)[:, None, None] * np.eye(n) - F)
    M, N = whitening @ through, whitening @ (np.eye(p) - through @ predictor.K)
    values, vectors = np.linalg.eigh(np.einsum("fpi,fpj->ij", M.conj(), M).real)
    basis = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))  # all directions show alike
    M = M @ basis

    def spectrum(response: np.ndarray) -> Floats:
        return (response[:, :, None] * response[:, None, :].conj()).ravel().view(float)

    flat = np.tile(np.eye(p, dtype=complex).ravel(), len(angles)).view(float)
    sensors = [spectrum(N[:, :, k]) for k in range(p)]
    columns = [*np.linalg.solve(basis, predictor.K @ root).T, *np.eye(n)]
    spectra = [spectrum(M @ column) for column in columns]
    for _ in range(_ROUNDS_PER_STATE * n):
        table = np.column_stack([*sensors, *spectra])
        sizes = np.linalg.norm(table, axis=0) + 1e-300
        weights = nnls(table / sizes, flat, maxiter=100 * len(sizes))[0] / sizes
        kept = np.flatnonzero(weights[p:])
        G = np.array(columns).T[:, kept] * np.sqrt(weights[p:][kept])
        missing = (flat - table @ weights).view(complex).reshape(-1, p, p)
        gains, directions = np.linalg.eigh((M.conj().mT @ missing @ M).sum(axis=0).real)
        if gains[-1] < 1e-4:
            break
        columns = [*(columns[k] for k in kept), directions[:, -1]]
        spectra = [*(spectra[k] for k in kept), spectrum(M @ directions[:, -1])]
    unseen = _UNSEEN / rows * spread @ C.T @ np.linalg.pinv(C @ spread @ C.T, 1e-4) @ root
    G = np.hstack([G, np.linalg.solve(basis, unseen)])
    values, vectors = np.linalg.eigh(G @ G.T)
    sensor_variances = np.maximum(weights[:p], _LEAST_SHARE * covariance.diagonal())
    return basis @ vectors * np.sqrt(np.maximum(values, 0)), np.sqrt(sensor_variances)
