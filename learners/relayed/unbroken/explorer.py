"""The half of a relay learner that acts, where the plant cannot be reset."""

from collections.abc import Collection

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import Transition
from lqrnet.envs.views.relay import Samples
from lqrnet.learners.relayed.explorer import BaseExplorer
from lqrnet.learners.relayed.filter_fitter import FilterFitter
from lqrnet.learners.relayed.fitter import Fitter, GainFitter, Refit
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.learners.relayed.unbroken.pilot import Course, Pilot, Post
from lqrnet.learners.relayed.unbroken.sensed_pilot import SensedPilot
from lqrnet.learners.relayed.unbroken.state_pilot import StatePilot
from lqrnet.support.arrays import Bools, Floats

#: The first probing is this share of the action limit, but no more than the second.
_FIRST_SHARE, _FIRST_MOST = 1 / 300, 0.1
#: The state has run away when a patch's cost is so many times its level at the last decision.
_RUNAWAY = 40.0
_LEVEL_STEPS = 50
_EARLY_SHARE = 0.25


class UnbrokenExplorer(BaseExplorer):
    """Follows a `Pilot`'s course in each run. An agent retreats when it sees the state run away."""

    def __init__(self, fitter: Fitter, start: LinearController, fixed: float | None) -> None:
        super().__init__(task := fitter.task)
        self._pilot, self._is_fixed = _pilot_for(fitter, start), fixed is not None
        self._limits, self._own = task.action_limits, fitter.patches.inputs.own(task.inputs)
        self._everyone = np.ones(task.agents, bool)
        self._posts = [[Post(self._everyone, self._pilot.begin(run))] for run in range(task.runs)]
        first = np.minimum(_FIRST_SHARE * self._limits, _FIRST_MOST) if fixed is None else fixed
        self._amplitudes = np.zeros((task.runs, task.inputs.total)) + first
        #: (runs, agents): a fading mean of the patch's cost, and the cost that raises the alarm.
        self._levels = np.zeros((task.runs, task.agents))
        self._alarms = np.full((task.runs, task.agents), np.inf)
        self._retreats: list[list[int]] = [[] for _ in task.seeds]

    def act(self, observations: Floats) -> Floats:
        inputs, actions = self._task.inputs, np.zeros(self._task.action_shape)
        feedback = np.zeros((*observations.shape[:2], inputs.widest))
        with np.errstate(all="ignore"):
            for run, posts in enumerate(self._posts):
                for agents, actor in posts:
                    feedback[run, agents] = actor(observations[run : run + 1])[0, agents]
        planned = feedback[:, inputs.owner, inputs.place]
        planned = np.nan_to_num(planned + self._amplitudes * self._normals())
        actions[:, inputs.owner, inputs.place] = planned.clip(-self._limits, self._limits)
        return actions

    def observe(self, transition: Transition[Samples], learning: Collection[int]) -> None:
        samples, step = transition.delivered, transition.step
        self._pilot.add(samples)
        at, costs = (samples.run, samples.agent), np.abs(samples.rows[:, -1])
        self._levels[at] += (costs - self._levels[at]) / min(step, _LEVEL_STEPS)
        is_alarming = costs > self._alarms[at]
        for run in set(samples.run[is_alarming].tolist()).intersection(learning):
            alarmed = np.zeros(self._task.agents, bool)
            alarmed[samples.agent[is_alarming & (samples.run == run)]] = True
            self._retreats[run].append(step)
            self._follow(run, alarmed, self._pilot.retreat(run, step, alarmed))
        if step in self._pilot.decision_steps:
            for run in learning:
                if (agents := self._pilot.deciding(run)).any():
                    self._follow(run, agents, self._pilot.course(run, step, agents, None))

    def hear_of(self, run: int, step: int, refit: Refit | None) -> None:
        self._follow(run, self._everyone, self._pilot.course(run, step, self._everyone, refit))

    def _follow(self, run: int, deciders: Bools, course: Course) -> None:
        for new in course.posts:
            kept = [Post(agents & ~new.agents, actor) for agents, actor in self._posts[run]]
            self._posts[run] = [post for post in (*kept, new) if post.agents.any()]
        if not self._is_fixed:
            variances = course.variances[self._own]
            is_new = variances > 0
            wanted = np.sqrt(variances[is_new])
            self._amplitudes[run, is_new] = np.minimum(wanted, self._limits[is_new] / 3)
        levels = self._levels[run, deciders]
        self._alarms[run, deciders] = np.where(levels > 0, _RUNAWAY * levels, np.inf)

    def conclude(
        self, run: int, last: LinearController, *, fitted: bool
    ) -> tuple[LinearController, list[str]]:
        policy, remarks = self._pilot.conclude(run, last, fitted=fitted)
        # Early runaways are an ordinary part of learning a plant on the go.
        if late := [step for step in self._retreats[run] if step > _EARLY_SHARE * self._task.steps]:
            remarks.append(
                f"the state ran away at step {late[-1]:,}, and agents fell back on a safer "
                f"controller. Check the policy with evaluate"
            )
        return policy, remarks


def _pilot_for(fitter: Fitter, start: LinearController) -> Pilot:
    if isinstance(fitter, FilterFitter):
        return SensedPilot(fitter)
    # The learner of messages needs resets.
    assert isinstance(fitter, GainFitter) and isinstance(start, PredictivePolicy)
    return StatePilot(fitter, start)
