"""A hidden plant and its order, from readings and inputs alone.

Each reading is regressed on the readings and inputs before it. Shifted copies of the coefficients
say what that past implies for the future, and their leading singular vectors serve as the state
(predictor-based subspace identification). The likelihood then picks the order, and refines the
plant.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lqrnet.learners.fits.errors import FitError
from lqrnet.learners.fits.hidden_plant import HiddenPlant, Start
from lqrnet.learners.fits.likelihood import LEAST_VARIANCE, improved, likeliest, positive
from lqrnet.learners.fits.regression import triangular_factor
from lqrnet.learners.fits.stretches import Stretches
from lqrnet.support.arrays import Floats

MAX_ORDER = 64
_MAX_LAGS, _MAX_REGRESSORS, _ROWS_PER_REGRESSOR = 40, 400, 5
_ROWS_AT_ONCE = 4096
_TRIAL_ROUNDS = 4  # of expectation maximisation, before orders are compared
_CLOSE = 3  # times the charge for a state
_PATIENCE = 4  # higher orders that are tried after the best one so far


def identified(groups: Sequence[Stretches]) -> HiddenPlant:
    """Return the plant of the order that Schwarz's criterion prefers.

    Args:
        groups: Stretches, grouped by how they begin, in units in which all entries are about 1.
    """
    readings = sum(len(data.readings) for data in groups)
    p, m = groups[0].readings.shape[1], groups[0].inputs.shape[1]
    per_state = (2 * p + m) * math.log(readings) / 2
    tried: list[tuple[float, HiddenPlant]] = []  # each order's merit and plant
    best = 0
    for candidate in _candidates(groups):
        plant, likelihood = improved(candidate, groups, _TRIAL_ROUNDS)
        tried.append((likelihood - per_state * len(plant.A), plant))
        best = int(np.argmax([merit for merit, _ in tried]))
        if len(tried) > best + _PATIENCE:
            break
    if not tried or tried[best][0] == -math.inf:
        raise FitError("no linear plant explains the readings. Raise steps")
    # A few rounds cannot settle a close race with the next lower order.
    close = tried[best][0] - _CLOSE * per_state
    finalists = [
        likeliest(plant, groups)
        for merit, plant in tried[max(best - 1, 0) : best + 1]
        if merit > close
    ]
    return max(finalists, key=lambda end: end[1] - per_state * len(end[0].A))[0]


def _candidates(groups: Sequence[Stretches]) -> Iterator[HiddenPlant]:
    """Yield a rough plant of each order, from 1 upwards."""
    p, m, lags = groups[0].readings.shape[1], groups[0].inputs.shape[1], _lags(groups)
    # These few rows have the same mean products as the windows [y(t), u(t-1), y(t-1), u(t-2), …].
    windows, width = _window_factor(groups, lags), p + m
    reading, past = windows[:, :p], windows[:, p : p + lags * width]
    coefficients = _regress(reading, past)
    errors = reading - past @ coefficients.T
    whitening = np.linalg.inv(np.linalg.cholesky(positive(errors.T @ errors)))
    shifted = np.vstack(
        [
            np.pad(whitening @ coefficients[:, lag * width :], [(0, 0), (0, lag * width)])
            for lag in range(lags)
        ]
    )
    _, strengths, directions = np.linalg.svd(past @ shifted.T, full_matrices=False)
    orders = min(int((strengths > 1e-9 * strengths[0]).sum()), MAX_ORDER)
    to_state = directions[:orders] @ shifted / strengths[:orders, None]

    # A window's newer part gives x(t), and its older part x(t-1).
    later, earlier = past @ to_state.T, windows[:, p + width :] @ to_state.T
    u, y = windows[:, p : p + m], windows[:, p + m : p + width]
    for n in range(1, orders + 1):
        C, cause = _regress(y, earlier[:, :n]), np.hstack([earlier[:, :n], u])
        model = _regress(later[:, :n], cause)
        surprise, noise = y - earlier[:, :n] @ C.T, later[:, :n] - cause @ model.T
        # How a surprise splits into the two noises is left to the likelihood.
        W, V = positive(noise.T @ noise), positive(surprise.T @ surprise / 2)
        W += np.diag(np.diag(W))  # it lowers a noise much faster than it raises one
        starts = (Start(np.zeros(n), np.eye(n)),) * len(groups)
        yield HiddenPlant(model[:, :n], model[:, n:], C, W, V, starts)


def _lags(groups: Sequence[Stretches]) -> int:
    """Return the longest past that enough of the readings have."""
    width = groups[0].readings.shape[1] + groups[0].inputs.shape[1]
    total = sum(len(data.readings) for data in groups)
    for lags in range(min(_MAX_LAGS, _MAX_REGRESSORS // width), 0, -1):
        rows = sum(len(data.later(lags + 1)) for data in groups)
        if rows >= max(_ROWS_PER_REGRESSOR * lags * width, total / 4):
            return lags
    raise FitError(
        "too few readings follow each other without a break. Raise steps, episode_steps or "
        "max_cycles, or use better links"
    )


def _window_factor(groups: Sequence[Stretches], lags: int) -> Floats:
    """Return the triangular factor of the mean products of all windows of `lags` + 2 readings."""
    triangle, count = None, 0
    for data in groups:
        ends, steps = data.later(lags + 1), np.hstack([data.inputs, data.readings])
        for first in range(0, len(ends), _ROWS_AT_ONCE):
            rows = ends[first : first + _ROWS_AT_ONCE]
            past = (steps[data.before(rows, lag + 1)] for lag in range(lags + 1))
            triangle = triangular_factor(triangle, np.hstack([data.readings[rows], *past]))
        count += len(ends)
    assert triangle is not None  # `_lags` has made sure of some windows
    return triangle / math.sqrt(count)


def _regress(targets: Floats, regressors: Floats) -> Floats:
    """Return (targets, regressors). Regressors that repeat others get no large coefficients."""
    return np.linalg.lstsq(regressors, targets, rcond=math.sqrt(LEAST_VARIANCE) / 100)[0].T
