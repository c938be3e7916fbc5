"""PettingZoo's and Gymnasium's own tests, on every scenario and view."""

from functools import partial
from types import SimpleNamespace

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ONE_LINK_AT_A_TIME, PER_ENTRY, mixed_network, quick_or_slow, shuffled_network
from pettingzoo import test as conformance
from pettingzoo.utils.conversions import parallel_to_aec
from pypower.api import case9

import lqrnet
from lqrnet.envs import lqr_network_v0
from lqrnet.envs.scenarios import SCENARIOS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice, such as unit action bounds

BAD_LINKS = {"link_delay": 1, "link_loss": 0.3, "comm_schedule": ONE_LINK_AT_A_TIME}


def wrapped(wrapper, **fixed):
    return lambda **options: wrapper(lqrnet.make_lqr_network(**fixed, **options))


MAKERS = {
    **{name: partial(lqr_network_v0.parallel_env, name) for name in SCENARIOS},
    "grid": partial(lqrnet.make_lqr_network, lqrnet.power_grid(case9())),
    "mixed": partial(lqrnet.make_lqr_network, mixed_network(), message_size=2, reward="team"),
    "alone": partial(lqrnet.make_lqr_network, lqrnet.Network(0.5, 1)),
    "bad-links": partial(lqrnet.make_lqr_network, dtype=np.float64, **BAD_LINKS),
    "tracking": wrapped(lqrnet.StateTracking, message_size=1, **BAD_LINKS),
    "global": wrapped(lqrnet.GlobalState),
    "zero-fill": wrapped(lqrnet.ZeroFill, scenario=mixed_network(), message_size=1),
    "relay": wrapped(lqrnet.Relay, **BAD_LINKS),
    "relay-radius": wrapped(partial(lqrnet.Relay, radius=1), scenario=mixed_network()),
}


@pytest.mark.parametrize("name", MAKERS)
def test_pettingzoo(name):
    make = MAKERS[name]

    def make_aec(**options):
        return parallel_to_aec(make(**options))

    conformance.parallel_api_test(make(), num_cycles=200)
    conformance.api_test(make_aec(), num_cycles=50)
    conformance.parallel_seed_test(make)
    conformance.seed_test(make_aec)
    conformance.state_test(make_aec(), make())
    conformance.max_cycles_test(SimpleNamespace(parallel_env=make, env=make_aec))


@pytest.mark.parametrize("name", quick_or_slow(MAKERS, quick=["paper", "grid", "tracking"]))
def test_rendering(name):
    conformance.render_test(lambda **options: parallel_to_aec(MAKERS[name](**options)))


@pytest.mark.parametrize("name", ["network", *SCENARIOS])
def test_registered_ids(name):
    env_id = f"lqrnet/{name}-v0"
    if hasattr(pettingzoo, "make"):
        assert pettingzoo.make("parallel", env_id, max_cycles=7).max_cycles == 7
        assert isinstance(pettingzoo.make("aec", env_id), pettingzoo.AECEnv)
    check_env(gymnasium.make(env_id).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("name", quick_or_slow(["network", *SCENARIOS], quick=["paper"]))
def test_registered_ids_render(name):
    check_env(gymnasium.make(f"lqrnet/{name}-v0").unwrapped)


def test_random_frame_skips_follow_the_seed():
    skipping = pytest.importorskip("pettingzoo.utils.wrappers.frame_skip").FrameSkipParallelV1
    conformance.parallel_seed_test(lambda: skipping(lqrnet.make_lqr_network(), (1, 5)))


def test_module_with_the_customary_names():
    conformance.max_cycles_test(lqr_network_v0)


@pytest.mark.parametrize("reward", ["local", "team"])
@pytest.mark.parametrize("net", [mixed_network(), shuffled_network()], ids=["mixed", "shuffled"])
def test_single_agent_view_has_the_state_and_the_team_cost(net, reward):
    env = gymnasium.make("lqrnet/network-v0", scenario=net, noise_std=0, reward=reward)
    x, u = np.arange(6.0), np.arange(4.0)
    env.reset(seed=0, options={"state": x})
    state, reward, *_ = env.step(u)
    np.testing.assert_allclose(state, net.A @ x + net.B @ u, rtol=1e-6)
    assert reward == pytest.approx(-x @ x - u @ u)


def test_single_agent_view_keeps_limits_per_entry_in_the_users_order():
    net, limits = shuffled_network(), PER_ENTRY["action_limit"]
    env = lqrnet.make_single_agent_env(net, **PER_ENTRY | {"noise_std": 0})
    np.testing.assert_allclose(env.action_space.high, limits)
    np.testing.assert_allclose(env.observation_space.high, PER_ENTRY["state_limit"])
    env.reset(options={"state": np.zeros(6)})
    np.testing.assert_allclose(env.step(np.ones(4))[0], net.B @ limits, rtol=1e-6)
