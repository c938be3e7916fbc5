"""TorchRL on our envs. Needs the `torchrl` extra."""

from collections import defaultdict

import numpy as np
import torch
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv
from tensordict import TensorDict
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from lqrnet.envs import BatchEnv
from lqrnet.support.arrays import Floats
from lqrnet.wrappers.discrete import chosen_actions

__all__ = ["TorchRLBatchEnv", "group_map"]


def group_map(env: ParallelEnv | BatchEnv) -> dict[str, list[str]]:
    """Group agents of equal sizes, as TorchRL needs, into "agents" or "agents_0" and so on."""
    by_size = defaultdict(list)
    for agent in env.possible_agents:
        acts = env.action_space(agent)
        size = acts.n if isinstance(acts, Discrete) else acts.shape
        by_size[env.observation_space(agent).shape, size].append(agent)
    groups = list(by_size.values())
    return {
        "agents" if len(groups) == 1 else f"agents_{k}": group for k, group in enumerate(groups)
    }


class TorchRLBatchEnv(EnvBase):
    """A `BatchEnv` as a vectorised TorchRL env, in float32, with the global state under "state".

    With `levels`, the actions are those of `DiscreteActions`. Agents that have nothing to do get
    observations and rewards, but no action.
    """

    def __init__(
        self,
        batch: BatchEnv,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        *,
        levels: int | None = None,
    ) -> None:
        super().__init__(device=device, batch_size=(batch.num_envs,))
        self.batch = batch
        self.group_map = group_map(batch)
        self._next_seed, self._levels = seed, levels
        self._limits: dict[str, Floats] = {}
        numbers = batch.simulator.numbers
        self._rows = {name: [numbers[a] for a in agents] for name, agents in self.group_map.items()}

        copies = batch.num_envs
        observed = {"state": Unbounded((copies, batch.network.n_states))}
        actions, rewards = {}, {}
        for name, agents in self.group_map.items():
            shape = (copies, len(agents))
            features = batch.observation_space(agents[0]).shape
            observed[name] = Composite(observation=Unbounded((*shape, *features)), shape=shape)
            rewards[name] = Composite(reward=Unbounded((*shape, 1)), shape=shape)
            limits = np.array([batch.action_space(agent).high for agent in agents], float)
            if limits.size:
                self._limits[name] = limits
                high = torch.tensor(limits, dtype=torch.float32).expand(*shape, -1).clone()
                if levels:
                    acts = Categorical(levels ** limits.shape[1], shape)
                else:
                    acts = Bounded(-high, high, high.shape)
                actions[name] = Composite(action=acts, shape=shape)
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

    def _reset(self, tensordict: TensorDict | None = None, **kwargs: object) -> TensorDict:
        which = None if tensordict is None else tensordict.get("_reset", None)
        if which is not None and not which.all() and self.batch.simulator.seeded:
            return self._observed(self.batch.restart(which.cpu().numpy().ravel()))
        seed, self._next_seed = self._next_seed, None
        return self._observed(self.batch.reset(seed))

    def _step(self, tensordict: TensorDict) -> TensorDict:
        which = tensordict.get("_step", None)
        if which is not None and not which.all():
            raise ValueError(
                'all copies step together, so a "_step" mask is not supported, and nor is '
                "break_when_all_done: use break_when_any_done=False"
            )
        actions = np.zeros_like(self.batch.simulator.actions)
        for name, limits in self._limits.items():
            chosen = tensordict[name, "action"].detach().cpu().numpy()
            if self._levels:
                chosen = chosen_actions(chosen, limits, self._levels)
            actions[:, self._rows[name], : chosen.shape[-1]] = chosen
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
