"""What a recording says of packets is what the agents found."""

import numpy as np
import pytest
from helpers import chain, damp, lazy

import lqrnet
from lqrnet import make_lqr_network, record
from lqrnet.scoring import recording

ROUGH = {"link_loss": 0.3, "link_burst": 3, "link_jitter": 3, "link_delay": {(1, 2): 2}}
LINKS = {
    "perfect": {},
    "delayed": {"link_delay": 2, "link_loss": 0.3},
    "jitter": {"link_jitter": 3},
    "bursts": {"link_loss": 0.3, "link_burst": 4},
    "one way": {"one_way": chain(3)},
    "schedule": {"comm_schedule": [[(0, 1)], [(1, 2), (2, 3)]]},
    "all": ROUGH | {"one_way": chain(3), "link_bits": 16},
}


def newest_sent(episode, step, turn, link):
    """Return when the newest packet that has landed by `step` was sent, or None."""
    landed = episode.landed[:, turn, link]
    return max(np.flatnonzero((landed >= 0) & (landed <= step)).tolist(), default=None)


@pytest.mark.parametrize("links", LINKS)
def test_observations_hold_the_newest_packet_that_has_landed(links):
    env = make_lqr_network(max_cycles=40, message_size=1, **LINKS[links])
    episode = record(lambda seen: {a: [-0.3 * row[0], row[0] + 1] for a, row in seen.items()}, env)
    assert episode.sent.shape == episode.bits.shape == episode.landed.shape == (41, 1, 6)
    np.testing.assert_array_equal(episode.lost, episode.sent & (episode.landed == -1))
    np.testing.assert_array_equal(episode.bits, episode.sent * LINKS[links].get("link_bits", 64))
    for link, (sender, receiver) in enumerate(episode.links):
        slot = 1 + 3 * list(env.network.graph.neighbors(receiver)).index(sender)
        for t in range(41):
            *content, freshness = episode.observations[t, receiver, slot : slot + 3]
            assert (episode.packets[t][0][link] is not None) == episode.sent[t, 0, link]
            if (sent := newest_sent(episode, t, 0, link)) is None:
                assert freshness == 0
            else:
                assert freshness == pytest.approx(1 / (1 + t - sent))
                np.testing.assert_array_equal(episode.packets[sent][0][link], content)


def test_the_way_back_of_a_one_way_link_carries_nothing():
    episode = record(damp, make_lqr_network(one_way=chain(4), link_delay=3, max_cycles=5))
    forwards = episode.links[:, 0] < episode.links[:, 1]
    assert (episode.sent == forwards).all()
    assert not episode.lost.any()
    np.testing.assert_array_equal(episode.landed[-1, 0], np.where(forwards, 5 + 3, -1))


@pytest.mark.parametrize("links", LINKS)
def test_a_team_receives_what_is_recorded(links):
    received = {}

    class Moody(lqrnet.Agent):
        rounds = 2

        def observe(self, state, first):
            self.t = 0 if first else self.t + 1

        def send(self, turn):
            if (self.t + self.task.number + turn) % 3:
                return lqrnet.Packet([self.t, turn], 7) if turn else lqrnet.Packet([True], 1)
            return None

        def receive(self, turn, packets):
            for j, packet in packets.items():
                received[self.t, turn, j, self.task.number] = packets.ages[j], packet.tolist()

        def act(self):
            return 0.0

    env = make_lqr_network(max_cycles=40, **LINKS[links])
    policy = lqrnet.train(Moody, env, 1).policy
    received.clear()
    episode, expected = record(policy, env), {}
    for t, turn, link in np.ndindex(episode.sent.shape):
        sender, receiver = episode.links[link].tolist()
        if (t + sender + turn) % 3 == 0:
            assert not episode.sent[t, turn, link]
        assert (episode.packets[t][turn][link] is not None) == episode.sent[t, turn, link]
        sent = newest_sent(episode, t, turn, link)
        if sent is not None and episode.landed[sent, turn, link] == t:
            packet = episode.packets[sent][turn][link]
            expected[t, turn, sender, receiver] = t - sent, packet.tolist()
    assert len(received) > 50
    assert received == expected
    np.testing.assert_array_equal(episode.bits, episode.sent * [[1], [14]])


def test_a_receiver_that_changes_a_late_packet_leaves_the_recording_alone():
    class Vandal(lqrnet.Agent):
        def send(self, turn):
            return np.ones(1)

        def receive(self, turn, packets):
            for packet in packets.values():
                packet[:] = 0

        def act(self):
            return 0.0

    env = make_lqr_network(link_delay=1, max_cycles=3)
    assert np.all(record(lqrnet.train(Vandal, env, 1).policy, env).packets)


def test_the_rounds_of_a_view_have_sizes_but_no_content():
    env = lqrnet.Relay(make_lqr_network(max_cycles=3), hops=2)
    episode = record(lazy, env)
    assert episode.sent.all()
    assert episode.packets[1][1][:] == list(episode.packets[1][0]) == [None] * 6
    # A score also counts the env's own exchange, on which nobody behind a relay acts.
    assert episode.bits.sum(axis=1).mean() + 32 == lqrnet.evaluate(lazy, env, 1).bits


def test_a_network_without_links():
    episode = record(lazy, make_lqr_network(lqrnet.Network([[0.5]], [[1.0]]), max_cycles=3))
    assert episode.sent.shape == episode.bits.shape == episode.landed.shape == (4, 1, 0)
    assert len(episode.packets[3][0]) == 0


def test_packets_count_towards_the_limit_of_memory(monkeypatch):
    class Chatty(lqrnet.Agent):
        def send(self, turn):
            return np.zeros(1000)

        def act(self):
            return 0.0

    monkeypatch.setattr(recording, "_MAX_BYTES_OF_PACKETS", 500_000)
    with pytest.raises(ValueError, match="limited to 4,628 steps"):
        record(lambda seen: 1 / 0, make_lqr_network(max_cycles=5000))
    policy = lqrnet.train(Chatty, make_lqr_network(), 1).policy
    with pytest.raises(ValueError, match="limited to 9 steps"):
        record(policy, make_lqr_network())
    assert len(record(policy, make_lqr_network(max_cycles=9)).packets) == 10
