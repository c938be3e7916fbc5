"""BenchMARL's QMIX: a Q-network for each agent's discrete choices, mixed by the true state."""

from benchmarl.algorithms import QmixConfig
from benchmarl.experiment import ExperimentConfig
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy
from lqrnet.learners.baselines.benchmarl_training import trained


def benchmarl_qmix(env: ParallelEnv, steps: int, seed: int, levels: int = 11) -> Policy:
    algorithm, config = QmixConfig.get_from_yaml(), ExperimentConfig.get_from_yaml()
    algorithm.loss_function = "smooth_l1"  # random choices cost thousands of times the usual
    config.exploration_eps_init, config.exploration_eps_end = 0.5, 0.2
    config.gamma, config.lr, config.polyak_tau = 0.5, 5e-3, 0.05
    config.off_policy_n_optimizer_steps, config.off_policy_train_batch_size = 25, 256
    return trained(env, steps, seed, algorithm, config, horizon=4, levels=levels)
