"""The learner that runs one `Agent` per agent."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from lqrnet.envs.agents.agent import Agent, AgentTask, link_facts
from lqrnet.envs.agents.policy import AgentsPolicy
from lqrnet.envs.agents.post import Post, Teams
from lqrnet.envs.loop import Transition
from lqrnet.envs.views.spec import MAX_ROUNDS
from lqrnet.learners.protocol import BaseLearner, Task, Update
from lqrnet.learners.user_code.spelling import require_right_spelling
from lqrnet.support.arrays import Floats, dense
from lqrnet.support.checks import whole_number

_CHECKPOINTS = 10
_MAX_DENSE_GAIN = 10_000


class Team(BaseLearner):
    """A learner made of one `agent(**options)` for each agent. Each gets its own copy of them."""

    takes_readings_for_states = False

    def __init__(self, agent: type[Agent], /, **options: object) -> None:
        if not (isinstance(agent, type) and issubclass(agent, Agent)):
            raise ValueError(f"a Team needs a subclass of lqrnet.Agent, got {agent!r:.60}")
        require_right_spelling(agent)
        if agent.act is Agent.act:
            raise ValueError(f"{agent.__name__} needs a method act")
        self.agent, self.options, self.name = agent, options, agent.__name__
        sample = self._new_agent()
        self.rounds = whole_number("rounds", sample.rounds, high=MAX_ROUNDS)
        self.default_steps, self.episode_steps = sample.default_steps, sample.episode_steps
        self._teams = Teams()
        self.view = Post(self.rounds, self._teams_for)

    def start(self, task: Task) -> None:
        self._task, self._actions = task, np.zeros(task.action_shape)
        self._teams.steps = 0  # for the message, should an agent fail to start
        self._teams.seat([self._team(seed) for seed in task.seeds], task.inputs)
        steps = np.geomspace(min(100, task.steps), task.steps, _CHECKPOINTS).round()
        self._checkpoints = {*steps.tolist(), task.steps}
        #: For each run, whether each of its ended episodes blew up.
        self._blow_ups: list[list[bool]] = [[] for _ in task.seeds]

    def act(self, observations: Floats) -> Floats:
        actions = self._teams.act()
        if np.count_nonzero(np.isfinite(actions)) < actions.size:
            run, i, _ = np.argwhere(~np.isfinite(actions))[0]
            action = actions[run, i, : self._task.inputs.sizes[i]]
            raise self._teams.blame(f"the action is not finite: {action}", int(i), "act")
        self._actions[..., : actions.shape[-1]] = actions
        return self._actions

    def observe(self, transition: Transition) -> list[Update] | None:
        for run in (transition.terminated | transition.truncated).nonzero()[0]:
            self._blow_ups[run].append(bool(transition.terminated[run]))
        if transition.step in self._checkpoints:
            runs = list(range(self._task.runs))
        elif self._task.resets or not transition.terminated.any():
            return None
        else:  # a first blow-up ends its run, which may have no policy yet
            blown = transition.terminated.nonzero()[0].tolist()
            runs = [run for run in blown if len(self._blow_ups[run]) == 1]
        teams, message_size = self._teams.members, self._task.message_size
        updates = [Update(run, AgentsPolicy(teams[run], self.rounds, message_size)) for run in runs]
        return [*updates, *self._bad_ends()] if transition.step == self._task.steps else updates

    def _bad_ends(self) -> Iterator[Update]:
        """A few early blow-ups are an ordinary part of exploring."""
        for run, blown in enumerate(self._blow_ups):
            if blown and (blown[-1] or 2 * sum(blown) > len(blown)):
                message = (
                    f"used its budget of {self._task.steps:,} steps. {sum(blown):,} of its "
                    f"{len(blown):,} training episodes blew up{', including the last' * blown[-1]}"
                )
                yield Update(run, None, "budget", message)

    def _teams_for(self, copies: int) -> Teams:
        """The view is built first, and `start` then seats the agents."""
        return self._teams

    def _new_agent(self) -> Agent:
        try:
            return self.agent(**copy.deepcopy(self.options))
        except TypeError as error:
            raise ValueError(f"cannot make {self.name} with these options: {error}") from error

    def _team(self, seed: int) -> Sequence[Agent]:
        task = self._task
        states, inputs, graph = task.states, task.inputs, task.links.graph
        dims = tuple(states.sizes.tolist()), tuple(inputs.sizes.tolist())
        state_limits, action_limits = np.zeros(states.total) + task.state_limit, task.action_limits
        weights, team = graph.metropolis_weights() if task.weights is None else task.weights, []
        on_links, own_weights = graph.on_links(weights).tolist(), weights.diagonal().tolist()
        gain = None if task.initial_gain is None else task.first_gain(None)
        for i, of_links in enumerate(link_facts(task.links)):
            neighbors = tuple(graph.neighbors(i).tolist())
            row = zip(neighbors, on_links[graph.offsets[i] : graph.offsets[i + 1]], strict=True)
            rows = None if gain is None else gain[inputs.entries(i)]
            if rows is not None and states.total <= _MAX_DENSE_GAIN:
                rows = dense(rows)
            agent = self._new_agent()
            agent.training = True
            agent.task = AgentTask(
                *(i, neighbors, {i: own_weights[i], **dict(row)}, *dims, states, inputs),
                state_limit=state_limits[states.entries(i)],
                action_limit=action_limits[inputs.entries(i)],
                initial_gain=rows,
                steps=task.steps,
                rng=np.random.default_rng([seed, i]),
                **of_links,
            )
            try:
                agent.start(agent.task)
            except Exception as error:
                raise self._teams.blame(error, i, "start") from error
            if agent.rounds != self.rounds:
                fault = (
                    "rounds must be the same for all agents, so set it in the class or "
                    "its constructor"
                )
                raise self._teams.blame(fault, i, "start")
            team.append(agent)
        return team
