"""A PettingZoo env behind a view."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv
from pettingzoo.utils.wrappers import BaseParallelWrapper

from lqrnet.envs.parallel import AgentView, Infos, LQRNetworkEnv, SpaceDicts, Step, base_env
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.support.arrays import Floats


class Wrapper(SpaceDicts, BaseParallelWrapper):
    """Passes on to our env what PettingZoo's wrapper does not."""

    @property
    def max_cycles(self) -> int:
        return self.unwrapped.max_cycles

    @max_cycles.setter
    def max_cycles(self, steps: int) -> None:
        self.unwrapped.max_cycles = steps

    def render(self, mode: str | None = None) -> np.ndarray | None:
        return self.env.render()


class ViewWrapper(Wrapper):
    """Replaces the observations by a view's. It goes directly on the env, inside other wrappers."""

    def __init__(self, env: ParallelEnv, recipe: ViewRecipe) -> None:
        if not isinstance(env, LQRNetworkEnv):
            base_env(env)
            raise ValueError(
                f"{type(self).__name__} must wrap the env itself, not {type(env).__name__}: "
                f"use one view, and put other wrappers outside it"
            )
        super().__init__(env)
        self.agent_view = AgentView(recipe, env.simulator)
        self._started = False

    def observation_space(self, agent: str) -> Box:
        return self.agent_view.space(agent)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats], Infos]:
        _, infos = self.env.reset(seed=seed, options=options)
        self._started = True
        return self._observe(), infos

    def step(self, actions: Mapping[str, ArrayLike]) -> Step:
        if not self._started:
            raise RuntimeError("call reset() on the wrapper before step()")
        _, rewards, terminations, truncations, infos = self.env.step(actions)
        return self._observe(), rewards, terminations, truncations, infos

    def _observe(self) -> dict[str, Floats]:
        self.agent_view.view.update(self.env.simulator.everyone)
        self.env.show_packets(self.agent_view.view)
        return self.agent_view.observations()
