"""Plants as engineers have them: sampled, in any units and order, with limits per entry."""

import numpy as np
import pytest
from helpers import chain, exact_env, relative_error, shuffled_network

import lqrnet
from lqrnet import Network, evaluate, make_lqr_network, train, train_many
from lqrnet.learners.relayed import archive
from lqrnet.support.arrays import dense

MODEL_BASED = ["certainty-equivalence", "team-model", "local-model"]
RELAYED = ["relay-q", "neighborhood-q", *MODEL_BASED]
WEAK_INPUT = Network([[1.02, 0.1], [0, 1.02]], [[0], [0.01]])
PER_ENTRY = {
    "noise_std": np.array([0, 0.1, 0.2, 0, 0.3, 0.01]),
    "init_std": np.array([1, 2, 0, 1, 1, 0.1]),
    "state_limit": np.array([200, 300, 400, 500, 600, 700]),
    "action_limit": np.array([3, 4, 5, 60]),
}


def pendulums():
    springs = 2 * (np.diag([1.0, 2, 1]) - np.eye(3, k=1) - np.eye(3, k=-1))
    A = np.kron(np.eye(3), [[0, 1], [9.81, 0]]) - np.kron(springs, [[0, 0], [1, 0]])
    return Network.from_continuous(A, np.kron(np.eye(3), [[0], [1]]), dt=0.05, comm=chain(3))


def sampled_plant(seed):
    """Up to 20 states, sampled at 0.01 to 0.1 s, with inputs a thousandfold apart in strength."""
    rng = np.random.default_rng(seed)
    agents = rng.integers(2, 4)
    dims = 1 + rng.multinomial(rng.integers(21 - agents), np.full(agents, 1 / agents))
    n = dims.sum()
    A = rng.normal(size=(n, n)) * 10 ** rng.uniform(0, 0.7) / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() - rng.uniform(-0.2, 1)) * np.eye(n)
    B = rng.normal(size=(n, agents)) * rng.permutation(np.geomspace(0.01, 10, agents))
    sizes = {"state_dims": dims, "action_dims": [1] * agents, "comm": chain(agents)}
    return Network.from_continuous(A, B, 10 ** rng.uniform(-2, -1), **sizes)


def excess(result, network):
    return lqrnet.stationary_cost(network, result.gain) / lqrnet.optimal_cost(network)


def test_relay_q_balances_pendulums_without_options():
    net = pendulums()
    for result in train_many("relay-q", make_lqr_network(net), range(3)):
        assert excess(result, net) < 1.05


@pytest.mark.parametrize("name", ["relay-q", *MODEL_BASED])
def test_a_weak_input_is_probed_harder(name):
    for result in train_many(name, make_lqr_network(WEAK_INPUT), range(3), 5000):
        assert excess(result, WEAK_INPUT) < 1.05


def test_each_run_lengthens_its_own_episodes():
    env = make_lqr_network(WEAK_INPUT)
    alone = train("relay-q", env, 500, seed=1)
    np.testing.assert_allclose(train_many("relay-q", env, [0, 1], 500)[1].gain, alone.gain)

    class Watched(lqrnet.learners.RelayQ):
        def observe(self, transition):
            if transition.truncated[0]:
                ends.append(transition.step)
            return super().observe(transition)

    for options, first, last in (({}, 10, 50), ({"episode_steps": 7}, 7, 7)):
        ends = []
        train(Watched(**options), env, 500)
        assert (ends[0], ends[-1] - ends[-2]) == (first, last)


@pytest.mark.parametrize("seed", range(100, 108))
def test_a_sampled_plant_is_learned_or_the_message_has_a_doubt(seed):
    net = sampled_plant(seed)
    result = train("certainty-equivalence", make_lqr_network(net), 5000)
    slowest = np.abs(np.linalg.eigvals(net.A - net.B @ lqrnet.optimal_gain(net))).max()
    cost, doubted = excess(result, net), "in doubt" in result.message
    assert cost < 1.1 or (doubted and slowest >= 0.98)
    assert doubted or result.message == "used its budget of 5,000 steps"
    assert not doubted or "Raise steps" in result.message
    assert result.stable == np.isfinite(cost) == ("does not stabilise" not in result.message)


@pytest.mark.parametrize("name", MODEL_BASED)
def test_a_plant_too_slow_for_the_budget_is_reported(name):
    net = Network.from_continuous([[0, 1], [0, 0]], [[0], [1]], dt=1e-4)
    message = train(name, make_lqr_network(net), 1000).message
    assert "keeps its start" in message
    assert "raise max_cycles and steps" in message


@pytest.mark.parametrize(
    ("env_options", "options", "remedy"),
    [({}, {"excitation": 1}, "Leave excitation unset"), ({"action_limit": 3}, {}, "action_limit")],
)
def test_weak_probing_gets_the_blame(env_options, options, remedy):
    message = train("relay-q", make_lqr_network(WEAK_INPUT, **env_options), 2000, **options).message
    assert "probing of input 0 is weak" in message
    assert remedy in message
    assert "stabilisable" not in message


@pytest.mark.parametrize("name", RELAYED)
def test_any_order_and_an_agent_without_inputs(name):
    env = exact_env(shuffled_network(), **PER_ENTRY | {"noise_std": 0}, link_loss=0.2)
    assert relative_error(train(name, env, 1000).gain, env.network) < 1e-7


@pytest.mark.parametrize("name", ["neighborhood-q", "local-model"])
def test_a_patch_without_any_input(name):
    A = 0.5 * np.eye(7) + 0.1 * np.eye(7, k=1)
    A[0, 0] = 1.1
    net = Network(A, np.eye(7, 1), state_dims=[1] * 7, action_dims=[1] + [0] * 6, comm=chain(7))
    result = train(name, make_lqr_network(net), 2000)
    assert result.message == "used its budget of 2,000 steps"
    assert excess(result, net) < 1.02


@pytest.mark.parametrize("name", RELAYED)
def test_units_do_not_matter(name):
    net = shuffled_network()
    owners = {"state_owners": net.states.owner, "action_owners": net.inputs.owner}

    def achieved(x, u):
        A, B = net.A * x[:, None] / x, net.B * x[:, None] / u
        rescaled = Network(A, B, np.diag(x**-2), np.diag(u**-2), comm=net.comm, **owners)
        options = {key: v * (u if key == "action_limit" else x) for key, v in PER_ENTRY.items()}
        env = make_lqr_network(rescaled, **options)
        policy = train(name, env, 2000).policy
        return dense(policy.gain) / u[:, None] * x, evaluate(policy, env, episodes=10).ratio

    gain, ratio = achieved(np.ones(6), np.ones(4))
    assert ratio < 1.1
    for powers in np.random.default_rng(0).integers(-1, 2, size=(2, 10)):
        new_gain, new_ratio = achieved(*np.split(1000.0**powers, [6]))
        assert new_ratio == pytest.approx(ratio, rel=0.01)
        assert np.linalg.norm(new_gain - gain) < 0.1 * np.linalg.norm(gain)


@pytest.mark.parametrize("name", RELAYED)
def test_a_hopeless_delay_is_refused_at_the_start(name):
    with pytest.raises(ValueError, match="cannot learn in .* steps: with link_delay=10000"):
        train(name, make_lqr_network(link_delay=10_000))


def test_old_samples_are_folded_without_loss_and_take_no_more_memory(monkeypatch):
    env = make_lqr_network(link_loss=0.6)
    whole = train("certainty-equivalence", env, 2000).gain
    monkeypatch.setattr(archive, "_KEPT_TICKS", 256)
    learner = lqrnet.learners.CertaintyEquivalence()
    np.testing.assert_allclose(train(learner, env, 2000).gain, whole, atol=1e-10)
    assert learner.fitter._archive._rows.shape[1] == 256


@pytest.mark.parametrize(
    ("name", "options"),
    [("st-q", {"step_size": 1e-4}), ("dqp", {"estimator": "rls"}), ("dqg", {"safeguard": True})],
    ids=str,
)
def test_the_papers_learners_do_not_depend_on_the_order(name, options):
    net, start = shuffled_network(), np.array([1, -1, 0.5, 0.2, 1, -0.4])

    def gain(x, u):
        owners = {"state_owners": net.states.owner[x], "action_owners": net.inputs.owner[u]}
        moved = Network(1.5 * net.A[np.ix_(x, x)], net.B[np.ix_(x, u)], comm=net.comm, **owners)
        limits = {
            "state_limit": PER_ENTRY["state_limit"][x],
            "action_limit": PER_ENTRY["action_limit"][u] / 4,
        }
        env = exact_env(moved, max_cycles=20, init_std=0, init_mean=start[x], **limits)
        return train(name, env, 6000, **options).gain

    x, u = net.states.order, net.inputs.order
    shuffled = gain(np.arange(6), np.arange(4))
    assert np.abs(shuffled).max() > 0.1
    np.testing.assert_allclose(shuffled[np.ix_(u, x)], gain(x, u), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "steps", "options"),
    [("zeroth-order", 6000, {}), ("st-q", 20_000, {"safeguard": True})],
)
def test_they_improve_with_noise_and_limits_per_entry(name, steps, options):
    owners = {"state_owners": [0, 1, 2, 0, 1, 2], "action_owners": [2, 0, 2, 0]}
    A = np.diag([0.95, 0.5, 0.95, 0.9, 0.3, 0.9]) + 0.02
    net = Network(A, 0.5 * np.eye(6)[:, [2, 0, 5, 3]], comm=chain(3), **owners)
    env = make_lqr_network(net, max_cycles=20, **PER_ENTRY)
    result = train(name, env, steps, **options)
    assert evaluate(result.policy, env).cost < 0.8 * evaluate(result.history[0].policy, env).cost
