"""A derivative-free baseline, after Li, Tang, Zhang and Li (2019)."""

from collections.abc import Iterator

import numpy as np

from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.loop import Transition
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.protocol import BaseLearner, Gain, Task, Update, require_at_most
from lqrnet.support.arrays import Floats, Ints, dense
from lqrnet.support.checks import positive_number, whole_number
from lqrnet.support.streams import fill_normal, learner_streams

MAX_STATES_AND_INPUTS = 512
_REPORTS = 20


class ZerothOrder(BaseLearner):
    """Each agent perturbs its gain on its own and its neighbours' states for one episode at a time.

    It learns the team's cost by consensus over the channel, and steps against its perturbation by
    how far that cost exceeded its running mean. The method as published uses the cost itself; the
    relative excess has far less variance, and makes the step size independent of the cost's unit.

    Args:
        initial_gain: A stabilising K. Default: the scenario's published start, or else zero.
        step_size: The first step size. It falls to zero in a straight line over the budget.
        perturbation: Deviation of each entry's perturbation.
        episode_steps: Steps per perturbation.
    """

    name = "zeroth-order"
    view = ViewSpec("cost-consensus")
    advice = "Give an initial_gain that stabilises, or use team-model, which needs none"
    default_steps = 100_000
    needs_stabilising_start = True

    def __init__(
        self,
        *,
        initial_gain: Gain | None = None,
        step_size: float = 0.0005,
        perturbation: float = 0.1,
        episode_steps: int = 20,
    ) -> None:
        self.initial_gain = initial_gain
        self.step_size = positive_number("step_size", step_size)
        self.perturbation = positive_number("perturbation", perturbation)
        self.episode_steps = whole_number("episode_steps", episode_steps, low=1)

    def check(self, task: Task) -> None:
        require_at_most(self.name, task, MAX_STATES_AND_INPUTS)
        task.first_gain(self.initial_gain)
        if not task.resets:
            raise ValueError(
                f"{self.name} needs resets, since it compares the costs of whole episodes. "
                f"Without them, use team-model"
            )

    def start(self, task: Task) -> list[Update]:
        self._task = task
        linked = dense(task.links.graph.within(1)) > 0
        self._seen = linked[task.inputs.owner][:, task.states.owner]
        first = dense(task.first_gain(self.initial_gain)) * self._seen
        self._gains = np.tile(first, (task.runs, 1, 1))
        self._directions, self._tried = np.zeros_like(self._gains), np.zeros_like(self._gains)
        self._mean_cost = np.zeros((task.runs, task.agents))
        self._blown_share = np.zeros(task.runs)  # of roughly the last 50 episodes
        self._streams = learner_streams(task.seeds)
        self._draws = np.zeros((task.runs, self._seen.sum()))
        self._actions = np.zeros(task.action_shape)
        self._perturb(np.arange(task.runs))
        return list(self._report())

    def act(self, observations: Floats) -> Floats:
        inputs = self._task.inputs
        estimates = observations[:, inputs.owner, : self._task.states.total]
        self._actions[:, inputs.owner, inputs.place] = -np.vecdot(self._tried, estimates)
        return self._actions

    def observe(self, transition: Transition[Floats]) -> list[Update]:
        updates = []
        ended = (transition.terminated | transition.truncated).nonzero()[0]
        if len(ended):
            self._descend(ended, transition)
            self._perturb(ended)
            message = (
                "episodes keep passing state_limit. Make sure that initial_gain stabilises the "
                "plant, and lower step_size or perturbation"
            )
            lost = np.flatnonzero(self._blown_share > 0.5).tolist()
            updates += [Update(run, None, "diverged", message) for run in lost]
        steps = self._task.steps
        if transition.step * _REPORTS // steps > (transition.step - 1) * _REPORTS // steps:
            updates += self._report()
        return updates

    def _descend(self, runs: Ints, transition: Transition[Floats]) -> None:
        cost, mean = transition.delivered[runs], self._mean_cost[runs]
        blown = transition.terminated[runs]
        self._blown_share[runs] += (blown - self._blown_share[runs]) / 50
        # Bounding the excess keeps one blow-up from wrecking the gain, or the mean.
        excess = np.divide(cost - mean, mean, out=np.zeros_like(mean), where=mean > 0).clip(-1, 1)
        self._mean_cost[runs] = np.where(
            mean > 0, mean * (1 + 0.1 * excess), cost * ~blown[:, None]
        )
        rate = self.step_size * (1 - transition.step / self._task.steps) / self.perturbation
        own_excess = excess[:, self._task.inputs.owner, None]
        self._gains[runs] -= rate * own_excess * self._directions[runs]

    def _perturb(self, runs: Ints) -> None:
        fill_normal(self._streams, runs.astype(np.uint32), self._draws)
        self._directions[:, self._seen] = self._draws
        self._tried[runs] = self._gains[runs] + self.perturbation * self._directions[runs]

    def _report(self) -> Iterator[Update]:
        task, view = self._task, ViewSpec("zero-fill")
        for run, gain in enumerate(self._gains):
            yield Update(run, LinearPolicy(gain, task.states, task.inputs, view, task.message_size))
