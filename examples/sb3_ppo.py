"""Train Stable-Baselines3's PPO on all agents at once, and score it against the optimum."""

import argparse
from typing import Any

import torch
from stable_baselines3 import PPO

import lqrnet
from lqrnet.learners.baselines.sb3_ppo import SHORT_EPISODE, sb3_ppo
from lqrnet.wrappers.sb3 import SB3VecEnv

torch.set_num_threads(1)  # the networks are too small to gain from more


def train_shared(env: Any, steps: int, seed: int) -> Any:
    """One network acts for all agents, which suits agents that are alike."""
    env.max_cycles = SHORT_EPISODE
    vec_env = SB3VecEnv(env, copies=64)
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
        seed=seed,
    )
    model.learn(steps * len(env.possible_agents))  # SB3 counts a step per agent
    return vec_env.policy(model)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="paper")
    parser.add_argument("--linear", action="store_true", help="a linear policy per agent")
    view = parser.add_mutually_exclusive_group()
    view.add_argument("--mixing-rounds", type=int, default=0, help="above 0: use StateTracking")
    view.add_argument("--hops", type=int, default=0, help="above 0: use Relay")
    parser.add_argument("--steps", type=int, default=102_400, help="plant steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    def make_env() -> Any:
        env = lqrnet.make_lqr_network(args.scenario)
        if args.mixing_rounds:
            return lqrnet.StateTracking(env, args.mixing_rounds)
        return lqrnet.Relay(env, args.hops) if args.hops else env

    train = sb3_ppo if args.linear else train_shared
    score = lqrnet.evaluate(train(make_env(), args.steps, args.seed), make_env())
    low, high = score.interval
    print(f"cost over the optimum: {score.ratio:.3f} (95% interval {low:.3f} to {high:.3f})")
