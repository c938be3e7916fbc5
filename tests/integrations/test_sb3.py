import importlib
from functools import partial

import numpy as np
import pytest
import supersuit
import torch
from helpers import (
    PER_ENTRY,
    ROOT,
    assert_it_learned,
    idle,
    mixed_network,
    run_example,
    shuffled_network,
    steerable,
)
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize

import lqrnet
from lqrnet.support import audit
from lqrnet.wrappers.sb3 import SB3VecEnv

torch.set_num_threads(1)


def through_supersuit(env, copies):
    single = supersuit.pettingzoo_env_to_vec_env_v1(env)
    return supersuit.concat_vec_envs_v1(single, copies, base_class="stable_baselines3")


def test_the_example_learns(tmp_path):
    assert run_example("sb3_ppo.py", "--steps", 40_960, cwd=tmp_path) < 1.25


def test_dqn_on_discrete_actions_beats_doing_nothing(tmp_path):
    assert run_example("sb3_dqn.py", "--steps", 10_000, cwd=tmp_path) < 1.5  # against 6.5


@pytest.mark.parametrize(
    ("name", "scenario", "most"), [("ppo", "paper", 1.5), ("ppo_relay", "distant", 10)]
)
def test_entrants_learn_within_their_budget(name, scenario, most, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    entrant, env = (
        getattr(importlib.import_module("sb3_entrants"), name),
        lqrnet.make_lqr_network(scenario),
    )
    with audit.watching(watcher := audit.Audit(env.network.fingerprint)):
        policy = entrant(env, 10_000, 0)
    assert (watcher.steps, watcher.read_plant) == (9920, False)
    wrap = getattr(policy, "wrap", lambda env: env)
    score = lqrnet.evaluate(policy, wrap(lqrnet.make_lqr_network(scenario)), episodes=5)
    assert (score.local, score.warnings) == (True, ())
    assert score.ratio < most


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


def scores_before_and_after(vec, env, seed):
    options = {"n_steps": 20, "batch_size": 320, "n_epochs": 5, "gamma": 0.5, "gae_lambda": 0.7}
    options |= {"policy_kwargs": {"log_std_init": -1.5}, "seed": seed}
    model = PPO("MlpPolicy", VecNormalize(VecMonitor(vec)), 3e-3, **options)
    untrained = lqrnet.evaluate(vec.policy(model), env, episodes=20)
    return untrained, lqrnet.evaluate(vec.policy(model.learn(12_000)), env, episodes=20)


def test_mixed_sizes_messages_and_normalisation():
    net = steerable(mixed_network())
    env = lqrnet.make_lqr_network(net, message_size=1, max_cycles=10, action_limit=3)
    vec = SB3VecEnv(env, copies=16)
    untrained, score = scores_before_and_after(vec, env, seed=0)
    assert scores_before_and_after(vec, env, seed=0) == (untrained, score)
    assert_it_learned(score, untrained, env)
    assert score.local is True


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

    score = lqrnet.evaluate(policy, lqrnet.make_lqr_network(), episodes=10)
    assert score.ratio < 1.5
    assert (score.local, score.warnings) == (True, ())


@pytest.mark.parametrize("levels", [None, 3])
@pytest.mark.parametrize("message_size", [0, 1])
def test_any_order_and_limits_per_entry_run_as_in_the_env(levels, message_size):
    env = lqrnet.make_lqr_network(shuffled_network(), message_size=message_size, **PER_ENTRY)
    env = lqrnet.DiscreteActions(env, levels) if levels else env
    vec = SB3VecEnv(env, copies=1)
    model = PPO("MlpPolicy", vec, n_steps=64, seed=0)
    torch.nn.init.normal_(model.policy.action_net.weight)  # so that the limits bind
    policy, (seen, _) = vec.policy(model), env.reset(seed=3)
    vec.seed(3)
    rows = vec.reset()
    for _ in range(10):
        assert all(map(vec.observation_space.contains, rows))
        rows, rewards, *_ = vec.step(model.predict(rows, deterministic=True)[0])
        seen, expected, *_ = env.step(policy(seen))
        np.testing.assert_allclose(rewards, list(expected.values()), rtol=1e-5)
    assert lqrnet.evaluate(policy, env, episodes=3).local


def test_supersuit_pads_any_order_and_skips_frames():
    options = PER_ENTRY | {"init_std": 0, "message_size": 1}  # it cannot pad an empty action
    env = lqrnet.make_lqr_network(shuffled_network(), **options)
    padded = supersuit.pad_action_space_v0(supersuit.pad_observations_v0(env))
    vec = through_supersuit(padded, 2)
    vec.reset()
    rewards = vec.step(np.ones((6, 3), np.float32))[1]
    np.testing.assert_allclose(rewards, [-(0.2**2 + 0.4**2), 0, -(0.1**2 + 0.3**2)] * 2, rtol=1e-6)

    skipping = supersuit.frame_skip_v0(lqrnet.make_lqr_network(), (1, 4))
    ends = []
    for _ in range(2):
        skipping.reset(seed=0)
        ends.append([skipping.step(idle(skipping))[1] for _ in range(5)])
    assert ends[0] == ends[1]


def test_a_policy_sees_what_the_wrappers_of_its_training_made():
    env = lqrnet.make_lqr_network(max_cycles=4)
    vec = SB3VecEnv(env, copies=1)
    normalized = VecNormalize(VecFrameStack(VecMonitor(vec), 2))
    stacked = VecFrameStack(normalized, 3)
    model = PPO("MlpPolicy", stacked, n_steps=16, seed=0).learn(64)
    normalized.training, policy = False, vec.policy(model)
    for seed in (0, 1):
        vec.seed(seed), policy.reset()
        rows, (seen, _) = stacked.reset(), env.reset(seed=seed)
        while env.agents:
            expected, actions = model.predict(rows, deterministic=True)[0], policy(seen)
            np.testing.assert_allclose(list(actions.values()), expected, atol=1e-7)
            rows, seen = stacked.step(expected)[0], env.step(actions)[0]
    assert lqrnet.evaluate(policy, env, episodes=5).local is True


@pytest.mark.parametrize("agent_ids", [True, False])
@pytest.mark.parametrize("algorithm", [partial(PPO, n_steps=16), DQN], ids=["ppo", "dqn"])
def test_a_model_loaded_without_its_normalizer_is_refused(algorithm, agent_ids, tmp_path):
    env, path = lqrnet.DiscreteActions(lqrnet.make_lqr_network()), tmp_path / "model"
    vec = SB3VecEnv(env, copies=1, agent_ids=agent_ids)
    plain = algorithm("MlpPolicy", vec).learn(64)
    seen, _ = env.reset(seed=0)
    assert len(vec.policy(plain)(seen)) == 4

    model = algorithm("MlpPolicy", VecNormalize(vec)).learn(64)
    model.save(path), model.get_env().save(tmp_path / "normalizer")
    # An off-policy model shows its normalizer only in the ids of its last observations.
    refuses = partial(pytest.raises, ValueError)
    doubts = pytest.warns if algorithm is DQN else refuses
    cases = [(None, refuses if agent_ids else doubts), (vec, doubts), (VecNormalize(vec), refuses)]
    for given, expected in cases:
        with expected(match="VecNormalize"):
            vec.policy(model.load(path, given))
    whole = model.load(path, VecNormalize.load(tmp_path / "normalizer", vec))
    assert vec.policy(whole)(seen) == vec.policy(model)(seen)


def test_wrappers_are_never_bypassed(tmp_path):
    class Doubled(VecEnvWrapper):
        def reset(self):
            return 2 * self.venv.reset()

        def step_wait(self):
            raise AssertionError("never stepped")

    class Coarser(lqrnet.DiscreteActions):
        pass

    env = lqrnet.make_lqr_network()
    vec = SB3VecEnv(env)
    with pytest.raises(ValueError, match="bypass Doubled"):
        vec.policy(PPO("MlpPolicy", Doubled(vec)))
    PPO("MlpPolicy", VecFrameStack(vec, 2)).save(tmp_path / "model")
    with pytest.raises(ValueError, match="VecFrameStack"):
        vec.policy(PPO.load(tmp_path / "model"))
    with pytest.raises(ValueError, match="Coarser would be bypassed"):
        SB3VecEnv(Coarser(env))


def test_a_list_of_options_starts_each_copy():
    vec = SB3VecEnv(lqrnet.make_lqr_network(), copies=2)
    vec.set_options([{"state": [1, 2, 3, 4]}] * 4 + [{"state": 5}] * 4)
    assert vec.reset()[:, 0].tolist() == [1, 2, 3, 4, 5, 5, 5, 5]
    for options in ([{"state": k} for k in range(8)], [{"state": 1}] * 4 + [{}] * 4):
        vec.set_options(options)
        with pytest.raises(ValueError, match="each of the 8 sub-envs"):
            vec.reset()
