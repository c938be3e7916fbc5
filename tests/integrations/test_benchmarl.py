import pytest
import torch
from benchmarl.algorithms import IppoConfig, MappoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models.mlp import MlpConfig
from helpers import mixed_network, run_example

import lqrnet
from lqrnet.wrappers.benchmarl import LQRNetworkTask, experiment_policy


@pytest.mark.parametrize("algorithm", ["mappo", "ippo"])
def test_the_example_learns(algorithm, tmp_path):
    assert run_example("benchmarl_mappo.py", "--algorithm", algorithm, cwd=tmp_path) < 1.25


def test_one_seed_gives_each_copy_its_own_noise():
    make = LQRNetworkTask(lqrnet.make_lqr_network()).get_env_fun(5, True, 0, "cpu")
    starts = make().reset()["state"]
    assert len(starts.unique()) == 20
    assert torch.equal(starts, make().reset()["state"])


@pytest.mark.parametrize("algorithm", [IppoConfig, MappoConfig])
def test_mixed_sizes_with_a_view_and_benchmarls_own_evaluation(algorithm, tmp_path):
    env = lqrnet.StateTracking(
        lqrnet.make_lqr_network(mixed_network(), max_cycles=10, action_limit=1)
    )
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames, config.evaluation_interval = 400, 200
    config.on_policy_collected_frames_per_batch, config.on_policy_minibatch_size = 200, 100
    config.on_policy_n_minibatch_iters = 1
    config.loggers, config.save_folder = ["csv"], tmp_path
    task, model = LQRNetworkTask(env), MlpConfig.get_from_yaml()
    experiment = Experiment(task, algorithm.get_from_yaml(), model, 0, config)
    experiment.run()
    assert experiment.mean_return < 0
    assert 1 < lqrnet.evaluate(experiment_policy(experiment), env, episodes=5).ratio < 5
