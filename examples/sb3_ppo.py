"""Train Stable-Baselines3's PPO, shared by all agents, and score it against the optimum."""

import argparse

import torch
from stable_baselines3 import PPO

import lqrnet
from lqrnet.wrappers.sb3 import SB3VecEnv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenario", default="paper")
parser.add_argument("--mixing-rounds", type=int, default=0, help="above 0: use StateTracking")
parser.add_argument("--steps", type=int, default=102_400, help="plant steps")
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
torch.set_num_threads(1)  # the networks are too small to gain from more


def make_env(max_cycles: int | None = None) -> lqrnet.envs.LQRNetworkEnv | lqrnet.StateTracking:
    env = lqrnet.make_lqr_network(args.scenario, max_cycles=max_cycles)
    return lqrnet.StateTracking(env, args.mixing_rounds) if args.mixing_rounds else env


# Short training episodes end before an untrained policy lets an unstable plant blow up.
vec_env = SB3VecEnv(make_env(max_cycles=10), copies=64)
model = PPO(
    "MlpPolicy",
    vec_env,
    n_steps=20,
    batch_size=512,
    n_epochs=5,
    gamma=0.9,
    gae_lambda=0.7,
    learning_rate=lambda remaining: 1e-3 * remaining,
    policy_kwargs={"log_std_init": -1.5},
    seed=args.seed,
)
model.learn(args.steps * vec_env.batch.network.n_agents)  # SB3 counts a step per agent

score = lqrnet.evaluate(vec_env.policy(model), make_env())
low, high = score.interval
print(f"cost over the optimum: {score.ratio:.3f} (95% interval {low:.3f} to {high:.3f})")
