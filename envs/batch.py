"""Many copies of an environment, stepped as arrays."""

from collections.abc import Mapping

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from lqrnet.envs.settings import Settings
from lqrnet.envs.simulator import Simulator
from lqrnet.envs.views.view import PLAIN, ViewRecipe
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.checks import whole_number
from lqrnet.support.streams import Seeds
from lqrnet.support.threads import converted


class BatchEnv:
    """Independent copies of an `LQRNetworkEnv`, with a leading axis over copies.

    Observations are (num_envs, agents, features) and actions (num_envs, agents, action size).
    Where agents differ in size, each one's entries come first in its row and padding follows.
    Rewards are (num_envs, agents); `terminated` and `truncated` are (num_envs,).

    A copy whose episode ends starts the next one within the same `step`. In such a step, info has
    "final_observation" and "final_state": the whole batch as it was before the restarts.
    """

    def __init__(self, settings: Settings, num_envs: int, view: ViewRecipe = PLAIN) -> None:
        self.num_envs = whole_number("num_envs", num_envs, low=1)
        self.network = settings.network
        self.simulator = Simulator(settings, self.num_envs)
        self.view = view.build(self.simulator.senses)
        self.possible_agents = self.simulator.agents
        self._dtype = settings.dtype
        self._is_large_and_plain = view == PLAIN and len(self.simulator.pieces) > 1

    def observation_space(self, agent: str) -> Box:
        return self.view.space(self.simulator.numbers[agent])

    def action_space(self, agent: str) -> Box:
        return self.view.layout.action_space(self.simulator.numbers[agent])

    @property
    def traffic(self) -> Ints:
        """The floats that each copy has sent over links since it was seeded."""
        return self.simulator.traffic.copy()

    def state(self) -> Floats:
        return self.simulator.states.astype(self._dtype)

    def reset(self, seed: Seeds = None, options: Mapping[str, object] | None = None) -> Floats:
        """Start all copies. Given a seed each, they run as single envs would under those seeds."""
        self.simulator.reset(seed, options)
        return self._observe(self.simulator.everyone)

    def restart(self, which: Bools) -> Floats:
        """Start a new episode in the copies where `which` is true; return all observations."""
        if not self.simulator.seeded:
            raise RuntimeError("call reset() before restart()")
        if np.shape(which) != (self.num_envs,):
            raise ValueError(f"which must have shape ({self.num_envs},), got {np.shape(which)}")
        copies = np.flatnonzero(which).astype(np.uint32)
        self.simulator.restart(copies)
        return self._observe(copies)

    def step(
        self, actions: ArrayLike, *, restart: bool = True
    ) -> tuple[Floats, Floats, Bools, Bools, dict[str, Floats]]:
        """Step every copy. With `restart=False`, starting new episodes is left to the caller."""
        simulator, copies = self.simulator, self.simulator.copies
        if not simulator.seeded:
            raise RuntimeError("call reset() before step()")
        actions = np.asarray(actions)
        if actions.shape != simulator.actions.shape or actions.dtype.kind not in "fiu":
            raise ValueError(
                f"actions must be real numbers of shape {simulator.actions.shape} "
                f"(num_envs, agents, action size), got {actions.dtype} of shape {actions.shape}"
            )
        simulator.actions[...] = actions
        if self._is_large_and_plain:
            ended, observations, rewards = self._advance_in_pieces()
        else:
            ended = simulator.advance()
            observations, rewards = (
                self._observe(simulator.everyone),
                converted(copies.rewards, float),
            )
        terminated, truncated = copies.terminated.copy(), copies.truncated.copy()
        info = {}
        if ended and restart:
            info = {"final_observation": observations, "final_state": self.state()}
            observations = self.restart(terminated | truncated)
        return observations, rewards, terminated, truncated, info

    def _advance_in_pieces(self) -> tuple[int, Floats, Floats]:
        """Copy out each piece's results while they are in the cache, and wake threads only once."""
        seen, earned = self.view.observations, self.simulator.copies.rewards
        observations, rewards = np.empty(seen.shape, self._dtype), np.empty(earned.shape)

        def copy_out(rows: slice) -> None:
            observations[rows], rewards[rows] = seen[rows], earned[rows]

        return self.simulator.advance(copy_out), observations, rewards

    def _observe(self, copies: Ints) -> Floats:
        self.view.update(copies)
        return converted(self.view.observations, self._dtype)
