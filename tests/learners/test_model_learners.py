"""team-model and local-model."""

import networkx as nx
import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain, exact_env, mixed_network, relative_error, slow
from scipy import sparse
from scipy.optimize import minimize

import lqrnet
from lqrnet import Network, evaluate, make_lqr_network, train
from lqrnet.learners.fits.stacked_riccati import riccati_gains


def long_run_ratio(policy, env):
    """Return the exact cost over the optimum of a team's law, without loss."""
    net = env.network
    (n, m), law = net.B.shape, policy.laws[net.inputs.owner, range(net.n_inputs)]
    size = law.shape[1]
    loop = np.eye(size, k=-(n + m))
    loop[:n] = net.A @ np.eye(n, size) - net.B @ law
    loop[n : n + m] = -law
    stage = law.T @ (net.R @ law) + np.eye(size, n) @ (net.Q @ np.eye(n, size))
    power, total = loop, stage
    for _ in range(15):
        total, power = total + power.T @ total @ power, power @ power
    return np.trace(total[:n, :n]) / lqrnet.optimal_cost(net, noise_std=1)


def searched_ratio(net, delay):
    """Return the cost over the optimum of the best law that scipy finds for the true plant.

    The law is u = -L [x(t), u(t-1), x(t-1), …], and reads only what has come at one hop a step.
    """
    A, B, Q, R = (sparse.csr_array(M).toarray() for M in (net.A, net.B, net.Q, net.R))
    (n, m), graph = B.shape, nx.Graph(net.comm)
    hops = nx.floyd_warshall_numpy(graph, range(net.n_agents))
    hops = hops[np.ix_(net.inputs.owner, [*net.states.owner, *net.inputs.owner])]
    ages = hops * delay if delay else np.maximum(hops - 1, 0)
    free = np.hstack([ages <= age for age in range(int(ages.max()) + 1)])
    size = free.shape[1]
    state = np.eye(n, size)
    F, G = np.eye(size, k=-(n + m)), np.vstack([B, np.eye(size - n, m)])
    F[:n] = A @ state

    def log_cost(entries, steps):
        law = np.zeros(free.shape)
        law[free] = entries
        loop, stage = F - G @ law, state.T @ Q @ state + law.T @ R @ law
        responses, cost, slope, back = [state.T], 0, np.zeros(free.shape), np.zeros((size, n))
        for _ in range(steps):
            responses.append(loop @ responses[-1])
        for response in reversed(responses):
            cost += np.vdot(response, stage @ response)
            slope += 2 * (R @ law @ response - G.T @ back) @ response.T
            back = stage @ response + loop.T @ back
        return np.log(cost), slope[free] / cost

    entries = np.zeros(free.sum())
    for steps in (5, 10, 20, 40):  # short horizons first, since the plant may be unstable
        entries = minimize(log_cost, entries, steps, "L-BFGS-B", True, tol=1e-6).x
    return np.exp(log_cost(entries, 1000)[0]) / lqrnet.optimal_cost(net)


@pytest.mark.parametrize(
    ("scenario", "delay"), [("distant", 0), ("paper", 1), ("partners", 0), ("dense", 0)]
)
def test_team_model_attains_what_the_links_allow(scenario, delay):
    env = make_lqr_network(scenario, link_delay=delay, max_cycles=500)
    net, policy = env.network, train("team-model", env, 1500, hops=1).policy
    exact = long_run_ratio(policy, env)
    assert exact >= lqrnet.cost_floor(net, link_delay=delay) / lqrnet.optimal_cost(net)
    assert exact == pytest.approx(searched_ratio(net, delay), rel=0.02)
    assert evaluate(policy, env, episodes=20).ratio == pytest.approx(exact, rel=0.05)


def test_team_model_is_the_optimum_where_news_is_fresh():
    env = exact_env(mixed_network())
    result = train("team-model", env)
    assert result.status == "converged"
    assert evaluate(result.policy, env, episodes=5).ratio == pytest.approx(1, abs=1e-6)


def test_agents_with_different_samples_work_together():
    env = make_lqr_network("distant", link_loss=0.3)
    team, predicted = (
        train(name, env, 500, hops=1).policy for name in ("team-model", "certainty-equivalence")
    )
    assert not np.array_equal(team.laws[0], team.laws[3])
    assert evaluate(team, env, 20).ratio < 0.8 * evaluate(predicted, env, 20).ratio


def test_team_model_refuses_what_it_cannot_hold():
    with pytest.raises(ValueError, match="these links need 1,216"):
        train("team-model", make_lqr_network(link_delay=50))
    policy = train("team-model", make_lqr_network(link_delay=1), 100).policy
    with pytest.raises(ValueError, match="news is faster in env than it was in training"):
        evaluate(policy, make_lqr_network())


@pytest.mark.parametrize(
    ("scenario", "agents", "steps", "most"),
    [("distant", 60, 2000, 1.01), slow("ring", 300, 2000, 1.002), ("platoon", 5, 5000, 1.05)],
)
def test_local_model_nears_the_optimum(scenario, agents, steps, most):
    env = make_lqr_network(scenario, agents)
    result = train("local-model", env, steps)
    assert sparse.issparse(result.gain)
    assert "but" not in result.message
    assert evaluate(result.policy, env, episodes=20).ratio <= most


@pytest.mark.parametrize(
    "options",
    [{}, {"link_loss": 0.5, "link_delay": 2}, {"comm_schedule": ONE_LINK_AT_A_TIME[:2]}],
    ids=str,
)
def test_local_model_is_exact_when_patches_cover_the_network(options):
    base, rng = mixed_network(), np.random.default_rng(1)
    Q, R = (root @ root.T for root in (rng.normal(size=(6, 6)), rng.normal(size=(4, 4))))
    net = Network(base.A, base.B, Q, R, base.state_dims, base.action_dims, chain(3))
    result = train("local-model", exact_env(net, **options), hops=1)
    assert relative_error(result.gain, net) < 1e-8


def test_local_model_takes_the_rows_of_its_patch_from_their_owners():
    # An edge's row depends on states outside the patch, so only its owner can fit it exactly.
    env = exact_env("ring", n_agents=9)
    models = train("local-model", env, 200, radius=1).policy.models
    np.testing.assert_allclose(models[4, :, :3], env.network.A.toarray()[3:6, 3:6], atol=1e-9)


def test_learners_on_patches_pay_for_passing_on_their_fits():
    env = make_lqr_network("ring")
    # 40 steps and 5 starts on 20 links: a state, then two rounds of 5 records with their ticks.
    relay_only = 45 * 20 * (1 + 2 * 5 * 4)
    # One post, in two rounds on 20 links: 5 notices, each of a row of [A B], and of Q and R.
    assert train("neighborhood-q", env, 40).traffic - relay_only == 2 * 20 * 5 * 10
    assert train("local-model", env, 40).traffic - relay_only == 2 * 20 * 5 * (10 + 5 + 5)


def test_local_model_says_when_its_patches_are_too_small():
    env = make_lqr_network("partners")
    assert "Raise radius" in train("local-model", env, 500).message
    wide = train("local-model", env, 500, radius=4, hops=4)
    assert "but" not in wide.message
    assert evaluate(wide.policy, env, episodes=20).ratio < 1.05
    stuck = exact_env(Network(np.diag([1.2, 0.5]), [[0], [1]]))
    assert "no gain stabilises" in train("local-model", stuck, 300).message


@pytest.mark.parametrize(
    ("env_options", "options", "message"),
    [
        ({"reward": "team"}, {}, "needs reward='local'"),
        ({}, {"radius": 0}, "radius must be at least 1"),
        ({}, {"radius": None}, "radius must be a whole number"),
        ({}, {"radius": 20}, "Lower radius"),
    ],
)
def test_local_model_refusals(env_options, options, message):
    with pytest.raises(ValueError, match=message):
        train("local-model", make_lqr_network("ring", 50, **env_options), **options)


def test_stacked_riccati_gains_match_the_exact_solver():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(6, 4, 4)), rng.normal(size=(6, 4, 2))
    A[0], B[0] = 2 * np.eye(4), np.eye(4, 2)
    gains = riccati_gains(A, B, np.tile(np.eye(4), (6, 1, 1)), np.tile(np.eye(2), (6, 1, 1)))
    assert np.isnan(gains[0]).all()
    for gain, *plant in zip(gains[1:], A[1:], B[1:], strict=True):
        assert relative_error(gain, Network(*plant, state_dims=[4])) < 1e-9
