"""The Kalman filter, for noises and sensors of any rank.

A random vector is held as a factor F, which stands for F ε with white ε. Factors keep twice the
digits of covariances, which is what tells a faint reading from one that only repeats others.
"""

import contextlib
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lqrnet.exact.horizons import Problem, endless_value
from lqrnet.exact.riccati import solve_riccati
from lqrnet.support.arrays import Floats

#: What is smaller than this share of the terms that it was summed from counts as zero.
ROUND_OFF = 1e-12
_SETTLED = 1e-11
_MAX_WORK = 1e9  # in steps times states cubed: some seconds
_FAINT_NOISE = 1e-10  # a share of a reading's variance


class Sensing(NamedTuple):
    """x⁺ = A x + noise w and y = C x + sensor_stds v, with white w and v."""

    A: Floats
    C: Floats
    noise: Floats  # (states, noises)
    sensor_stds: Floats  # (outputs,)


class Update(NamedTuple):
    """What a step's readings tell, in terms of white innovations ε.

    y - C x̂(t|t-1) = surprise ε,    x̂(t|t) = x̂(t|t-1) + correction ε

    Where readings repeat each other, the columns from `rank` on are zero.
    """

    surprise: Floats  # (outputs, outputs)
    correction: Floats  # (states, outputs)
    error: Floats  # (states, any): the factor of x - x̂(t|t)
    sizes: Floats  # (outputs,): how large each reading's surprise would be if no terms cancelled
    rank: int
    #: The least singular value of `surprise / sizes`. Near 0, some readings nearly repeat others.
    independence: float


def measured(sensing: Sensing, prior: Floats, state_sizes: Floats) -> Update:
    """Split the factor of x - x̂(t|t-1) into the part that the readings show and the rest."""
    C, sensor_stds = sensing.C, sensing.sensor_stds
    outputs = len(C)
    readings = np.hstack([C @ prior, np.diag(sensor_stds)])
    states = np.hstack([prior, np.zeros((len(prior), outputs))])
    sizes = np.abs(C) @ state_sizes + sensor_stds
    _, strengths, directions = np.linalg.svd(in_units_of(sizes, readings))
    rank = int((strengths > ROUND_OFF).sum())
    shown = directions[:outputs].T * (np.arange(outputs) < rank)
    error = _compact(states @ directions[rank:].T, state_sizes)
    return Update(readings @ shown, states @ shown, error, sizes, rank, float(strengths[-1]))


def in_units_of(sizes: Floats, rows: Floats) -> Floats:
    """Divide each row by its size. A row of size zero is zero, and stays so."""
    return rows / np.where(sizes > 0, sizes, 1)[:, None]


def _compact(factor: Floats, sizes: Floats) -> Floats:
    """Return the same random vector from the fewest white noises, without its round-off."""
    if not factor.size:
        return factor
    _, strengths, directions = np.linalg.svd(in_units_of(sizes, factor), full_matrices=False)
    factor = factor @ directions[strengths > ROUND_OFF].T
    return factor * (_lengths(factor) > ROUND_OFF * sizes)[:, None]


def _lengths(factor: Floats) -> Floats:
    return np.sqrt((factor**2).sum(axis=1))


def _until_settled(sensing: Sensing, start: Floats) -> Iterator[Update]:
    """Yield each step's update from the factor `start` on, until the last holds for ever."""
    A, noise = sensing.A, _compact(sensing.noise, _lengths(sensing.noise))
    prior, sizes = start, _lengths(start)
    covariance, peak = prior @ prior.T, sizes
    for _ in range(int(_MAX_WORK / max(*sensing.C.shape, 40) ** 3)):
        update = measured(sensing, prior, sizes)
        yield update
        prior = np.hstack([A @ update.error, noise])
        sizes = np.abs(A) @ _lengths(update.error) + _lengths(noise)
        earlier, covariance, peak = covariance, prior @ prior.T, np.maximum(peak, sizes)
        if not np.isfinite(covariance).all():
            break
        units = sizes + ROUND_OFF * peak  # an error that only fades would never settle otherwise
        if (np.abs(covariance - earlier) <= _SETTLED * np.outer(units, units)).all():
            return
    raise ValueError("the Kalman filter is too slow to settle")


def episode_filter(sensing: Sensing, start_stds: Floats, steps: int) -> list[Update]:
    """Return each step's update. The list ends early if its last holds from there on."""
    return list(islice(_until_settled(sensing, np.diag(start_stds)), steps))


def steady_filter(sensing: Sensing) -> Update:
    """Return the update at which the filter settles from a start that is not exactly known."""
    A, C, noise, sensor_stds = sensing
    faint = _FAINT_NOISE * first_variances(sensing)
    dual = Problem(A.T, C.T, noise @ noise.T, np.diag(np.maximum(sensor_stds**2, faint)))
    try:
        covariance = solve_riccati(*dual)[1]
    except ValueError:  # the noise misses a mode on the unit circle, which is then known in the end
        covariance = endless_value(dual)[0]
    if (sensor_stds**2 < faint).any():
        # That was for noisier sensors. From a known start, the true filter comes from below and
        # has exact ranks. It stops short only if it has to invert an unstable zero.
        with contextlib.suppress(ValueError):
            *_, update = _until_settled(sensing, noise)
            variances = _lengths(np.hstack([A @ update.error, noise])) ** 2
            shortfall = np.diag(covariance) - variances
            if (shortfall <= 1e-3 * variances + 1e-7 * variances.max()).all():
                return update
    *_, update = _until_settled(sensing, _factor_of(covariance))
    return update


def first_variances(sensing: Sensing, otherwise: float = 1.0) -> Floats:
    """Return the size of each reading's variance when noise first reaches it, if it ever does."""
    states, readings = (sensing.noise**2).sum(axis=1), np.zeros(len(sensing.C))
    for _ in states:
        readings = np.where(readings > 0, readings, sensing.C**2 @ states)
        states = np.where(states > 0, states, sensing.A**2 @ states)
    return np.where(readings > 0, readings, otherwise)


def _factor_of(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.abs(np.diag(covariance)))
    strengths, directions = np.linalg.eigh(in_units_of(sizes, in_units_of(sizes, covariance).T))
    kept = strengths > ROUND_OFF
    return sizes[:, None] * directions[:, kept] * np.sqrt(strengths[kept])
