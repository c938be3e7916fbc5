"""Stable-Baselines3's PPO. Each agent has its own linear policy, and learns from its reward."""

import torch
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecNormalize

from lqrnet.envs.controllers import Policy
from lqrnet.wrappers.sb3 import SB3VecEnv

SHORT_EPISODE = 10  # ends before an untrained policy lets an unstable plant blow up


class OwnWeights(BaseFeaturesExtractor):
    """Moves an observation to its agent's own block of features, by the id at its end."""

    def __init__(self, space: Box, agents: int) -> None:
        super().__init__(space, agents * (space.shape[0] - agents))
        self.agents = agents

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        seen, ids = observations[:, : -self.agents], observations[:, -self.agents :]
        return (ids[:, :, None] * seen[:, None, :]).flatten(1)


def sb3_ppo(env: ParallelEnv, steps: int, seed: int) -> Policy:
    torch.set_num_threads(1)  # the networks are too small to gain from more
    env.max_cycles = min(env.max_cycles, SHORT_EPISODE)
    agents, copies = len(env.possible_agents), min(32, max(steps // SHORT_EPISODE, 1))
    vec_env = SB3VecEnv(env, copies)
    model = PPO(
        "MlpPolicy",
        VecNormalize(vec_env, norm_obs=False, gamma=0.9),  # costs differ a thousandfold
        n_steps=SHORT_EPISODE,
        batch_size=64 * agents,
        n_epochs=3,
        gamma=0.9,
        gae_lambda=0.7,
        learning_rate=lambda remaining: 3e-3 * remaining,
        policy_kwargs={
            "features_extractor_class": OwnWeights,
            "features_extractor_kwargs": {"agents": agents},
            "net_arch": {"pi": [], "vf": [64, 64]},
            "activation_fn": torch.nn.ReLU,
            "log_std_init": -2,
        },
        seed=seed % 2**32,
    )
    rollout = copies * SHORT_EPISODE  # SB3 would round the budget up to whole rollouts
    model.learn(steps // rollout * rollout * agents)
    return vec_env.policy(model)
