"""A BenchMARL task for any of our envs. Needs the `benchmarl` extra."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from benchmarl.environments.common import TaskClass
from benchmarl.experiment import Experiment
from pettingzoo import ParallelEnv
from tensordict import TensorDict
from torchrl.data import Composite
from torchrl.envs import EnvBase, RewardSum
from torchrl.envs.utils import ExplorationType, set_exploration_type

from lqrnet.envs import BatchEnv
from lqrnet.envs.layers import describe_env
from lqrnet.support.arrays import Floats
from lqrnet.wrappers.discrete import without_levels
from lqrnet.wrappers.torchrl import TorchRLBatchEnv

__all__ = ["LQRNetworkTask", "experiment_policy"]


class LQRNetworkTask(TaskClass):
    """Runs vectorised copies of `env`. `name` labels BenchMARL's folders and logs.

    Under `DiscreteActions` the task is discrete, as QMIX, VDN and IQL need. Agents that have
    nothing to do are left out of the groups.
    """

    def __init__(self, env: ParallelEnv, name: str = "network") -> None:
        env, self._levels = without_levels(env)
        self._settings, self._view = describe_env(env)
        logged = ("max_cycles", "noise_std", "sensor_std", "init_std", "reward", "message_size")
        options = self._settings.options()
        super().__init__(name, {key: options.get(key) for key in logged})

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: torch.device | str
    ) -> Callable[[], TorchRLBatchEnv]:
        # From BenchMARL's one seed, the batch derives a stream for each copy.
        return lambda: TorchRLBatchEnv(
            BatchEnv(self._settings, num_envs, self._view), seed, device, levels=self._levels
        )

    def supports_continuous_actions(self) -> bool:
        return self._levels is None

    def supports_discrete_actions(self) -> bool:
        return self._levels is not None

    def max_steps(self, env: EnvBase) -> int:
        return self._settings.max_cycles

    def has_render(self, env: EnvBase) -> bool:
        return False

    def group_map(self, env: EnvBase) -> dict[str, list[str]]:
        acting = env.full_action_spec.keys()
        return {name: agents for name, agents in env.group_map.items() if name in acting}

    def get_reward_sum_transform(self, env: EnvBase) -> RewardSum:
        return RewardSum(reset_keys=["_reset"] * len(env.group_map))  # idle groups have rewards too

    def observation_spec(self, env: EnvBase) -> Composite:
        spec = env.full_observation_spec_unbatched
        return Composite({name: spec[name].clone() for name in self.group_map(env)})

    def state_spec(self, env: EnvBase) -> Composite:
        return Composite(state=env.full_observation_spec_unbatched["state"].clone())

    def action_spec(self, env: EnvBase) -> Composite:
        return env.full_action_spec_unbatched

    def info_spec(self, env: EnvBase) -> None:
        return None

    def action_mask_spec(self, env: EnvBase) -> None:
        return None

    @staticmethod
    def env_name() -> str:
        return "lqrnet"


def experiment_policy(
    experiment: Experiment,
) -> Callable[[Mapping[str, Floats]], dict[str, Floats]]:
    """Return an experiment's feed-forward policy, made deterministic, for `lqrnet.evaluate`."""
    if experiment.model_config.is_rnn:
        raise ValueError(
            "experiment_policy takes feed-forward models only, and this one is recurrent"
        )
    # `evaluate` examines all that a policy refers to, and the whole experiment is too much.
    actor, groups, device = experiment.policy, experiment.group_map, experiment.config.train_device

    def policy(observations: Mapping[str, Floats]) -> dict[str, Floats]:
        seen = TensorDict({}, [])
        for name, agents in groups.items():
            rows = torch.tensor(np.array([observations[a] for a in agents]), dtype=torch.float32)
            seen[name] = TensorDict({"observation": rows}, [len(agents)])
        with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
            acted = actor(seen.to(device))
        return {
            agent: action
            for name, agents in groups.items()
            for agent, action in zip(agents, acted[name, "action"].cpu().numpy(), strict=True)
        }

    return policy
