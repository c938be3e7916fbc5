"""BenchMARL's MADDPG: a policy for each agent, and one critic of the true state and all inputs."""

from benchmarl.algorithms import MaddpgConfig
from benchmarl.experiment import ExperimentConfig
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy
from lqrnet.envs.parallel import base_env
from lqrnet.learners.baselines.benchmarl_training import trained


def benchmarl_maddpg(env: ParallelEnv, steps: int, seed: int) -> Policy:
    config = ExperimentConfig.get_from_yaml()
    noise = 0.06 * float(base_env(env).settings.action_limits.min())
    config.exploration_eps_init = config.exploration_eps_end = noise
    config.gamma, config.lr, config.polyak_tau = 0.8, 4e-3, 0.05
    config.off_policy_n_optimizer_steps = min(max(steps // 1000, 25), 250)  # in each round
    config.off_policy_train_batch_size = 256
    return trained(env, steps, seed, MaddpgConfig.get_from_yaml(), config)
