"""The learner that runs one `Agent` per agent."""

import copy
from typing import Any

import numpy as np

from lqrnet.envs.simulator import Simulator
from lqrnet.envs.views.post import AgentError, PostView, blame
from lqrnet.envs.views.spec import MAX_ROUNDS
from lqrnet.learners.protocol import Task, Transition, Update
from lqrnet.learners.team.agent import Agent, AgentTask
from lqrnet.learners.team.policy import AgentsPolicy, Seating
from lqrnet.support.arrays import Floats, as_gain, dense
from lqrnet.support.checks import whole_number

_CHECKPOINTS = 10
_MAX_DENSE_GAIN = 10_000


class Team:
    """A learner made of one `agent(**options)` for each agent. Each gets its own copy of them."""

    def __init__(self, agent: type[Agent], /, **options: Any) -> None:
        if not (isinstance(agent, type) and issubclass(agent, Agent)):
            raise ValueError(f"a Team needs a subclass of lqrnet.Agent, got {agent!r:.60}")
        if agent.act is Agent.act:
            raise ValueError(f"{agent.__name__} needs a method act")
        self.agent, self.options, self.name = agent, options, agent.__name__
        sample = self._new_agent()
        self.rounds = whole_number("rounds", sample.rounds, high=MAX_ROUNDS)
        self.default_steps, self.episode_steps = sample.default_steps, sample.episode_steps

    def view(self, simulator: Simulator) -> PostView:
        self._post = Seating(self.rounds)(simulator)
        return self._post

    def start(self, task: Task) -> None:
        self._task, self._actions = task, np.zeros(task.action_shape)
        self._post.crews = [self._crew(seed) for seed in task.seeds]
        steps = np.geomspace(min(100, task.steps), task.steps, _CHECKPOINTS).round()
        self._checkpoints = {*steps.tolist(), task.steps}

    def act(self, observations: Floats) -> Floats:
        actions = self._post.act()
        if np.count_nonzero(np.isfinite(actions)) < actions.size:
            run, i, _ = np.argwhere(~np.isfinite(actions))[0]
            raise AgentError(
                f"agent_{i}, at step {self._post.steps:,}, in act: the action is not finite: "
                f"{actions[run, i, : self._task.inputs.sizes[i]]}"
            )
        self._actions[..., : actions.shape[-1]] = actions
        return self._actions

    def observe(self, transition: Transition) -> list[Update] | None:
        if transition.step not in self._checkpoints:
            return None
        return [
            Update(run, AgentsPolicy(crew, self.rounds, self._task.message_size))
            for run, crew in enumerate(self._post.crews)
        ]

    def _new_agent(self) -> Agent:
        try:
            return self.agent(**copy.deepcopy(self.options))
        except TypeError as error:
            raise ValueError(f"cannot make {self.name} with these options: {error}") from error

    def _crew(self, seed: int) -> list[Agent]:
        task, settings = self._task, self._post.simulator.settings
        states, inputs, graph = task.states, task.inputs, task.links.graph
        dims = tuple(states.sizes.tolist()), tuple(inputs.sizes.tolist())
        limits = settings.state_limits, settings.action_limits
        weights, crew = settings.network.weights, []
        on_links, own_weights = graph.on_links(weights).tolist(), weights.diagonal().tolist()
        gain = task.initial_gain
        gain = None if gain is None else as_gain("initial_gain", gain, (inputs.total, states.total))
        for i in range(task.agents):
            neighbors = tuple(graph.neighbors(i).tolist())
            row = dict(
                zip(neighbors, on_links[graph.offsets[i] : graph.offsets[i + 1]], strict=True)
            )
            rows = None if gain is None else gain[inputs.entries(i)]
            agent = self._new_agent()
            agent.training = True
            agent.task = AgentTask(
                *(i, neighbors, {i: own_weights[i], **row}, *dims, states, inputs),
                state_limit=limits[0][states.entries(i)],
                action_limit=limits[1][inputs.entries(i)],
                link_delay=task.links.delay,
                link_loss=task.links.loss,
                initial_gain=rows
                if rows is None or states.total > _MAX_DENSE_GAIN
                else dense(rows),
                steps=task.steps,
                rng=np.random.default_rng([seed, i]),
            )
            try:
                agent.start(agent.task)
            except Exception as error:
                raise blame(error, i, "start", 0) from error
            if agent.rounds != self.rounds:
                raise AgentError(
                    f"agent_{i}, at step 0, in start: rounds must be the same for all agents, so "
                    f"set it in the class or its constructor"
                )
            crew.append(agent)
        return crew
