import numpy as np
import pytest
from helpers import damp, lazy, shuffled_network

import lqrnet
from lqrnet import make_lqr_network, record
from lqrnet.scoring.recording import record_optimum


def test_a_recording_is_the_episode_of_that_seed():
    env = make_lqr_network(link_loss=0.3, max_cycles=30, action_limit=0.05, dtype=np.float64)
    episode = record(damp, env, seed=2)
    seen, _ = env.reset(seed=2)
    for t in range(30):
        np.testing.assert_array_equal(episode.states[t], env.state())
        np.testing.assert_array_equal(episode.observations[t], list(seen.values()))
        np.testing.assert_allclose(episode.inputs[t], (-0.3 * env.state()).clip(-0.05, 0.05))
        for (sender, receiver), lost in zip(episode.links, episode.lost[t, 0], strict=True):
            slot = list(env.network.graph.neighbors(receiver)).index(sender)
            assert lost == (seen[f"agent_{receiver}"][2 + 2 * slot] < 1)
        seen, rewards, *_ = env.step(damp(seen))
        assert episode.costs[t] == pytest.approx(-sum(rewards.values()))
    assert 0.2 < episode.lost.mean() < 0.4
    assert not episode.diverged


def test_the_optimum_meets_the_same_noise():
    net = shuffled_network()
    env = make_lqr_network(net, message_size=1)
    episodes = record(lqrnet.train("dqp", env, 1).policy, env, 1), record_optimum(env, 1)
    noises = [e.states[1:] - e.states[:-1] @ net.A.T - e.inputs @ net.B.T for e in episodes]
    np.testing.assert_allclose(*noises, atol=1e-12)
    np.testing.assert_allclose(
        episodes[1].inputs, -episodes[1].states[:-1] @ lqrnet.optimal_gain(net).T
    )


def test_losses_are_those_of_the_view():
    episode = record(lazy, lqrnet.Relay(make_lqr_network(link_loss=0.5), hops=1))
    for link, (sender, receiver) in enumerate(episode.links):
        arrived = episode.observations[:, receiver, 8 + sender] > 0
        np.testing.assert_array_equal(episode.lost[:, 0, link], ~arrived)


def test_a_silent_agent_loses_nothing():
    class Shy(lqrnet.Agent):
        def send(self, turn):
            return [1.0] if self.task.number == 0 else None

        def act(self):
            return 0.0

    env = make_lqr_network(link_loss=1)
    episode = record(lqrnet.train(Shy, env, 1).policy, env)
    assert (episode.lost == (episode.links[:, 0] == 0)).all()


def test_a_blow_up_ends_the_recording():
    episode = record(lazy, make_lqr_network("ring"))
    assert episode.diverged
    assert len(episode.states) == len(episode.costs) + 1 < 101


def test_recording_a_team_leaves_its_running_wrapper_alone():
    class Damp(lqrnet.Agent):
        def observe(self, state, first):
            self.x = state

        def act(self):
            return -0.3 * self.x

    env = make_lqr_network()
    policy = lqrnet.train(Damp, env, 1).policy
    seen, _ = policy.wrap(env).reset(seed=5)
    np.testing.assert_allclose(record(policy, env).inputs, record(damp, env).inputs)
    np.testing.assert_allclose(policy(seen)["agent_2"], -0.3 * seen["agent_2"])
