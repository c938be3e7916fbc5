"""BenchMARL's MAPPO: a policy for each agent, and one critic that sees the true state."""

from benchmarl.algorithms import MappoConfig
from benchmarl.experiment import ExperimentConfig
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy
from lqrnet.learners.baselines.benchmarl_training import trained


def benchmarl_mappo(env: ParallelEnv, steps: int, seed: int) -> Policy:
    algorithm, config = MappoConfig.get_from_yaml(), ExperimentConfig.get_from_yaml()
    algorithm.scale_mapping = "biased_softplus_0.06"  # the first noise, as a share of the limit
    algorithm.lmbda = 0.5
    config.gamma, config.lr, config.on_policy_n_minibatch_iters = 0.8, 3e-3, 8
    return trained(env, steps, seed, algorithm, config)
