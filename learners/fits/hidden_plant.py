"""A plant with hidden states, and what its readings say of those states."""

from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.stretches import Stretches
from lqrnet.support.arrays import Floats

_SETTLED = 1e-9


class Start(NamedTuple):
    """The distribution of the first state of a stretch."""

    mean: Floats
    covariance: Floats

    @property
    def mean_square(self) -> Floats:
        return self.covariance + np.outer(self.mean, self.mean)


class HiddenPlant(NamedTuple):
    """x⁺ = A x + B u + w and y = C x + v, where w has the covariance W and v has V."""

    A: Floats
    B: Floats
    C: Floats
    W: Floats
    V: Floats
    #: One for each group of stretches.
    starts: tuple[Start, ...]


class Step(NamedTuple):
    """What the Kalman filter does at one step, which is the same in all stretches of a group."""

    prior: Floats  # the covariance of x before the reading
    posterior: Floats  # and after it
    weights: Floats  # C' / (the covariance of the surprise)
    gain: Floats
    onward: Floats  # how an error about x carries on to the next step
    whitening: Floats  # of the surprise


class Filtered(NamedTuple):
    steps: list[Step]
    estimates: Floats  # (rows, states): x̂(t|t)
    surprises: Floats  # (rows, outputs)
    log_likelihood: float


def filtered(plant: HiddenPlant, start: Start, data: Stretches) -> Filtered:
    steps = _filter_steps(plant, start.covariance, len(data.counts))
    estimates, surprises = np.empty((len(data.readings), len(plant.A))), data.readings.copy()
    pushes = data.inputs @ plant.B.T
    predicted, total = np.tile(start.mean, (data.counts[0], 1)), 0.0
    for step, rows, count in zip(steps, data.steps, data.counts.tolist(), strict=True):
        surprises[rows] -= predicted[:count] @ plant.C.T
        estimates[rows] = predicted[:count] + surprises[rows] @ step.gain.T
        predicted = estimates[rows] @ plant.A.T + pushes[rows]
        white = surprises[rows] @ step.whitening.T
        total += count * np.log(step.whitening.diagonal()).sum() - np.vdot(white, white) / 2
    return Filtered(steps, estimates, surprises, float(total))


def _filter_steps(plant: HiddenPlant, prior: Floats, count: int) -> list[Step]:
    A, _, C, W, V, _ = plant
    steps: list[Step] = []
    while len(steps) < count:
        whitening = np.linalg.inv(np.linalg.cholesky(C @ prior @ C.T + V))
        weights = (whitening @ C).T @ whitening
        gain = prior @ weights
        missed = np.eye(len(A)) - gain @ C
        posterior = missed @ prior @ missed.T + gain @ V @ gain.T
        steps.append(Step(prior, posterior, weights, gain, A @ missed, whitening))
        earlier, prior = prior, A @ posterior @ A.T + W
        if (np.abs(prior - earlier).diagonal() <= _SETTLED * prior.diagonal()).all():
            break
    return steps + steps[-1:] * (count - len(steps))


class Smoothed(NamedTuple):
    """The states given all readings of their stretch, and sums of the covariances of the errors."""

    states: Floats  # (rows, states)
    overall: Floats
    at_first: Floats  # over the rows that begin a stretch
    at_last: Floats
    across: Floats  # between x and x⁺


def smoothed(plant: HiddenPlant, data: Stretches, forward: Filtered) -> Smoothed:
    """Run backwards as Durbin and Koopman do, which inverts no covariance of the state."""
    A, C, n = plant.A, plant.C, len(plant.A)
    states, (overall, at_last, across) = forward.estimates.copy(), np.zeros((3, n, n))
    # What later readings say of the next state: a slope for each stretch, and the summed curvature.
    slopes: Floats = np.zeros((0, n))
    curvature: Floats = np.zeros((n, n))
    next_prior: Floats = np.zeros((n, n))
    for step, rows in zip(reversed(forward.steps), reversed(data.steps), strict=True):
        count, going_on, reach = rows.stop - rows.start, len(slopes), A @ step.posterior
        states[rows][:going_on] += slopes @ reach
        lessened = reach.T @ curvature
        errors = count * step.posterior - lessened @ reach
        overall += errors
        at_last += (count - going_on) * step.posterior
        across += going_on * reach.T - lessened @ next_prior
        carried, slopes = slopes @ step.onward, forward.surprises[rows] @ step.weights.T
        slopes[:going_on] += carried
        curvature = count * step.weights @ C + step.onward.T @ curvature @ step.onward
        next_prior = step.prior
    return Smoothed(states, overall, errors, at_last, across)
