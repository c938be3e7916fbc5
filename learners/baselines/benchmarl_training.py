"""Running one of BenchMARL's algorithms within a budget, which all its baselines do alike."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from benchmarl.algorithms.common import AlgorithmConfig
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models.mlp import MlpConfig
from pettingzoo import ParallelEnv

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.controllers import Policy
from lqrnet.envs.parallel import base_env
from lqrnet.learners.baselines.own_settings import own_settings
from lqrnet.support.arrays import Floats
from lqrnet.wrappers.benchmarl import LQRNetworkTask, experiment_policy
from lqrnet.wrappers.discrete import DiscreteActions

_ROUNDS, _MOST_COPIES = 40, 256


class Unbiased(torch.nn.Linear):
    """A layer of a policy. At rest there is nothing to do, and it starts out nearly idle."""

    def __init__(self, features: int, outputs: int, device: torch.device, **_: object) -> None:
        super().__init__(features, outputs, bias=False, device=device)

    def reset_parameters(self) -> None:
        torch.nn.init.normal_(self.weight, std=0.3 / self.in_features**0.5)


class Schedule(Callback):
    """Ramps the policy's learning rate up, and then all rates down to zero.

    An untrained critic can throw the policy far off. And at a constant rate, the last updates leave
    a costly offset in the actions.
    """

    def __init__(self, rounds: int, rate: float) -> None:
        super().__init__()
        self._rounds, self._rate = rounds, rate

    def on_batch_collected(self, batch: object) -> None:
        done = self.experiment.n_iters_performed / self._rounds
        for optimizers in self.experiment.optimizers.values():
            for loss, optimizer in optimizers.items():
                ramp = min((4 * done) ** 2, 1) if loss in ("loss_objective", "loss_actor") else 1
                optimizer.param_groups[0]["lr"] = self._rate * ramp * (1 - done)


def trained(
    env: ParallelEnv,
    steps: int,
    seed: int,
    algorithm: AlgorithmConfig,
    config: ExperimentConfig,
    horizon: int = 10,
    levels: int | None = None,
) -> Policy:
    """Fill in what `config` has to do with the budget, and train.

    Args:
        horizon: Episodes end after so many steps, before an untrained policy blows the plant up.
        levels: For discrete actions.
    """
    torch.set_num_threads(1)  # the networks are too small to gain from more
    horizon = min(base_env(env).max_cycles, horizon)
    env = LQRNetworkEnv(own_settings(env, max_cycles=horizon, reward="team"))
    copies = int(np.clip(steps // (_ROUNDS * horizon), 1, _MOST_COPIES))
    if not (rounds := steps // (copies * horizon)):
        raise ValueError(f"BenchMARL needs at least {horizon} steps, for one episode")
    config.max_n_frames = rounds * copies * horizon
    config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = copies
    config.on_policy_collected_frames_per_batch = copies * horizon
    config.off_policy_collected_frames_per_batch = copies * horizon
    config.on_policy_minibatch_size = max(copies * horizon // 5, 1)
    config.exploration_anneal_frames = config.max_n_frames // 2
    config.off_policy_memory_size = config.max_n_frames
    config.share_policy_params = False  # agents are unlike
    config.evaluation = config.create_json = False
    config.loggers = []

    # Near zero, tanh is almost linear: right for a policy, but it cannot fit a quadratic value.
    smooth = MlpConfig(num_cells=[32], layer_class=Unbiased, activation_class=torch.nn.Tanh)
    bent = MlpConfig(
        num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.ReLU
    )
    model, schedule = smooth if algorithm.has_critic() else bent, Schedule(rounds, config.lr)
    with tempfile.TemporaryDirectory() as config.save_folder:
        task = LQRNetworkTask(DiscreteActions(env, levels) if levels else env)
        experiment = Experiment(task, algorithm, model, seed % 2**32, config, bent, [schedule])
        experiment.run()
    policy: Policy = experiment_policy(experiment)
    if levels:
        return _Choosing(policy, levels)
    return policy


@dataclass(frozen=True)
class _Choosing:
    """A policy of discrete choices, which brings the wrapper that it needs."""

    policy: Policy
    levels: int

    def __call__(self, observations: Mapping[str, Floats]) -> Mapping[str, Floats]:
        return self.policy(dict(observations))

    def wrap(self, env: ParallelEnv) -> ParallelEnv:
        return DiscreteActions(env, self.levels)
