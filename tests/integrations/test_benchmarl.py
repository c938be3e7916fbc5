import runpy
import sys
from functools import partial

import psutil
import pytest
import torch
from benchmarl.algorithms import IppoConfig, MappoConfig, QmixConfig
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models.mlp import MlpConfig
from helpers import (
    PER_ENTRY,
    ROOT,
    assert_it_learned,
    mixed_network,
    run_example,
    shuffled_network,
    steerable,
)

import lqrnet
from lqrnet.wrappers.benchmarl import LQRNetworkTask, experiment_policy


@pytest.mark.parametrize("algorithm", ["mappo", "ippo"])
def test_the_example_learns(algorithm, tmp_path):
    assert run_example("benchmarl_mappo.py", "--algorithm", algorithm, cwd=tmp_path) < 1.25


def test_the_example_leaves_no_log_open(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example", "--steps", "2560"])
    monkeypatch.setattr(lqrnet, "evaluate", partial(lqrnet.evaluate, episodes=2))
    folder = runpy.run_path(str(ROOT / "examples" / "benchmarl_mappo.py"))["config"].save_folder
    assert not [file for file in psutil.Process().open_files() if folder in file.path]


def test_one_seed_gives_each_copy_its_own_noise():
    make = LQRNetworkTask(lqrnet.make_lqr_network()).get_env_fun(5, True, 0, "cpu")
    starts = make().reset()["state"]
    assert len(starts.unique()) == 20
    assert torch.equal(starts, make().reset()["state"])


def mixed():
    env = lqrnet.make_lqr_network(steerable(mixed_network()), max_cycles=10, action_limit=1)
    return lqrnet.StateTracking(env)


def shuffled():
    return lqrnet.make_lqr_network(steerable(shuffled_network()), max_cycles=10, **PER_ENTRY)


def discrete():
    return lqrnet.DiscreteActions(shuffled(), levels=3)


class Schedule(Callback):
    """The example's: the policy waits for its critic, and both learning rates end at zero."""

    def on_batch_collected(self, batch):
        config = self.experiment.config
        done = self.experiment.total_frames / config.max_n_frames
        for optimizers in self.experiment.optimizers.values():
            for loss, optimizer in optimizers.items():
                ramp = min((2 * done) ** 3, 1) if loss == "loss_objective" else 1
                optimizer.param_groups[0]["lr"] = config.lr * ramp * (1 - done)


def short_experiment(algorithm, env, folder, seed):
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames, config.evaluation_interval = 40_000, 20_000
    config.gamma, config.lr = 0.5, 0.015
    config.share_policy_params = False  # the agents of a group have unlike parts to play
    config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = 200
    config.on_policy_collected_frames_per_batch, config.on_policy_minibatch_size = 2000, 500
    config.on_policy_n_minibatch_iters = 3
    config.off_policy_collected_frames_per_batch, config.off_policy_n_optimizer_steps = 2000, 15
    config.off_policy_memory_size, config.off_policy_train_batch_size = 40_000, 256
    config.polyak_tau, config.exploration_eps_end = 0.1, 0.5
    config.loggers, config.save_folder = ["csv"], folder
    method = algorithm.get_from_yaml()
    if algorithm is not QmixConfig:
        method.lmbda = 0.5
    actor, critic = (
        MlpConfig(num_cells=[32], layer_class=torch.nn.Linear, activation_class=activation)
        for activation in (torch.nn.Tanh, torch.nn.ReLU)
    )
    return Experiment(LQRNetworkTask(env), method, actor, seed, config, critic, [Schedule()])


@pytest.mark.parametrize(
    ("algorithm", "make_env"),
    [(IppoConfig, mixed), (MappoConfig, mixed), (MappoConfig, shuffled), (QmixConfig, discrete)],
)
def test_unlike_agents_with_benchmarls_own_evaluation(algorithm, make_env, tmp_path):
    env = make_env()
    experiment = short_experiment(algorithm, env, tmp_path, seed=0)
    untrained = lqrnet.evaluate(experiment_policy(experiment), env, episodes=20)
    experiment.run()
    assert experiment.mean_return < 0
    score = lqrnet.evaluate(experiment_policy(experiment), env, episodes=20)
    assert_it_learned(score, untrained, env)
    assert score.local is True
    assert make_env is not mixed or not score.warnings
