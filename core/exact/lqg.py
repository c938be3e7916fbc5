"""The central LQG controller, which has all readings at once: u = -K x̂(t|t).

Any other policy costs Σ E[(u + K x̂)' Ω (u + K x̂)] more, with Ω = R + B'P B.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.exact.horizons import Problem, endless_value, values_by_horizon
from lqrnet.exact.kalman import Sensing, Update, episode_filter, steady_filter
from lqrnet.support.arrays import Floats, Ints


class Episode(NamedTuple):
    """An episode's length, and the law of its first state, whose entries are independent."""

    steps: int
    mean: Floats
    variances: Floats


class Stretch(NamedTuple):
    """The central controller over consecutive steps."""

    problem: Problem
    C: Floats
    gains: Floats  # (steps, inputs, states): K
    curvatures: Floats  # (steps, inputs, inputs): Ω
    updates: list[Update]
    #: (steps,): equal where the update is the same.
    update_numbers: Ints


class Central:
    """The controller for an episode, or for the long run if that is None.

    Attributes:
        cost: Of the episode, or per step.
        steady: The steps at which the filter has settled and the end is still too far to matter.
    """

    def __init__(self, problem: Problem, sensing: Sensing, episode: Episode | None) -> None:
        self._problem, self._C, self._steps = problem, sensing.C, episode.steps if episode else 1
        if episode:
            values = values_by_horizon(problem, episode.steps)
            self._updates = episode_filter(sensing, np.sqrt(episode.variances), episode.steps)
        else:
            value, growing = endless_value(problem)
            if growing.any():
                raise ValueError("no controller keeps the cost of every state finite")
            values, self._updates = value[None], [steady_filter(sensing)]
        A, B, _, R = problem
        # By the number of steps that follow the one at hand.
        self._curvatures = R + B.T @ values @ B
        self._gains = np.linalg.solve(self._curvatures, B.T @ values @ A)
        self.steady = range(len(self._updates) - 1, self._steps - len(values) + 1)

        noise_costs = ((values @ sensing.noise) * sensing.noise).sum(axis=(1, 2))
        early = np.arange(self._steps if not self.steady else self.steady.start + 1)
        times = np.r_[early, max(self.steady.stop, len(early)) : self._steps]
        costs = noise_costs[self._to_go(times)] + [self._error_cost(time) for time in times]
        self.cost = float(costs.sum() + (self._steps - len(times)) * costs[early[-1]])
        if episode:
            first = values[-1]
            self.cost += float(np.diag(first) @ episode.variances)
            self.cost += float(episode.mean @ first @ episode.mean)

    def stretch(self, start: int, length: int) -> Stretch:
        times = start + np.arange(length)
        to_go, numbers = self._to_go(times), np.minimum(times, len(self._updates) - 1)
        gains, curvatures = self._gains[to_go], self._curvatures[to_go]
        updates = [self._updates[number] for number in numbers]
        return Stretch(self._problem, self._C, gains, curvatures, updates, numbers)

    def _to_go(self, times: Ints) -> Ints:
        return np.clip(self._steps - 1 - times, 0, len(self._gains) - 1)

    def _error_cost(self, time: int) -> float:
        """Return tr(K'Ω K Σ), for the covariance Σ of x - x̂(t|t)."""
        to_go = min(self._steps - 1 - time, len(self._gains) - 1)
        miss = self._gains[to_go] @ self._updates[min(time, len(self._updates) - 1)].error
        return float((miss * (self._curvatures[to_go] @ miss)).sum())
