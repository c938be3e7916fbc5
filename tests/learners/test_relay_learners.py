import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain, exact_env, mixed_network, relative_error, slow
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import solve_discrete_lyapunov

import lqrnet
from lqrnet import Network, evaluate, make_lqr_network, train, train_many
from lqrnet.learners import RelayQ

WHOLE = ["relay-q", "certainty-equivalence"]


@pytest.mark.parametrize("name", WHOLE)
def test_the_exact_optimum_within_500_steps(name):
    env = exact_env()
    for result in train_many(name, env, range(5)):
        assert result.status == "converged"
        assert result.steps <= 500
        assert relative_error(result.gain, env.network) < 1e-8


def random_network(seed, agents, kind, cost_spread, block_diagonal):
    rng = np.random.default_rng(seed)
    state_dims = 1 + rng.multinomial(rng.integers(21 - agents), np.full(agents, 1 / agents))
    action_dims = np.minimum(rng.integers(1, 3, agents), state_dims)
    n, m = state_dims.sum(), action_dims.sum()
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m)) * 10 ** rng.uniform(-1, 1)
    if block_diagonal:
        B *= np.repeat(range(agents), state_dims)[:, None] == np.repeat(range(agents), action_dims)
    if kind == "uncontrollable" and n > 1:  # in the stable half only
        half = n // 2
        A[half:, :half] = B[half:] = 0
        A[half:, half:] *= 0.5 / np.abs(np.linalg.eigvals(A[half:, half:])).max()
        A[:half, :half] *= 1.2 / np.abs(np.linalg.eigvals(A[:half, :half])).max()
    else:
        radius = rng.uniform(1, 2) if kind == "unstable" else 1
        A *= radius / np.abs(np.linalg.eigvals(A)).max()
    Q, R = (np.diag(10 ** rng.uniform(-cost_spread, cost_spread, size)) for size in (n, m))
    return Network(A, B, Q, R, state_dims, action_dims, chain(agents))


NETWORKS = st.builds(
    random_network,
    seed=st.integers(0, 2**32),
    agents=st.integers(1, 20),
    kind=st.sampled_from(["unstable", "marginal", "uncontrollable"]),
    cost_spread=st.sampled_from([0, 3]),
    block_diagonal=st.booleans(),
)


def assert_learned_from_a_zero_start(network):
    # Well-posed in float64: the optimal loop amplifies no state 100,000-fold.
    loop = network.A - network.B @ lqrnet.optimal_gain(network)
    assume(np.linalg.norm(solve_discrete_lyapunov(loop.T, np.eye(len(loop))), 2) < 1e10)
    result = train("relay-q", exact_env(network), steps=5000)
    assert relative_error(result.gain, network) < 1e-6


@pytest.mark.slow
@settings(max_examples=60)
@given(NETWORKS)
@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_any_well_posed_network_from_a_zero_start(network):
    assert_learned_from_a_zero_start(network)


@settings(max_examples=6)
@given(NETWORKS)
@example(random_network(1980535459, 1, "unstable", 3, False))  # 20 states on one input
@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_a_few_well_posed_networks_from_a_zero_start(network):
    assert_learned_from_a_zero_start(network)


@pytest.mark.parametrize(
    "options",
    [
        {"link_loss": 0.3},
        {"link_loss": 0.9},
        {"link_delay": 2},
        {"link_delay": 25},
        {"comm_schedule": ONE_LINK_AT_A_TIME},
        {"comm_schedule": [[(2, 3)], *[[]] * 12, [(1, 2)], [(0, 1)]]},
        {"link_loss": 0.3, "link_delay": 2, "comm_schedule": ONE_LINK_AT_A_TIME},
        {"action_limit": 0.05},
        {"max_cycles": 1},
        {"state_limit": 0.8},
        {"reward": "team", "message_size": 2},
        {"init_std": 0},
        {"scenario": "four-area"},
        {"scenario": "building"},
        {"scenario": "platoon", "n_agents": 5},
        {"scenario": Network(8 * np.eye(2) + 1, np.eye(2))},
        {"scenario": Network(1.1 * np.eye(2), 1e5 * np.eye(2), comm=[(0, 1)])},
    ],
    ids=str,
)
def test_bad_links_limits_and_episode_ends_leave_the_samples_exact(options):
    env = exact_env(**options)
    for result in train_many("relay-q", env, range(3), steps=5000):
        assert relative_error(result.gain, env.network) < 1e-6


def test_each_sample_is_a_true_transition_and_comes_once():
    net, seen = mixed_network(), []

    class Auditor(RelayQ):
        def observe(self, transition):
            samples = transition.delivered
            x, u, next_x, cost = np.split(samples.rows, [6, 10, 16], axis=1)
            np.testing.assert_allclose(next_x, x @ net.A.T + u @ net.B.T, atol=1e-12)
            np.testing.assert_allclose(cost[:, 0], (x**2).sum(axis=1) + (u**2).sum(axis=1))
            seen.extend(zip(samples.run, samples.agent, samples.tick, strict=True))
            return super().observe(transition)

    env = exact_env(net, link_loss=0.5, link_delay=1, state_limit=2.5, action_limit=1)
    train_many(Auditor(excitation=1, tolerance=0), env, range(2), steps=300)
    assert len(set(seen)) == len(seen) > 1000


def test_an_unstable_initial_gain_does_no_harm():
    env = exact_env()
    result = train("relay-q", env, initial_gain=10 * env.settings.initial_gain)
    assert relative_error(result.gain, env.network) < 1e-8


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize(
    "options",
    [
        {"link_loss": 1.0},
        {"comm_schedule": [[(0, 1)], [(2, 3)]]},
        {"scenario": Network(np.eye(2), np.eye(2))},
    ],
    ids=str,
)
def test_it_says_when_it_cannot_learn(name, options):
    with pytest.raises(ValueError, match="cannot learn"):
        train(name, exact_env(**options))


@pytest.mark.parametrize("name", [*WHOLE, "neighborhood-q"])
@pytest.mark.parametrize(
    ("options", "steps", "cause"),
    [
        ({}, 5, "complete samples"),
        ({"link_loss": 0.9999}, 300, "complete samples"),
        ({"scenario": Network(np.diag([1.2, 0.5]), [[0], [1]])}, 300, "no gain stabilises"),
        ({"scenario": Network(np.eye(2) / 2, [[0], [1]]), "init_std": 0}, 300, "do not excite"),
    ],
    ids=str,
)
def test_a_run_that_learns_nothing_says_why(name, options, steps, cause):
    result = train(name, exact_env(**options), steps)
    assert result.status == "budget"
    assert "cannot learn" in result.message
    assert cause in result.message


def test_under_noise():
    env = exact_env(noise_std=0.1)
    results = {name: train_many(name, env, range(10), steps=10_000) for name in WHOLE}
    errors = {name: [relative_error(r.gain, env.network) for r in results[name]] for name in WHOLE}
    assert max(errors["relay-q"]) < 0.02
    assert np.median(errors["certainty-equivalence"]) < np.median(errors["relay-q"]) / 2
    assert all(result.status == "budget" for result in results["relay-q"])
    assert all(evaluate(r.policy, env, episodes=500).ratio <= 1.01 for r in results["relay-q"])


@pytest.mark.parametrize("name", ["four-area", "platoon"])
def test_slow_plants_under_noise(name):
    env = make_lqr_network(name)
    assert evaluate(train("relay-q", env).policy, env).ratio < 1.05


@pytest.mark.parametrize("name", ["st-q", "dqg", "dqp", "zeroth-order", *WHOLE])
def test_a_large_network_is_refused_with_the_limit(name):
    with pytest.raises(ValueError, match=r"limited to \d+ states.*neighborhood-q"):
        train(name, make_lqr_network("ring", 10_000))


@pytest.mark.parametrize("agents", [30, slow(300)])
def test_neighborhood_q_on_a_ring_from_a_zero_start(agents):
    env = make_lqr_network("ring", agents)
    result = train("neighborhood-q", env, steps=5000)
    assert result.history[0].gain.count_nonzero() == 0
    assert sparse.issparse(result.gain)
    assert result.gain.nnz == 5 * agents
    assert evaluate(result.policy, env, episodes=20).ratio <= 1.005
    assert lqrnet.stationary_cost(env.network, result.gain) <= 1.005 * lqrnet.optimal_cost(
        env.network
    )


@pytest.mark.parametrize("options", [{}, {"link_loss": 0.3, "link_delay": 1}], ids=str)
def test_neighborhood_q_is_exact_when_patches_cover_the_network(options):
    env = exact_env(mixed_network(), **options)
    assert relative_error(train("neighborhood-q", env).gain, env.network) < 1e-8


def test_neighborhood_q_with_patches_of_different_sizes():
    env = make_lqr_network("lattice", 20, link_loss=0.1)
    result = train("neighborhood-q", env, hops=1, initial_gain=0.4)
    assert evaluate(result.policy, env).ratio < 1.05


def test_neighborhood_q_refusals():
    identity = sparse.eye_array(500)
    star = Network(identity, identity, comm=[(0, i) for i in range(1, 500)])
    with pytest.raises(ValueError, match="agent_0 has 1,000 within 1"):
        train("neighborhood-q", make_lqr_network(star))
    with pytest.raises(ValueError, match="needs reward='local'"):
        train("neighborhood-q", make_lqr_network("ring", reward="team"))


def test_zeroth_order_improves_or_says_that_it_diverged():
    env = make_lqr_network()
    result = train("zeroth-order", env)
    assert evaluate(result.history[0].policy, env).ratio > 1.15
    assert evaluate(result.policy, env).ratio < 1.06
    assert train("zeroth-order", env, 2000, initial_gain=-1.0).status == "diverged"
