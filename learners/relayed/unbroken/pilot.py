"""Who decides the feedback and the probing of an unbroken run.

A pilot works for many agents at once, but each agent's decision rests on what the links have
delivered to it. All that they have in common is the timetable, which follows from the clock and
the description of the links.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Actor
from lqrnet.envs.views.relay import Samples
from lqrnet.learners.relayed.fitter import Fitter, Refit
from lqrnet.support.arrays import Bools, Floats


class Post(NamedTuple):
    agents: Bools  # those who take their inputs from the actor
    actor: Actor


class Course(NamedTuple):
    """What changes in a run at a decision."""

    posts: list[Post]  # an agent that is in none keeps its actor
    variances: Floats  # (agents, patch inputs): of the probing. NaN keeps what it is.


class Pilot(ABC):
    """Keeps what each agent needs of the costs before they are fitted, for every run of a task.

    Args:
        fewest: The samples that an agent needs for its first decision.
        growth: Between fits, agents decide anew whenever the samples can have grown by this share.
    """

    def __init__(self, fitter: Fitter, fewest: int, growth: float) -> None:
        task, view = fitter.task, fitter.wiring.view
        self._fitter, self._fewest = fitter, fewest
        self._summed_costs = np.zeros((task.runs, task.agents))
        #: A cost is at least R u², so this bounds each input's price.
        self._most_prices = np.full((task.runs, task.agents, fitter.m), np.inf)
        self.decision_steps: set[int] = set()
        step, age = fewest, task.links.oldest(view.rounds, view.radius)
        while step < task.steps:
            self.decision_steps.add(step)
            step += max(math.ceil(growth * (step - age)), 1)

    def add(self, samples: Samples) -> None:
        n, m, at = self._fitter.n, self._fitter.m, (samples.run, samples.agent)
        costs = np.abs(samples.rows[:, -1])
        np.add.at(self._summed_costs, at, costs)
        if self._fitter.wiring.view.radius:  # a patch's share of the cost can cancel to zero
            means = self._summed_costs[at] / self._fitter.moments.steps.counts[at]
            costs = np.maximum(costs, means)
        with np.errstate(all="ignore"):
            bounds = costs[:, None] / samples.rows[:, n : n + m] ** 2
        np.fmin.at(self._most_prices, at, bounds)

    def deciding(self, run: int) -> Bools:
        """Return the agents who decide at the `decision_steps`."""
        return self._fitter.held(run) >= self._fewest

    def _no_variances(self) -> Floats:
        return np.full(self._most_prices.shape[1:], np.nan)

    @abstractmethod
    def begin(self, run: int) -> Actor:
        """Return what acts for all agents until their first decisions."""

    @abstractmethod
    def course(self, run: int, step: int, agents: Bools, refit: Refit | None) -> Course:
        """Decide for these agents, given the learner's fit if one has just been made."""

    @abstractmethod
    def retreat(self, run: int, step: int, agents: Bools) -> Course:
        """Decide for the agents who have seen the state run away."""

    @abstractmethod
    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        """Return the policy to end with, and what the user should know of it."""
