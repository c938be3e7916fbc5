"""The long-run gap, and sparse gains."""

import tracemalloc

import numpy as np
import pytest
from helpers import damp, shuffled_network
from scipy import sparse

import lqrnet
from lqrnet import Network, evaluate, make_lqr_network
from lqrnet.envs import controllers
from lqrnet.learners import LinearPolicy

TANKS = Network([[0.999, 0], [0.002, 0.998]], 0.01 * np.eye(2), comm=[(0, 1)])


def policy_for(net, view, scale=1.0):
    return LinearPolicy(scale * lqrnet.optimal_gain(net), net.states, net.inputs, view)


@pytest.mark.parametrize(("view", "hops"), [("global", np.inf), ("zero-fill", 1), ("tracking", 2)])
@pytest.mark.parametrize("net", [TANKS, shuffled_network()], ids=["slow", "mixed"])
def test_the_long_run_gap_is_the_exact_one(net, view, hops):
    noise = np.arange(net.n_states) / 10
    policy = policy_for(net, view, 0.5)
    cost = lqrnet.stationary_cost(net, policy.gain, view, noise_std=noise)
    found = evaluate(policy, make_lqr_network(net, noise_std=noise), 2).long_run_gap
    assert found == pytest.approx(cost / lqrnet.cost_floor(net, hops, noise_std=noise), rel=1e-5)


def test_a_near_optimal_gain_on_a_slow_plant():
    score = evaluate(policy_for(TANKS, "zero-fill", 1.002), make_lqr_network(TANKS))
    assert score.gap > 1.1
    assert 1 < score.long_run_gap < 1.0001


@pytest.mark.slow
def test_the_long_run_gap_of_a_predicting_policy_is_that_of_long_episodes():
    env = make_lqr_network("partners", link_delay=1)
    policy = lqrnet.train("team-model", env, 300, hops=1).policy
    env.max_cycles = 2000
    score = evaluate(policy, env, 30)
    assert score.interval[0] < score.long_run_gap * score.floor < score.interval[1]


def test_where_there_is_no_finite_long_run_gap():
    policy = policy_for(TANKS, "zero-fill")
    for options in ({"link_loss": 0.1}, {"noise_std": 0}, {"comm_schedule": [[(0, 1)], []]}):
        assert evaluate(policy, make_lqr_network(TANKS, **options), 2).long_run_gap is None
    assert evaluate(damp, make_lqr_network(TANKS), 2).long_run_gap is None
    assert evaluate(policy_for(TANKS, "global", -1), make_lqr_network(TANKS)).long_run_gap == np.inf


def test_stationary_cost_takes_a_noise_per_state():
    net = Network(np.diag([0.9, 0.5]), np.eye(2), comm=[(0, 1)])
    cost = lqrnet.stationary_cost(net, 0, noise_std=[1, 3])
    assert cost == pytest.approx(1 / (1 - 0.81) + 9 / (1 - 0.25))


@pytest.mark.parametrize("view", ["global", "zero-fill", "tracking"])
def test_a_sparse_gain_acts_as_the_dense_one(view, monkeypatch):
    net = shuffled_network()
    env = make_lqr_network(net, link_delay=1, link_loss=0.3, message_size=1)
    arguments = (sparse.csr_array(lqrnet.optimal_gain(net)), net.states, net.inputs, view, 1)
    expected = evaluate(LinearPolicy(*arguments), env, 3)
    monkeypatch.setattr(controllers, "MAX_DENSE_STATES", 0)
    policy = LinearPolicy(*arguments)
    assert sparse.issparse(policy.gain)
    found = evaluate(policy, env, 3)
    assert found.cost == pytest.approx(expected.cost)
    assert (found.floor, found.bits, found.stable) == (expected.floor, expected.bits, True)


@pytest.mark.slow
@pytest.mark.parametrize("view", ["global", "zero-fill"])
def test_a_sparse_gain_takes_little_memory(view):
    env = make_lqr_network("ring", 3000, max_cycles=3)
    evaluate(damp, env, 1)
    tracemalloc.start()
    score = evaluate(LinearPolicy(0.7, env.network.states, env.network.inputs, view), env, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score.stable
    assert peak < 3000**2  # an eighth of one dense matrix
