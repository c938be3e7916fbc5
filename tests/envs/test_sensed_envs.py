import numpy as np
import pytest
from helpers import chain, idle, mixed_network, sensed_network
from pettingzoo.test import parallel_api_test

import lqrnet
from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.spec import ViewSpec

VIEWS = {
    "plain": lambda env: env,
    "global": lqrnet.GlobalState,
    "zero-fill": lqrnet.ZeroFill,
    "tracking": lqrnet.StateTracking,
    "cost-consensus": lambda env: ViewWrapper(env, ViewSpec("cost-consensus")),
    "relay": lqrnet.Relay,
    "patches": lambda env: lqrnet.Relay(env, radius=1),
}
NOISES = {"noise_std": [0.5, 0.2], "sensor_std": [0.3, 0, 1], "dtype": np.float64}
LINKS = [{}, {"link_loss": 0.3, "link_delay": 1, "message_size": 1}]


def with_hidden_states(**options):
    """Each agent's second state moves no output, and the middle agent reads nothing."""
    A = np.kron(0.3 * np.ones((3, 3)), [[1, 0], [1, 0.5]])
    net = lqrnet.Network(A, np.kron(np.eye(3), [[1], [1]]), C=np.eye(6)[[0, 4]], comm=chain(3))
    return lqrnet.make_lqr_network(net, sensor_std=0.1, dtype=np.float64, **options)


def observed(env, start):
    seen, earned = [env.reset(3, {"state": start})[0]], []
    for _ in range(8):
        actions = {a: zeros + 0.01 * seen[-1][a].sum() for a, zeros in idle(env).items()}
        observations, rewards, *_ = env.step(actions)
        assert all(env.observation_space(a).contains(row) for a, row in observations.items())
        seen.append(observations)
        earned.append(rewards)
    return np.concatenate([row for rows in seen for row in rows.values()]), earned


@pytest.mark.parametrize("links", LINKS)
@pytest.mark.parametrize("view", VIEWS)
def test_only_the_cost_sees_a_state_that_no_sensor_shows(view, links):
    env = VIEWS[view](with_hidden_states(**links))
    (seen, earned), (again, otherwise) = observed(env, [1, 0] * 3), observed(env, [1, 5] * 3)
    np.testing.assert_array_equal(seen, again)
    assert earned != otherwise
    assert not np.array_equal(seen, observed(env, [2, 0] * 3)[0])


@pytest.mark.parametrize("view", VIEWS)
def test_no_view_shows_a_state_without_its_sensors_noise(view):
    env = VIEWS[view](lqrnet.make_lqr_network(sensor_std=0.1, dtype=np.float64))
    episode = lqrnet.record(lambda seen: idle(env), env)
    assert not np.isin(episode.states, episode.observations).any()
    assert np.isin(episode.readings, episode.observations).all()


def test_a_team_gets_readings_and_nothing_else():
    class Listener(lqrnet.Agent):
        def start(self, task):
            self.heard = []

        def observe(self, state, first):
            self.heard.append(state)

        def act(self):
            return np.zeros(self.task.action_size)

    env = lqrnet.make_lqr_network(sensed_network(), **NOISES)
    result = lqrnet.train(Listener, env, steps=5, seed=4)
    readings = lqrnet.record(result.policy, env, seed=4).readings[:6]
    for agent, own in zip(result.policy.agents, ([1], [], [0, 2]), strict=True):
        assert (agent.task.state_dims, len(agent.task.state_limit)) == ((1, 0, 2), len(own))
        np.testing.assert_array_equal(agent.heard, readings[:, own])
    assert "readings" not in result.message


def test_a_message_can_pass_on_any_reading():
    net = lqrnet.Network(0.5 * np.eye(2), np.eye(2), C=1000 * np.eye(2), comm=chain(2))
    env = lqrnet.make_lqr_network(net, state_limit=50, message_size=1)
    seen, _ = env.reset(options={"state": [40, 0]})
    heard = env.step({agent: [0, row[0]] for agent, row in seen.items()})[0]
    assert heard["agent_1"][2] == 40_000


def test_a_single_agent_gets_all_readings():
    env = lqrnet.make_single_agent_env(sensed_network(), noise_std=0, dtype=np.float64)
    net, x, u = env.network, np.arange(6.0), np.ones(4)
    np.testing.assert_allclose(env.reset(options={"state": x})[0], net.C @ x)
    reading = env.step(u)[0]
    np.testing.assert_allclose(reading, net.C @ (net.A @ x + net.B @ u))
    assert env.observation_space.contains(reading)


@pytest.mark.parametrize("view", VIEWS)
def test_pettingzoos_own_test(view):
    parallel_api_test(VIEWS[view](lqrnet.make_lqr_network(sensed_network(), **NOISES)), 120)


def test_both_noises_have_their_covariances_and_are_independent():
    net = sensed_network()
    batch = lqrnet.make_batch_env(lqrnet.GlobalState(lqrnet.make_lqr_network(net, **NOISES)), 40000)
    first, start = batch.reset(seed=0)[:, 0], batch.state()
    second, moved = batch.step(np.zeros((40000, 3, 2)))[0][:, 0], batch.state()
    drawn = [start, moved - start @ net.A.T, first - start @ net.C.T, second - moved @ net.C.T]
    expected = np.diag([1] * 6 + [0] * 6 + [0.09, 0, 1] * 2)
    expected[6:12, 6:12] = net.G * [0.25, 0.04] @ net.G.T
    np.testing.assert_allclose(np.cov(np.hstack(drawn).T), expected, atol=0.03)


def test_sensors_change_neither_starts_nor_the_plants_noise_nor_losses():
    sensed = lqrnet.Network(**sensed_network().parts() | {"G": None})
    exact, noisy = (
        lqrnet.record(LinearPolicy(0, env.network.outputs, env.network.inputs), env, seed=5)
        for env in (
            lqrnet.make_lqr_network(mixed_network(), link_loss=0.3),
            lqrnet.make_lqr_network(sensed, link_loss=0.3, sensor_std=1),
        )
    )
    np.testing.assert_array_equal(exact.states, noisy.states)
    np.testing.assert_array_equal(exact.lost, noisy.lost)
    np.testing.assert_array_equal(exact.readings, exact.states)


def test_a_copy_of_a_batch_reads_what_a_single_env_reads():
    env = lqrnet.make_lqr_network(sensed_network(), max_cycles=3, **NOISES)
    batch, alone = lqrnet.make_batch_env(env, 70), lqrnet.make_batch_env(env, 1)
    np.testing.assert_array_equal(batch.reset(range(70))[-1], alone.reset([69])[0])
    for _ in range(8):
        together = batch.step(np.ones((70, 3, 2)))[0]
        np.testing.assert_array_equal(together[-1], alone.step(np.ones((1, 3, 2)))[0][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor_std": [1] * 6}, r"sensor_std must be a number, or one per output \(3\)"),
        ({"noise_std": [1] * 6}, r"noise_std must be a number, or one per column of G \(2\)"),
        ({"sensor_std": -1}, "sensor_std must"),
        ({"sensor_std": [0, np.nan, 0]}, r"sensor_std\[1\] must"),
    ],
)
def test_bad_deviations_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lqrnet.make_lqr_network(sensed_network(), **options)
