"""A network as one centralised control problem."""

from typing import Any, Unpack

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from lqrnet.envs.parallel import LQRNetworkEnv
from lqrnet.envs.scenarios import ScenarioLike
from lqrnet.envs.settings import EnvOptions, resolve_settings
from lqrnet.support.arrays import Floats, real_array


class SingleAgentEnv(gymnasium.Env[np.ndarray, ArrayLike]):
    """One agent observes all readings, sets every input, and gets the team reward.

    Without sensors, the readings are the global state. Starts, noise, limits and episode ends
    are those of `LQRNetworkEnv`.
    """

    metadata = LQRNetworkEnv.metadata

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        render_mode: str | None = None,
        **options: Unpack[EnvOptions],
    ) -> None:
        settings = resolve_settings(scenario, options)
        if settings.message_size:
            raise ValueError("message_size must be 0: a single agent has no one to talk to")
        self.network = settings.network
        self.render_mode = render_mode
        self._env = LQRNetworkEnv(settings, render_mode)
        layout = settings.layout
        self.action_space = layout.box(-layout.action_limits, layout.action_limits)
        self.observation_space = layout.box(-layout.output_limits, layout.output_limits)

    def _readings(self) -> Floats:
        return self._env.simulator.senses.readings[0].astype(self.observation_space.dtype)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        self._env.reset(int(self.np_random.integers(2**62)) if seed is None else seed, options)
        return self._readings(), {}

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        inputs, agents = self.network.inputs, self._env.possible_agents
        action = np.atleast_1d(real_array("action", action))
        if action.shape != (inputs.total,):
            raise ValueError(f"action must have shape ({inputs.total},), got {action.shape}")
        _, rewards, terminated, truncated, _ = self._env.step(
            {agent: action[inputs[i]] for i, agent in enumerate(agents)}
        )
        first = agents[0]
        reward = rewards[first] if self._env.settings.reward == "team" else sum(rewards.values())
        info = {"diverged": terminated[first]}
        return self._readings(), reward, terminated[first], truncated[first], info

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()
