"""TorchRL on our envs. Needs the `torchrl` extra."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from pettingzoo import ParallelEnv
from tensordict import TensorDict
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from lqrnet.arrays import Floats
from lqrnet.envs import BatchEnv

__all__ = ["TorchRLBatchEnv", "group_map"]


def group_map(env: ParallelEnv | BatchEnv) -> dict[str, list[str]]:
    """Group agents of equal sizes, as TorchRL needs, into "agents" or "agents_0" and so on."""
    by_size = defaultdict(list)
    for agent in env.possible_agents:
        by_size[env.observation_space(agent).shape, env.action_space(agent).shape].append(agent)
    groups = list(by_size.values())
    return {
        "agents" if len(groups) == 1 else f"agents_{k}": group for k, group in enumerate(groups)
    }


class TorchRLBatchEnv(EnvBase):
    """A `BatchEnv` as a vectorised TorchRL env, in float32, with the global state under "state"."""

    def __init__(self, batch: BatchEnv, seed: int | None = None, device: Any = "cpu") -> None:
        super().__init__(device=device, batch_size=(batch.num_envs,))
        self.batch = batch
        self.group_map = group_map(batch)
        self._next_seed = seed
        numbers = batch.simulator.numbers
        self._rows = {name: [numbers[a] for a in agents] for name, agents in self.group_map.items()}

        copies = batch.num_envs
        observed = {"state": Unbounded((copies, batch.network.n_states))}
        actions, rewards = {}, {}
        for name, agents in self.group_map.items():
            shape = (copies, len(agents))
            features = batch.observation_space(agents[0]).shape
            high = torch.tensor(batch.action_space(agents[0]).high, dtype=torch.float32)
            high = high.expand(*shape, -1).clone()
            observed[name] = Composite(observation=Unbounded((*shape, *features)), shape=shape)
            actions[name] = Composite(action=Bounded(-high, high, high.shape), shape=shape)
            rewards[name] = Composite(reward=Unbounded((*shape, 1)), shape=shape)
        flags = {
            key: Categorical(2, (copies, 1), dtype=torch.bool)
            for key in ("done", "terminated", "truncated")
        }
        self.observation_spec = Composite(observed, shape=(copies,))
        self.action_spec = Composite(actions, shape=(copies,))
        self.reward_spec = Composite(rewards, shape=(copies,))
        self.done_spec = Composite(flags, shape=(copies,))

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = seed

    def _reset(self, tensordict: Any = None, **kwargs: Any) -> TensorDict:
        which = None if tensordict is None else tensordict.get("_reset", None)
        if which is not None and not which.all():
            return self._observed(self.batch.restart(which.cpu().numpy().ravel()))
        seed, self._next_seed = self._next_seed, None
        return self._observed(self.batch.reset(seed))

    def _step(self, tensordict: Any) -> TensorDict:
        actions = np.zeros_like(self.batch.simulator.actions)
        for name, rows in self._rows.items():
            chosen = tensordict[name, "action"].detach().cpu().numpy()
            actions[:, rows, : chosen.shape[-1]] = chosen
        observations, rewards, terminated, truncated, _ = self.batch.step(actions, restart=False)
        outcome = self._observed(observations)
        for name, rows in self._rows.items():
            outcome[name, "reward"] = self._tensor(rewards[:, rows, None])
        flags = {"done": terminated | truncated, "terminated": terminated, "truncated": truncated}
        return outcome.update({key: torch.tensor(flag[:, None]) for key, flag in flags.items()})

    def _observed(self, observations: Floats) -> TensorDict:
        content = {"state": self._tensor(self.batch.state())}
        for name, rows in self._rows.items():
            own = self._tensor(observations[:, rows, : self.batch.view.sizes[rows[0]]])
            content[name] = TensorDict({"observation": own}, own.shape[:2])
        return TensorDict(content, self.batch_size, device=self.device)

    def _tensor(self, array: Floats) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32, device=self.device)
