import numpy as np
import pytest
import supersuit
import torch
from helpers import mixed_network, run_example
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import lqrnet
from lqrnet.wrappers.sb3 import SB3VecEnv

torch.set_num_threads(1)


def through_supersuit(env, copies):
    single = supersuit.pettingzoo_env_to_vec_env_v1(env)
    return supersuit.concat_vec_envs_v1(single, copies, base_class="stable_baselines3")


def test_the_example_learns(tmp_path):
    assert run_example("sb3_ppo.py", "--steps", 40_960, cwd=tmp_path) < 1.25


def test_seeding():
    vec = SB3VecEnv(lqrnet.make_lqr_network(), copies=3)
    starts = []
    for seed in (0, 0, 1):
        vec.seed(seed)
        starts.append(vec.reset())
    np.testing.assert_array_equal(starts[0], starts[1])
    assert not np.array_equal(starts[0], starts[2])
    assert not np.array_equal(starts[2], vec.reset())


@pytest.mark.parametrize("route", [SB3VecEnv, through_supersuit])
def test_copies_have_their_own_noise_and_bootstrap_at_truncation(route):
    vec = route(lqrnet.make_lqr_network(max_cycles=2, init_std=0), 3)
    vec.reset()
    observations, _, dones, _ = vec.step(np.zeros((12, 1), np.float32))
    assert len(set(observations[:, 0])) == 12
    assert not dones.any()
    observations, _, dones, infos = vec.step(np.zeros((12, 1), np.float32))
    assert dones.all()
    assert not observations[:, 0].any()
    assert all(info["TimeLimit.truncated"] and info["terminal_observation"][0] for info in infos)


def test_a_blow_up_is_not_bootstrapped():
    vec = SB3VecEnv(lqrnet.make_lqr_network(state_limit=2), copies=2)
    vec.seed(0)
    vec.reset()
    _, _, dones, infos = vec.step(np.repeat([[3.0], [0.0]], 4, axis=0))
    assert dones.tolist() == [True] * 4 + [False] * 4
    assert not infos[0]["TimeLimit.truncated"]


def test_mixed_sizes_messages_and_normalisation():
    env = lqrnet.make_lqr_network(mixed_network(), message_size=1, max_cycles=10, action_limit=3)
    vec = SB3VecEnv(env, copies=4)
    scores = []
    for _ in range(2):
        model = PPO("MlpPolicy", VecNormalize(VecMonitor(vec)), n_steps=16, seed=0).learn(400)
        scores.append(lqrnet.evaluate(vec.policy(model), env, episodes=5))
    assert scores[0] == scores[1]
    assert 1 < scores[0].ratio < 5


def test_ppo_learns_through_supersuit():
    vec = through_supersuit(lqrnet.make_lqr_network(max_cycles=10), 8)
    # PPO(seed=...) fails on SuperSuit's vector env, so its parts are seeded one by one.
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002 (SB3 shuffles with the global generator)
    vec.venv.reset(seed=0)
    options = {"n_steps": 80, "batch_size": 512, "gamma": 0.9, "gae_lambda": 0.7}
    model = PPO("MlpPolicy", vec, 1e-3, policy_kwargs={"log_std_init": -1.5}, **options).learn(
        60_000
    )

    def policy(seen):
        return {agent: model.predict(row, deterministic=True)[0] for agent, row in seen.items()}

    assert lqrnet.evaluate(policy, lqrnet.make_lqr_network(), episodes=10).ratio < 1.5
