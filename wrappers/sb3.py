"""Stable-Baselines3 on the batch simulator. Needs the `sb3` extra."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv
from stable_baselines3.common.vec_env import VecEnv

from lqrnet.arrays import Floats
from lqrnet.envs import make_batch_env

__all__ = ["SB3VecEnv"]


class SB3VecEnv(VecEnv):
    """`copies` of an env, where every agent of every copy is one of SB3's sub-envs.

    One policy is shared by all agents. Observations are padded to one length, and end in the
    agent's one-hot id unless `agent_ids` is false. SB3 counts a sample per agent, so its timesteps
    are plant steps × agents.
    """

    render_mode = None

    def __init__(self, env: ParallelEnv, copies: int = 16, *, agent_ids: bool = True) -> None:
        self.batch = make_batch_env(env, copies)
        self._agents = self.batch.possible_agents
        count, simulator = len(self._agents), self.batch.simulator
        self._ids = np.eye(count, count if agent_ids else 0, dtype=np.float32)
        self._actions = np.zeros_like(simulator.actions)
        self._seed: int | None = None

        def bounds(spaces: list[Box], width: int) -> Floats:
            return _padded([space.high for space in spaces], width).max(axis=0)

        seen = bounds(
            [self.batch.observation_space(agent) for agent in self._agents],
            self.batch.view.observations.shape[-1],
        )
        seen = np.concatenate([seen, np.ones(self._ids.shape[1], np.float32)])
        done = bounds([self.batch.action_space(a) for a in self._agents], self._actions.shape[-1])
        super().__init__(self.batch.num_envs * count, Box(-seen, seen), Box(-done, done))

    def policy(self, model: Any) -> Callable[[Mapping[str, Floats]], dict[str, Floats]]:
        """Return a model, with its `VecNormalize` if any, as a policy for `lqrnet.evaluate`."""
        return _SharedPolicy(self, model)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. Each copy gets a stream of its own from the one seed."""
        self._seed = seed
        return [seed] * self.num_envs

    def reset(self) -> Floats:
        seed, self._seed = self._seed, None
        options = self._options[0]
        self._reset_options()
        return self._flatten(self.batch.reset(seed, options))

    def step_async(self, actions: Floats) -> None:
        self._actions = np.reshape(actions, self._actions.shape)

    def step_wait(self) -> tuple[Floats, Floats, Any, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.batch.step(self._actions)
        count = len(self._agents)
        dones = np.repeat(terminated | truncated, count)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if info:
            final = self._flatten(info["final_observation"])
            for k in np.flatnonzero(dones):
                infos[k] = {
                    "terminal_observation": final[k],
                    "TimeLimit.truncated": bool(truncated[k // count]),
                    "diverged": bool(terminated[k // count]),
                }
        return self._flatten(observations), rewards.ravel().astype(np.float32), dones, infos

    def _flatten(self, observations: Floats) -> Floats:
        ids = np.tile(self._ids, (len(observations), 1))
        return np.hstack([observations.reshape(len(ids), -1), ids], dtype=np.float32)

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        owner = self if attr_name == "render_mode" else self.batch
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError(
            "the sub-envs are rows of one simulator, with no attributes to set"
        )

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        raise NotImplementedError("the sub-envs are rows of one simulator, with no methods to call")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class _SharedPolicy:
    def __init__(self, env: SB3VecEnv, model: Any) -> None:
        self._env, self._model = env, model
        self.reset()

    def reset(self) -> None:
        self._memory = None  # of a recurrent model

    def __call__(self, observations: Mapping[str, Floats]) -> dict[str, Floats]:
        batch, agents = self._env.batch, self._env.batch.possible_agents
        rows = [observations[agent] for agent in agents]
        if [len(row) for row in rows] != batch.view.sizes.tolist():
            raise ValueError("the observations differ from those in training: use the same wrapper")
        flat = self._env._flatten(_padded(rows, batch.view.observations.shape[-1])[None])
        normalizer = self._model.get_vec_normalize_env()
        flat = normalizer.normalize_obs(flat) if normalizer else flat
        actions, self._memory = self._model.predict(flat, self._memory, deterministic=True)
        return {
            agent: actions[i, : batch.simulator.action_sizes[i]] for i, agent in enumerate(agents)
        }


def _padded(rows: Sequence[Any], width: int) -> Floats:
    padded = np.zeros((len(rows), width), np.float32)
    for i, row in enumerate(rows):
        padded[i, : len(row)] = row
    return padded
