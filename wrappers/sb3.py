"""Stable-Baselines3 on the batch simulator. Needs the `sb3` extra."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from gymnasium.spaces import Box, Discrete
from pettingzoo import ParallelEnv
from stable_baselines3.common import vec_env as vec
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from lqrnet.envs import make_batch_env
from lqrnet.support.arrays import Bools, Floats
from lqrnet.wrappers.discrete import chosen_actions, without_levels

__all__ = ["SB3VecEnv"]

_ONLY_WATCHING = (vec.VecMonitor, vec.VecCheckNan)


class SB3VecEnv(vec.VecEnv):
    """`copies` of an env, where every agent of every copy is one of SB3's sub-envs.

    One policy is shared by all agents. Observations are padded to one length, and end in the
    agent's one-hot id unless `agent_ids` is false. SB3 counts a sample per agent, so its timesteps
    are plant steps × agents. The env may be under a view, and under `DiscreteActions`.
    """

    render_mode = None

    def __init__(self, env: ParallelEnv, copies: int = 16, *, agent_ids: bool = True) -> None:
        env, self._levels = without_levels(env)
        self.batch = make_batch_env(env, copies)
        self._agents = self.batch.possible_agents
        count, simulator = len(self._agents), self.batch.simulator
        self._ids = np.eye(count, count if agent_ids else 0, dtype=np.float32)
        self._actions = np.zeros_like(simulator.actions)
        self._seed: int | None = None

        highs = [self.batch.observation_space(agent).high for agent in self._agents]
        seen = _padded(highs, self.batch.view.observations.shape[-1]).max(axis=0)
        seen = np.concatenate([seen, np.ones(self._ids.shape[1])]).astype(np.float32)
        highs = [self.batch.action_space(agent).high for agent in self._agents]
        self._limits = _padded(highs, self._actions.shape[-1])
        most = self._limits.max(axis=0).astype(np.float32)
        acts = Discrete(self._levels ** len(most)) if self._levels else Box(-most, most)
        super().__init__(self.batch.num_envs * count, Box(-seen, seen), acts)

    def policy(self, model: BaseAlgorithm) -> Callable[[Mapping[str, Floats]], dict[str, Any]]:
        """Return a model as a policy for `lqrnet.evaluate`.

        It applies the `VecNormalize` and `VecFrameStack` of the model's env, and refuses wrappers
        that it does not know. Load a saved model with the wrappers that it was trained under.
        """
        return _SharedPolicy(self, model)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset. Each copy gets a stream of its own from the one seed."""
        self._seed = seed
        return [seed] * self.num_envs

    def reset(self) -> Floats:
        seed, self._seed = self._seed, None
        starts = [options.get("state") for options in self._options]
        self._reset_options()
        return self._flatten(self.batch.reset(seed, {"state": self._start_of_copies(starts)}))

    def _start_of_copies(self, starts: list[Any]) -> Any:
        """Merge the sub-envs' starts into one for the batch."""
        if all(np.array_equal(start, starts[0]) for start in starts):
            return starts[0]
        count = len(self._agents)
        if len(starts) != self.num_envs or not all(
            start is not None and np.array_equal(start, starts[k - k % count])
            for k, start in enumerate(starts)
        ):
            raise ValueError(
                f"a list of options must give each of the {self.num_envs} sub-envs a state, and "
                f"the same one to the {count} agents of a copy"
            )
        return [start * np.ones(self.batch.network.n_states) for start in starts[::count]]

    def step_async(self, actions: Floats) -> None:
        if self._levels:
            if not all(map(self.action_space.contains, (np.min(actions), np.max(actions)))):
                raise ValueError(f"actions must lie in {self.action_space}")
            choices = np.reshape(actions, self._actions.shape[:2])
            actions = chosen_actions(choices, self._limits, self._levels)
        self._actions = np.reshape(actions, self._actions.shape)

    def step_wait(self) -> tuple[Floats, Floats, Bools, list[dict[str, Any]]]:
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

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self if attr_name == "render_mode" else self.batch
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError(
            "the sub-envs are rows of one simulator, with no attributes to set"
        )

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> NoReturn:
        raise NotImplementedError("the sub-envs are rows of one simulator, with no methods to call")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class _SharedPolicy:
    def __init__(self, env: SB3VecEnv, model: BaseAlgorithm) -> None:
        self._env, self._model = env, model
        self._wrappers = _observation_wrappers(model)
        stacks = [w.stacked_obs.n_stack for w in self._wrappers if type(w) is vec.VecFrameStack]
        shape = (env.observation_space.shape[0] * int(np.prod(stacks)),)
        if (model.observation_space.shape, model.action_space.shape) != (
            shape,
            env.action_space.shape,
        ) or (env._levels and model.action_space != env.action_space):
            raise ValueError(
                f"the model maps observations of shape {model.observation_space.shape} to "
                f"{model.action_space}, but this env has {shape} and {env.action_space}: use the "
                f"env of its training, and give a loaded model its VecFrameStack by env="
            )
        self._check_normalizer()
        self.reset()

    def _check_normalizer(self) -> None:
        """Saving a model drops its VecNormalize, but traces of it remain."""
        model, ids = self._model, self._env._ids
        normalizer, seen = model.get_vec_normalize_env(), model._last_obs
        advice = "load it with env=VecNormalize.load(path, vec_env)"
        if model._last_original_obs is None:  # on-policy models keep this under VecNormalize only
            return
        if normalizer:
            lost = normalizer.norm_obs and normalizer.obs_rms.count < 1
        elif seen is not None and ids.size:
            lost = not np.array_equal(seen[: len(ids), -len(ids) :], ids)
        elif isinstance(model, OffPolicyAlgorithm):
            if seen is None or model.get_env() is None:
                warnings.warn(
                    f"if this model was trained with VecNormalize, {advice}", stacklevel=4
                )
            return
        else:
            lost = True
        if lost:
            raise ValueError(f"the model lacks the VecNormalize of its training: {advice}")

    def reset(self) -> None:
        self._memory = None  # of a recurrent model
        self._stacks: dict[int, Floats] = {}

    def __call__(self, observations: Mapping[str, Floats]) -> dict[str, Any]:
        batch, levels = self._env.batch, self._env._levels
        rows = [observations[agent] for agent in batch.possible_agents]
        if [len(row) for row in rows] != batch.view.sizes.tolist():
            raise ValueError("the observations differ from those in training: use the same wrapper")
        flat = self._env._flatten(_padded(rows, batch.view.observations.shape[-1])[None])
        for k, wrapper in enumerate(self._wrappers):
            if type(wrapper) is vec.VecNormalize:
                flat = wrapper.normalize_obs(flat)
            else:  # as VecFrameStack does: oldest first, and zeros before the episode's start
                earlier = self._stacks.get(k, np.tile(0 * flat, wrapper.stacked_obs.n_stack))
                flat = self._stacks[k] = np.hstack([earlier[:, flat.shape[1] :], flat])
        actions, self._memory = self._model.predict(flat, self._memory, deterministic=True)
        sizes = batch.view.layout.action_sizes
        return {
            agent: action % levels**size if levels else action[:size]
            for agent, action, size in zip(batch.possible_agents, actions, sizes, strict=True)
        }


def _observation_wrappers(model: BaseAlgorithm) -> list[vec.VecEnvWrapper]:
    """Return the wrappers that change what the model observes, from the inside out."""
    wrappers, layer = [], model.get_env()
    while isinstance(layer, vec.VecEnvWrapper):
        if type(layer) in (vec.VecNormalize, vec.VecFrameStack):
            wrappers.append(layer)
        elif type(layer) not in _ONLY_WATCHING:
            raise ValueError(
                f"the policy would bypass {type(layer).__name__}. If that changes neither "
                f"observations nor actions, take it off with model.set_env first"
            )
        layer = layer.venv
    return wrappers[::-1]


def _padded(rows: Sequence[np.ndarray], width: int) -> Floats:
    padded = np.zeros((len(rows), width))
    for i, row in enumerate(rows):
        padded[i, : len(row)] = row
    return padded
