"""A Team's policies in a result's file.

"agents" is a JSON text with each checkpoint's agents, and "agent_data" has the bytes of their
arrays. The header names their class only so that a mix-up can be refused.
"""

import json
from collections.abc import Mapping, Sequence
from typing import NoReturn, TypedDict

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.blocks import Blocks
from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.agents.policy import AgentsPolicy
from lqrnet.envs.controllers import Controller
from lqrnet.envs.senses import Layout
from lqrnet.envs.views.view import PLAIN, ViewRecipe
from lqrnet.learners.user_code.agent_state import MissingClass, Packer, Unpacker
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import whole_number

TAG = "own-agents"  # "team" is the policy of team-model


class TeamHeader(TypedDict):
    agent: str
    rounds: int


class WrongAgent(Exception):
    """The file is sound, but does not go with the class that was given."""


class AbsentAgents(Controller):
    """Stands for a Team's policy that was loaded without its class. Any use says what to pass."""

    def __init__(self, name: str, states: Blocks, inputs: Blocks, message_size: int) -> None:
        super().__init__(states, inputs, PLAIN, message_size)
        self.name = name

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"this result holds the numbers of {self.name} agents, but not their code. Give their "
            f"class: load_result(path, agent={self.name}), or --agent FILE.py:{self.name}"
        )

    @property
    def agents(self) -> NoReturn:
        self.refuse()

    def act(self, observations: Floats) -> NoReturn:
        self.refuse()

    def fits(self, view: ViewRecipe, layout: Layout) -> NoReturn:
        self.refuse()

    def reads(self, features: int) -> NoReturn:
        self.refuse()

    def wrap(self, env: ParallelEnv) -> NoReturn:
        self.refuse()


def stored_teams(policies: Sequence[AgentsPolicy]) -> tuple[TeamHeader, dict[str, np.ndarray]]:
    last = policies[-1]
    if last.shared_state:
        raise ValueError(f"cannot save what the agents keep outside of `self`. {last.shared_state}")
    agent = type(last.agents[0])
    packer = Packer(agent)
    text = json.dumps([packer.team(policy.agents) for policy in policies], separators=(",", ":"))
    arrays = {"agents": text.encode(), "agent_data": bytes(packer.data)}
    header = TeamHeader(agent=agent.__qualname__, rounds=last.rounds)
    return header, {name: np.frombuffer(content, np.uint8) for name, content in arrays.items()}


def restored_teams(
    header: TeamHeader, arrays: Mapping[str, np.ndarray], agent: type[Agent], message_size: int
) -> list[Controller]:
    if agent.__qualname__ != header["agent"]:
        raise WrongAgent(f"its agents are of class {header['agent']}, not {agent.__qualname__}")
    unpacker = Unpacker(agent, arrays["agent_data"].tobytes())
    rounds = whole_number("rounds", header["rounds"])
    try:
        teams = map(unpacker.team, json.loads(arrays["agents"].tobytes()))
        return [AgentsPolicy(team, rounds, message_size) for team in teams]
    except MissingClass as missing:
        raise WrongAgent(
            f"its agents need {missing}, which {agent.__name__}'s code lacks"
        ) from None
