"""The likeliest plant behind noisy readings.

If the states were known, a plant would be three regressions: of x⁺ on x and u, of y on x, and of
the first state on a constant. Smoothing gives the expected moments of these. Solving them is a
round of expectation maximisation (Shumway and Stoffer), and they also give the likelihood's slope.
The likelihood is exact from a stretch's first reading on, so short stretches lose nothing.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.hidden_plant import HiddenPlant, Start, filtered, smoothed
from lqrnet.learners.fits.stretches import Stretches
from lqrnet.support.arrays import Floats

#: No noise is less than this, in units in which readings and states are about 1.
LEAST_VARIANCE = 1e-10
_RIDGE = 1e-13
_MAX_EVALUATIONS = 60


class _Regression(NamedTuple):
    coefficients: Floats  # (targets, regressors)
    covariance: Floats  # of the errors


class _Moments(NamedTuple):
    """The expected sum of v v' over so many rows, where v stacks regressors and targets."""

    sums: Floats
    rows: int
    regressors: int

    @property
    def given(self) -> Floats:
        """The regressors' mean products."""
        k = self.regressors
        return self.sums[:k, :k] / self.rows + _RIDGE * np.eye(k)

    def errors(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the errors' mean products with the regressors, and with themselves."""
        to_error = np.hstack([-coefficients, np.eye(len(coefficients))])
        products = to_error @ self.sums / self.rows
        return products[:, : self.regressors], products @ to_error.T

    def solved(self) -> _Regression:
        cross = self.sums[: self.regressors, self.regressors :] / self.rows
        coefficients = np.linalg.solve(self.given, cross).T
        return _Regression(coefficients, positive(self.errors(coefficients)[1]))


def improved(
    plant: HiddenPlant, groups: Sequence[Stretches], rounds: int
) -> tuple[HiddenPlant, float]:
    """Run rounds of expectation maximisation. Return the best plant and its log-likelihood."""
    best, highest = plant, -math.inf
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(rounds):
            moments, likelihood = _expected(plant, groups)
            if not likelihood > highest:
                break
            best, highest = plant, likelihood
            plant = _as_plant([each.solved() for each in moments])
    return best, highest


def likeliest(plant: HiddenPlant, groups: Sequence[Stretches]) -> tuple[HiddenPlant, float]:
    """Go on from there by L-BFGS, since those rounds are very slow to raise a small noise."""
    from scipy.optimize import minimize

    moments, first = _expected(plant, groups)
    charts = [_Chart(*pair) for pair in zip(_as_regressions(plant), moments, strict=True)]
    ends = np.cumsum([chart.size for chart in charts])
    best, highest = plant, first

    def objective(place: Floats) -> tuple[float, Floats]:
        nonlocal best, highest
        places = list(zip(charts, np.split(place, ends[:-1]), strict=True))
        tried = _as_plant([chart.at(own) for chart, own in places])
        moments, likelihood = _expected(tried, groups)
        if likelihood > highest:
            best, highest = tried, likelihood
        slopes = [chart.slope(own, m) for (chart, own), m in zip(places, moments, strict=True)]
        return first - likelihood, -np.concatenate(slopes)

    options = {"maxfun": _MAX_EVALUATIONS, "maxcor": 30, "ftol": 1e-4}
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        minimize(objective, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options)
    return best, highest


class _Chart:
    """Coordinates around a regression, in standard errors as they would be for known states."""

    def __init__(self, centre: _Regression, moments: _Moments) -> None:
        self._coefficients, self._root = centre.coefficients, np.linalg.cholesky(centre.covariance)
        self._whitening = np.linalg.inv(np.linalg.cholesky(moments.given))
        self._unit = 1 / math.sqrt(moments.rows)
        self.size = centre.coefficients.size + centre.covariance.size

    def _moved(self, place: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients, and a root of the covariance."""
        change = self._unit * self._root @ place.reshape(len(self._root), -1)
        shift, stretch = np.hsplit(change, [len(self._whitening)])
        return self._coefficients + shift @ self._whitening, self._root + stretch

    def at(self, place: Floats) -> _Regression:
        coefficients, root = self._moved(place)
        return _Regression(coefficients, root @ root.T + LEAST_VARIANCE * np.eye(len(root)))

    def slope(self, place: Floats, moments: _Moments) -> Floats:
        """Return the log-likelihood's gradient, given the moments under the plant at `place`."""
        (coefficients, covariance), (_, root) = self.at(place), self._moved(place)
        (cross, spread), precision = moments.errors(coefficients), np.linalg.inv(covariance)
        slopes = np.hstack([cross @ self._whitening.T, (spread - covariance) @ precision @ root])
        return (moments.rows * self._unit * self._root.T @ precision @ slopes).ravel()


def _as_regressions(plant: HiddenPlant) -> list[_Regression]:
    starts = [_Regression(mean[:, None], covariance) for mean, covariance in plant.starts]
    moves = _Regression(np.hstack([plant.A, plant.B]), plant.W)
    return [moves, _Regression(plant.C, plant.V), *starts]


def _as_plant(regressions: Sequence[_Regression]) -> HiddenPlant:
    (model, W), (C, V), *firsts = regressions
    starts = tuple(Start(mean[:, 0], covariance) for mean, covariance in firsts)
    return HiddenPlant(model[:, : len(W)], model[:, len(W) :], C, W, V, starts)


def _expected(plant: HiddenPlant, groups: Sequence[Stretches]) -> tuple[list[_Moments], float]:
    """Return the moments for each of `_as_regressions`, and the plant's log-likelihood."""
    (n, m), p = plant.B.shape, len(plant.C)
    moves, reads = np.zeros((2 * n + m, 2 * n + m)), np.zeros((n + p, n + p))
    starts, likelihood = [], 0.0
    for start, data in zip(plant.starts, groups, strict=True):
        forward = filtered(plant, start, data)
        likelihood += forward.log_likelihood
        x, overall, at_first, at_last, across = smoothed(plant, data, forward)
        stretches = int(data.counts[0])

        move = np.hstack([x[data.leading], data.inputs[data.leading], x[stretches:]])
        moves += move.T @ move
        moves[:n, :n] += overall - at_last
        moves[-n:, -n:] += overall - at_first
        moves[:n, -n:] += across
        moves[-n:, :n] += across.T

        read = np.hstack([x, data.readings])
        reads += read.T @ read
        reads[:n, :n] += overall

        first = np.column_stack([np.ones(stretches), x[:stretches]])
        starts.append(_Moments(first.T @ first + np.pad(at_first, (1, 0)), stretches, 1))
    readings = sum(len(data.readings) for data in groups)
    steps = readings - sum(start.rows for start in starts)
    return [_Moments(moves, steps, n + m), _Moments(reads, readings, n), *starts], likelihood


def positive(matrix: Floats, least: float = LEAST_VARIANCE) -> Floats:
    """Return the nearest symmetric matrix with no eigenvalue below `least`."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, least)) @ vectors.T
