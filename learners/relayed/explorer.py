"""The half of a relay learner that acts, so that the samples tell something."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Transition
from lqrnet.envs.views.relay import Samples
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.fitter import Fitter, Refit
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.support.arrays import Floats
from lqrnet.support.streams import fill_normal, learner_streams

_WEAK_PUSH = 0.1
_MANY_SOFTENINGS = 20


class BaseExplorer(ABC):
    """Acts in all runs of a task, with probing from each run's own stream."""

    def __init__(self, task: Task) -> None:
        self._task, self._streams = task, learner_streams(task.seeds)
        self._runs = np.arange(task.runs, dtype=np.uint32)
        self._draws = np.zeros((task.runs, task.inputs.total))

    def _normals(self) -> Floats:
        fill_normal(self._streams, self._runs, self._draws)
        return self._draws

    @abstractmethod
    def act(self, observations: Floats) -> Floats: ...

    @abstractmethod
    def observe(self, transition: Transition[Samples], learning: Collection[int]) -> None: ...

    def hear_of(self, run: int, step: int, refit: Refit | None) -> None:  # noqa: B027
        """Be told of the learner's latest fit, or that no agent could make one."""

    @abstractmethod
    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        """Return the policy to end with, given the last fit, and what the user should know."""

    def weakness(self, run: int) -> str | None:
        """Say so if some input's probing hardly moves the state."""
        return None


class Explorer(BaseExplorer):
    """Adds normal probing noise to the feedback of `behaviour`, and tunes it at `tuning_steps`."""

    def __init__(
        self, fitter: Fitter, behaviour: PredictivePolicy, probing: Probing, tuning_steps: set[int]
    ) -> None:
        super().__init__(task := fitter.task)
        self._fitter, self._probing, self._tuning_steps = fitter, probing, tuning_steps
        self._behaviour, self._has_feedback = behaviour, bool(behaviour.gains.any())
        self._just_started = np.ones(task.runs, bool)
        self._softenings = np.zeros(task.runs, int)

    def act(self, observations: Floats) -> Floats:
        inputs = self._task.inputs
        actions = np.zeros(self._task.action_shape)
        actions[:, inputs.owner, inputs.place] = self._probing.noise(
            self._normals(), self._just_started
        )
        if self._has_feedback:
            actions[..., : inputs.widest] += self._behaviour.act(observations)
        return actions

    def observe(self, transition: Transition[Samples], learning: Collection[int]) -> None:
        if transition.terminated.any():
            self._probing.soften(at_once := self._just_started & transition.terminated)
            self._softenings += at_once
        self._just_started = transition.terminated | transition.truncated
        if transition.step in self._tuning_steps:
            for run in learning:
                self._probing.retune(run)

    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        return self._fitter.conclude(run, fitted=fitted)

    def weakness(self, run: int) -> str | None:
        pushes = np.nan_to_num(self._probing.pushes(run), nan=np.inf)
        if pushes.min() >= _WEAK_PUSH:
            return None
        remedy = "Leave excitation unset" if self._probing.is_fixed else "Raise action_limit"
        if self._softenings[run] >= _MANY_SOFTENINGS:
            remedy = "Many episodes pass state_limit in their first step. Raise that limit"
        return (
            f"The probing of input {pushes.argmin()} is weak: it moves the state by only "
            f"{pushes.min():.1g} of a start. {remedy}, or raise steps"
        )
