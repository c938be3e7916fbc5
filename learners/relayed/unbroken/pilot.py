"""Who decides the feedback and the probing of an unbroken run."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Actor
from lqrnet.envs.views.relay import Samples
from lqrnet.learners.relayed.fitter import Fitter
from lqrnet.support.arrays import Floats, Ints

#: Early on, a pilot decides anew whenever the samples have grown by this factor.
GROWTH = 1.1


class Course(NamedTuple):
    """What a run does until the next decision. None keeps what it does now."""

    actor: Actor | None = None
    variances: Floats | None = None  # (inputs,): of the probing


class Pilot(ABC):
    """Keeps what each agent needs of the costs before they are fitted, for every run of a task."""

    def __init__(self, fitter: Fitter, first_decision: int) -> None:
        task = fitter.task
        self._fitter, self._own = fitter, fitter.patches.inputs.own(task.inputs)
        self._summed_costs = np.zeros((task.runs, task.agents))
        #: A cost is at least R u², so this bounds each input's price.
        self._most_prices = np.full((task.runs, task.agents, fitter.m), np.inf)
        #: The samples at which each run's next decision is due, between the learner's fits.
        self._next = np.full(task.runs, first_decision, float)

    def add(self, samples: Samples) -> None:
        n, m, at = self._fitter.n, self._fitter.m, (samples.run, samples.agent)
        costs = np.abs(samples.rows[:, -1])
        np.add.at(self._summed_costs, at, costs)
        if np.isfinite(self._next).any():
            if self._fitter.wiring.view.radius:  # a patch's share of the cost can cancel to zero
                means = self._summed_costs[at] / self._fitter.moments.steps.counts[at]
                costs = np.maximum(costs, means)
            with np.errstate(all="ignore"):
                bounds = costs[:, None] / samples.rows[:, n : n + m] ** 2
            np.fmin.at(self._most_prices, at, bounds)

    def due(self) -> Ints:
        """Return the runs that need a decision now."""
        return np.flatnonzero(self._fitter.moments.steps.counts.min(axis=1) >= self._next)

    def _mean_costs(self, run: int) -> Floats:
        return self._summed_costs[run] / np.maximum(self._fitter.moments.steps.counts[run], 1)

    @abstractmethod
    def begin(self, start: LinearController) -> Actor:
        """Return what acts in one run until the first decision."""

    @abstractmethod
    def course(self, run: int, step: int, fit: LinearController | None) -> Course:
        """Decide, given the learner's fit if one has just been made."""

    @abstractmethod
    def retreat(self, run: int, step: int) -> Course:
        """Decide after the state has run away."""

    @abstractmethod
    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        """Return the policy to end with, and what the user should know of it."""
