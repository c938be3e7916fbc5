"""RLlib's wrapper only. Ray is never started."""

import pytest
import ray
from helpers import mixed_network
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

import lqrnet


@pytest.mark.parametrize("scenario", ["paper", mixed_network()], ids=["paper", "mixed"])
def test_the_wrapper_resets_steps_and_renders(scenario):
    env = ParallelPettingZooEnv(
        lqrnet.make_lqr_network(scenario, max_cycles=3, render_mode="rgb_array")
    )
    observations, _ = env.reset(seed=0)
    ends = []
    for _ in range(3):
        assert env.observation_space.contains(observations)
        observations, rewards, terminated, truncated, _ = env.step(env.action_space.sample())
        assert max(rewards.values()) < 0
        ends.append((terminated["__all__"], truncated["__all__"]))
    assert ends == [(False, False), (False, False), (False, True)]
    assert env.render().shape == (480, 960, 3)
    assert not ray.is_initialized()
