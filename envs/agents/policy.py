"""A team's agents as they were at one moment, to be scored or watched."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from pettingzoo import ParallelEnv

from lqrnet.envs.agents.agent import Agent, link_facts
from lqrnet.envs.agents.post import Post, PostView, Teams
from lqrnet.envs.controllers import Controller
from lqrnet.envs.layers import is_plain, own_layer
from lqrnet.envs.loop import Actor
from lqrnet.envs.parallel import base_env
from lqrnet.envs.senses import Layout, Senses
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.view import PLAIN, View, ViewRecipe
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import warn


class _TrainedPost(Post):
    """Seats agents that may have been trained elsewhere, and tells them the links at hand."""

    def build(self, senses: Senses) -> PostView:
        view = super().build(senses)
        of_links = list(link_facts(senses.layout.links))
        for team in view.teams.members:
            for agent, facts in zip(team, of_links, strict=False):
                # In place, as the agent may have kept its task under another name.
                vars(agent.task).update(facts, **_limits(senses.layout, agent.task.number))
        return view

    def __repr__(self) -> str:
        return "the exchange of a trained policy's agents"


def _limits(layout: Layout, number: int) -> dict[str, object]:
    return {
        "state_limit": layout.output_limits[layout.outputs.entries(number)],
        "action_limit": layout.action_limits[layout.inputs.entries(number)],
    }


def _have_overlap(held: Iterable[object]) -> bool:
    """Say whether any two arrays that can be written share memory."""
    by_owner: dict[int, list[np.ndarray]] = defaultdict(list)
    for array in held:
        if isinstance(array, np.ndarray) and array.flags.writeable:
            by_owner[id(array if array.base is None else array.base)].append(array)
    for arrays in by_owner.values():
        arrays.sort(key=byte_bounds)  # neighbours only, as thousands of rows may have one owner
        if any(np.shares_memory(*pair) for pair in pairwise(arrays)):
            return True
    return False


class AgentsPolicy(Controller):
    """Runs copies of `agents`, whose `training` is false. They live in the view that it makes."""

    episodes_at_once = 1
    #: What training found the agents to share, if anything, as a sentence.
    shared_state = ""

    def __init__(self, agents: Sequence[Agent], rounds: int, message_size: int) -> None:
        memo: dict[int, Any] = {}
        try:
            self.agents = copy.deepcopy(list(agents), memo)
        except Exception as error:
            raise ValueError(
                f"a policy is a copy of the agents, but {type(agents[0]).__name__} holds something "
                f"that cannot be copied: {error}"
            ) from error
        if _have_overlap(memo.get(id(memo), ())):  # where deepcopy keeps the originals alive
            warn(
                f"{type(agents[0]).__name__} holds arrays that are views of each other. A policy "
                f"is a copy of the agents, in which they are apart. If the agent writes to one "
                f"and reads the other, its score is wrong: keep one array, and slice it when needed"
            )
        for agent in self.agents:
            agent.training = False
        task = agents[0].task
        super().__init__(task.states, task.inputs, _TrainedPost(rounds, self.teams), message_size)
        self.rounds = rounds
        self._wrapped: View | None = None

    def teams(self, copies: int) -> Teams:
        teams = Teams()
        teams.seat([copy.deepcopy(self.agents) for _ in range(copies)], self.inputs)
        return teams

    def view_on(self, env: ParallelEnv) -> ViewRecipe:
        if not is_plain(env) or own_layer(env).agent_view.recipe not in (PLAIN, self.view):
            raise ValueError(
                f"{type(env).__name__} would be bypassed, since a team's agents get their states "
                f"and packets themselves: pass the bare env"
            )
        return super().view_on(env)

    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        return not self.misfit(view, layout)

    def misfit(self, view: ViewRecipe, layout: Layout) -> str:
        for i, agent in enumerate(self.agents):
            trained, found = list(agent.task.neighbors), layout.links.graph.neighbors(i).tolist()
            if trained != found:
                return f"has agent_{i} linked to agents {trained}, but env links it to {found}"
        return ""

    def reads(self, features: int) -> bool:
        return features == self.states.widest

    def actor(self, view: View) -> Actor:
        assert isinstance(view, PostView)
        return lambda _: view.teams.act()

    def wrap(self, env: ParallelEnv) -> ViewWrapper:
        self.view_on(base_env(env))
        wrapper = super().wrap(env)
        self._wrapped = wrapper.agent_view.view
        return wrapper

    def act(self, observations: Floats) -> Floats:
        view = self._wrapped
        if not (view and np.array_equal(view.observations.astype(view.layout.dtype), observations)):
            raise ValueError(
                "a team's policy acts only on the latest observations of its latest "
                "policy.wrap(env), with no other wrapper: step that, or use lqrnet.evaluate"
            )
        return self.actor(view)(observations)
