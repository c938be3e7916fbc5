"""The half of a relay learner that acts, where the plant cannot be reset."""

from collections.abc import Collection

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Transition
from lqrnet.envs.views.relay import Samples
from lqrnet.learners.relayed.explorer import BaseExplorer
from lqrnet.learners.relayed.filter_fitter import FilterFitter
from lqrnet.learners.relayed.fitter import Fitter, GainFitter
from lqrnet.learners.relayed.unbroken.pilot import Course, Pilot
from lqrnet.learners.relayed.unbroken.sensed_pilot import SensedPilot
from lqrnet.learners.relayed.unbroken.state_pilot import StatePilot
from lqrnet.support.arrays import Floats

#: The first probing is this share of the action limit, but no more than the second.
_FIRST_SHARE, _FIRST_MOST = 1 / 300, 0.1
#: The state has run away when a patch's cost is so many times its level at the last decision.
_RUNAWAY = 40.0
_LEVEL_STEPS = 50
_EARLY_SHARE = 0.25


class UnbrokenExplorer(BaseExplorer):
    """Follows a `Pilot`'s course in each run, and has it retreat when the state runs away."""

    def __init__(self, fitter: Fitter, start: LinearController, fixed: float | None) -> None:
        super().__init__(task := fitter.task)
        self._pilot, self._is_fixed = _pilot_for(fitter), fixed is not None
        self._limits, self._actors = (
            task.action_limits,
            [self._pilot.begin(start) for _ in task.seeds],
        )
        first = np.minimum(_FIRST_SHARE * self._limits, _FIRST_MOST) if fixed is None else fixed
        self._amplitudes = np.zeros((task.runs, task.inputs.total)) + first
        #: (runs, agents): a fading mean of the patch's cost, and the cost that raises the alarm.
        self._levels = np.zeros((task.runs, task.agents))
        self._alarms = np.full((task.runs, task.agents), np.inf)
        self._retreats: list[list[int]] = [[] for _ in task.seeds]

    def act(self, observations: Floats) -> Floats:
        inputs, actions = self._task.inputs, np.zeros(self._task.action_shape)
        with np.errstate(all="ignore"):
            feedback = [act(observations[run : run + 1]) for run, act in enumerate(self._actors)]
        planned = np.concatenate(feedback)[:, inputs.owner, inputs.place]
        planned = np.nan_to_num(planned + self._amplitudes * self._normals())
        actions[:, inputs.owner, inputs.place] = planned.clip(-self._limits, self._limits)
        return actions

    def observe(self, transition: Transition[Samples], learning: Collection[int]) -> None:
        samples, step = transition.delivered, transition.step
        self._pilot.add(samples)
        at, costs = (samples.run, samples.agent), np.abs(samples.rows[:, -1])
        self._levels[at] += (costs - self._levels[at]) / min(step, _LEVEL_STEPS)
        for run in set(samples.run[costs > self._alarms[at]].tolist()).intersection(learning):
            self._retreats[run].append(step)
            self._follow(run, self._pilot.retreat(run, step))
        for run in set(self._pilot.due().tolist()).intersection(learning):
            self._follow(run, self._pilot.course(run, step, None))

    def hear_of(self, run: int, step: int, fit: LinearController | None) -> None:
        self._follow(run, self._pilot.course(run, step, fit))

    def _follow(self, run: int, course: Course) -> None:
        self._actors[run] = course.actor or self._actors[run]
        if course.variances is not None and not self._is_fixed:
            self._amplitudes[run] = np.minimum(np.sqrt(course.variances), self._limits / 3)
        self._alarms[run] = np.where(self._levels[run] > 0, _RUNAWAY * self._levels[run], np.inf)

    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        policy, remarks = self._pilot.conclude(run, last, fitted=fitted)
        # Early runaways are an ordinary part of learning a plant on the go.
        if late := [step for step in self._retreats[run] if step > _EARLY_SHARE * self._task.steps]:
            remarks.append(
                f"the state ran away at step {late[-1]:,}, and the agents fell back on a safer "
                f"controller. Check the policy with evaluate"
            )
        return policy, remarks


def _pilot_for(fitter: Fitter) -> Pilot:
    if isinstance(fitter, FilterFitter):
        return SensedPilot(fitter)
    assert isinstance(fitter, GainFitter)  # the learner of messages needs resets
    return StatePilot(fitter)
