"""Agents of one size, for libraries in which they share a network."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from lqrnet.envs.parallel import Infos, Step
from lqrnet.envs.viewed import Wrapper
from lqrnet.support.arrays import Floats


class Padded(Wrapper):
    """Gives every agent the longest observation and action of any.

    The added entries come last, and have the limits ±1. In an observation they are zero, and in an
    action they are ignored.
    """

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env)
        agents = env.possible_agents
        self._observed = _padded({agent: env.observation_space(agent) for agent in agents})
        self._actions = _padded({agent: env.action_space(agent) for agent in agents})

    def observation_space(self, agent: str) -> Box:
        return self._observed[agent]

    def action_space(self, agent: str) -> Box:
        return self._actions[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats], Infos]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._filled(observations), infos

    def step(self, actions: Mapping[str, ArrayLike]) -> Step:
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict keyed by agent, got {type(actions).__name__}")
        own = {agent: self._own_part(agent, action) for agent, action in actions.items()}
        observations, rewards, terminations, truncations, infos = self.env.step(own)
        return self._filled(observations), rewards, terminations, truncations, infos

    def _filled(self, observations: Mapping[str, Floats]) -> dict[str, Floats]:
        return {
            agent: np.pad(seen, (0, self._observed[agent].shape[0] - len(seen)))
            for agent, seen in observations.items()
        }

    def _own_part(self, agent: str, action: ArrayLike) -> Floats:
        if agent not in self._actions:
            raise ValueError(f"there is an action for {agent!r}, which is not an agent")
        entries, shape = np.atleast_1d(action), self._actions[agent].shape
        if entries.shape != shape:
            raise ValueError(f"the action of {agent} must have shape {shape}, got {entries.shape}")
        return entries[: self.env.action_space(agent).shape[0]]


def _padded(spaces: Mapping[str, Box]) -> dict[str, Box]:
    widest = max(len(space.low) for space in spaces.values())

    def padded(space: Box) -> Box:
        added = np.ones(widest - len(space.low), space.dtype)
        return Box(np.r_[space.low, -added], np.r_[space.high, added], dtype=space.low.dtype.type)

    return {agent: padded(space) for agent, space in spaces.items()}
