"""A team's agents as they were at one moment, to be scored or watched."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import ViewPolicy
from lqrnet.envs.make import base_env, is_plain
from lqrnet.envs.simulator import Simulator
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.post import PostView
from lqrnet.envs.views.view import View
from lqrnet.learners.team.agent import Agent
from lqrnet.support.arrays import Floats


class Seating:
    """Makes a team's view, with copies of `agents` if there are any yet."""

    kind = "team"

    def __init__(self, rounds: int, agents: Sequence[Agent] = ()) -> None:
        self.rounds, self.agents = rounds, agents
        self.hops = max(rounds, 1)
        self.lanes = [(0, 0), *((1, turn) for turn in range(rounds - 1))][:rounds]

    def __call__(self, simulator: Simulator) -> PostView:
        view = PostView(simulator, self.rounds)
        if self.agents:
            view.crews = [copy.deepcopy(self.agents) for _ in simulator.everyone]
        return view

    def __repr__(self) -> str:
        return "a team's own exchange"


class AgentsPolicy(ViewPolicy):
    """Runs copies of `agents`, whose `training` is false. They live in the view that it makes."""

    gain = None
    is_linear = False
    episodes_at_once = 1

    def __init__(self, agents: Sequence[Agent], rounds: int, message_size: int) -> None:
        try:
            self.agents = copy.deepcopy(list(agents))
        except Exception as error:
            raise ValueError(
                f"a policy is a copy of the agents, but {type(agents[0]).__name__} holds something "
                f"that cannot be copied: {error}"
            ) from error
        for agent in self.agents:
            agent.training = False
        seating: Any = Seating(rounds, self.agents)
        super().__init__(agents[0].task.states, agents[0].task.inputs, seating, message_size)
        self._wrapped: Any = None

    def view_on(self, env: ParallelEnv) -> Any:
        if not is_plain(env) or vars(env).get("view_spec", self.view) is not self.view:
            raise ValueError(
                f"{type(env).__name__} would be bypassed, since a team's agents get their states "
                f"and packets themselves: pass the bare env"
            )
        return super().view_on(env)

    def fits(self, view: View) -> bool:
        graph = view.simulator.settings.links.graph
        return all(
            agent.task.neighbors == tuple(graph.neighbors(i)) for i, agent in enumerate(self.agents)
        )

    def actor(self, view: Any) -> Callable[[Floats], Floats]:
        return lambda _: view.act()

    def wrap(self, env: ParallelEnv) -> ViewWrapper:
        self.view_on(base_env(env))
        wrapper = super().wrap(env)
        self._wrapped = wrapper._view.view
        return wrapper

    def reads(self, features: int) -> bool:
        return features == self.states.widest

    def act(self, observations: Floats) -> Floats:
        view = self._wrapped
        seen = view and view.observations.astype(view.simulator.settings.dtype)
        if not np.array_equal(seen, observations):
            raise ValueError(
                "a team's policy acts only on the latest observations of its latest "
                "policy.wrap(env), with no other wrapper: step that, or use lqrnet.evaluate"
            )
        return view.act()
