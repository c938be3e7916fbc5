import warnings

import numpy as np
import pytest
from helpers import PER_ENTRY, exact_env, shuffled_network
from pettingzoo.test import parallel_api_test, parallel_seed_test

import lqrnet
from lqrnet import DiscreteActions, Network
from lqrnet.envs.scenarios import SCENARIOS


def test_levels_are_cubes_of_the_limit():
    env, moved = DiscreteActions(exact_env(Network(0, 1), action_limit=8), levels=5), []
    for choice in range(5):
        env.reset()
        env.step({"agent_0": choice})
        moved.append(env.state()[0])
    assert moved == [-8, -1, 0, 1, 8]


def test_digits_set_an_agents_entries_in_any_order_with_their_own_limits():
    net = shuffled_network()
    env = DiscreteActions(exact_env(net, **PER_ENTRY | {"noise_std": 0}), levels=3)
    assert [space.n for space in env.action_spaces.values()] == [9, 1, 9]
    env.reset(options={"state": np.zeros(6)})
    env.step({"agent_0": 2 + 3 * 0, "agent_1": 0, "agent_2": np.array([1 + 3 * 2])})
    np.testing.assert_allclose(env.state(), net.B @ [0, 0.2, 0.3, -0.4])


@pytest.mark.parametrize(("size", "strength"), [(2, 1), (2, 0.01), (400, 1)])
def test_levels_too_coarse_to_use_bring_advice_that_helps(size, strength):
    net = Network(0.9 * np.eye(size), strength * np.eye(size))
    with pytest.warns(UserWarning, match="besides 0 is 8, .*action_limit") as caught:
        DiscreteActions(lqrnet.make_lqr_network(net))
    limit = float(str(caught[0].message).split("such as ")[1].split(",")[0])
    with warnings.catch_warnings(action="error"):
        DiscreteActions(lqrnet.make_lqr_network(net, action_limit=limit))
        DiscreteActions(lqrnet.make_lqr_network(net, init_std=1000))


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_advice_helps_with_three_levels_too(name):
    with pytest.warns(UserWarning, match="action_limit") as caught:
        DiscreteActions(lqrnet.make_lqr_network(name), 3)
    limit = float(str(caught[0].message).split("such as ")[1].split(",")[0])
    with warnings.catch_warnings(action="error"):
        DiscreteActions(lqrnet.make_lqr_network(name, action_limit=limit), 3)


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.filterwarnings("error")
def test_the_default_levels_suit_every_scenario(name):
    DiscreteActions(lqrnet.make_lqr_network(name))


def test_it_conforms_around_a_view():
    def make():
        return DiscreteActions(lqrnet.Relay(lqrnet.make_lqr_network(message_size=1)))

    parallel_api_test(make(), 50)
    parallel_seed_test(make)


def test_evaluate_runs_through_it():
    env = lqrnet.make_lqr_network(action_limit=1)
    values = np.linspace(-1, 1, 11) ** 3

    def nearest(seen):
        return {agent: np.abs(values + 0.3 * row[0]).argmin() for agent, row in seen.items()}

    def rounded(seen):
        return {agent: values[choice] for agent, choice in nearest(seen).items()}

    score = lqrnet.evaluate(nearest, DiscreteActions(env), episodes=5)
    assert score.ratio == pytest.approx(lqrnet.evaluate(rounded, env, episodes=5).ratio)
    assert score.local


@pytest.mark.parametrize("choice", [-1, 11, 0.5, [1, 2], None, True])
def test_a_bad_choice_names_the_agent(choice):
    env = DiscreteActions(lqrnet.make_lqr_network())
    env.reset()
    with pytest.raises(ValueError, match="agent_2"):
        env.step(dict.fromkeys(env.agents, 5) | {"agent_2": choice})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda env: DiscreteActions(env, 4), "odd"),
        (lambda env: DiscreteActions(env, 2001), "exceed the limit"),
        (lambda env: DiscreteActions(DiscreteActions(env)), "box around zero"),
        (lambda env: lqrnet.make_batch_env(DiscreteActions(env)), "bypassed"),
    ],
)
def test_misuse_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make(lqrnet.make_lqr_network(message_size=1))
