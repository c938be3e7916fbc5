"""The check of locality leaves a policy as its real episodes left it."""

import array
import itertools
import queue

import numpy as np
import pytest
from helpers import damp

import lqrnet
from lqrnet.scoring.user_code import snapshot

LARGE = 2**21 + 1  # floats, just above 16 MiB


def scored(note):
    def policy(seen):
        note(float(seen["agent_0"][0]))
        return damp(seen)

    return lqrnet.evaluate(policy, lqrnet.make_lqr_network(max_cycles=10), 6)


@pytest.mark.parametrize(("room", "local"), [(2**27, True), (0, None)])
def test_a_large_array_is_put_back_or_not_replayed_on(monkeypatch, room, local):
    monkeypatch.setattr(snapshot, "_ROOM", room)
    counts = np.zeros(LARGE)
    score = scored(lambda _: np.add.at(counts, -1, 1))
    assert (counts[-1], score.local) == (60, local)
    assert bool(score.warnings) == (local is None)


def test_a_large_array_that_is_only_read_is_no_obstacle(monkeypatch):
    monkeypatch.setattr(snapshot, "_ROOM", 0)
    table = np.zeros(LARGE)
    assert scored(lambda _: table[0]).local is True


def test_other_containers_are_put_back():
    numbers, raw, box = array.array("d"), bytearray(), queue.Queue()
    assert scored(lambda x: (numbers.append(x), raw.append(0), box.put(x))).local is True
    assert len(numbers) == len(raw) == box.qsize() == 60


def test_no_replay_is_written_to_an_open_file(tmp_path):
    with (tmp_path / "log").open("w") as log:
        assert scored(lambda x: print(x, file=log)).local is None
    assert len((tmp_path / "log").read_text().split()) == 60


def test_a_file_that_is_opened_in_play_gets_no_replay(tmp_path):
    logs = []

    def note(x):
        if not logs:
            logs.append((tmp_path / "log").open("a"))
        print(x, file=logs[0])

    score = scored(note)
    logs[0].close()
    assert (score.local, score.stable) == (None, None)
    assert len((tmp_path / "log").read_text().split()) == 60


def test_views_of_one_buffer_take_its_room_once(monkeypatch):
    monkeypatch.setattr(snapshot, "_ROOM", 8 * LARGE)
    counts = np.zeros(LARGE)
    views = [counts[:], counts[::-1]]
    assert scored(lambda _: np.add.at(views[1], 0, 1)).local is True
    assert counts[-1] == 60


@pytest.mark.parametrize(("has_memory", "searches"), [(False, 1), (True, 2)])
def test_a_policy_is_not_searched_anew_for_each_further_run(monkeypatch, has_memory, searches):
    class Policy:
        weights, calls = np.ones(3), 0

        def reset(self): ...

        def __call__(self, seen):
            if has_memory:
                self.calls += 1
            return {agent: np.tanh(u) for agent, u in damp(seen).items()}

    copied, copy = [], snapshot._copied
    monkeypatch.setattr(snapshot, "_copied", lambda array: copied.append(array) or copy(array))
    assert lqrnet.evaluate(Policy(), lqrnet.make_lqr_network(), 4).stable
    assert sum(array is Policy.weights for array in copied) == searches


def test_a_counter_that_play_leaves_alone_is_no_obstacle():
    class Numbered(lqrnet.Agent):
        numbers = itertools.count()

        def start(self, task):
            self.id = next(self.numbers)

        def act(self):
            return 0.0

    env = lqrnet.make_lqr_network("building")
    score = lqrnet.evaluate(lqrnet.train(Numbered, env, 1).policy, env, 4)
    assert (score.local, score.stable, next(Numbered.numbers)) == (True, True, 4)


def test_a_team_that_cannot_be_put_back_plays_only_its_episodes(monkeypatch):
    class Filling(lqrnet.Agent):
        counts = np.zeros(LARGE)

        def act(self):
            self.counts[0] += not self.training
            return 0.0

    env = lqrnet.make_lqr_network(max_cycles=5)
    policy = lqrnet.train(Filling, env, 1).policy
    monkeypatch.setattr(snapshot, "_ROOM", 0)
    Filling.counts[0] = 0
    assert lqrnet.evaluate(policy, env, 4).local is None
    assert Filling.counts[0] == 4 * 4 * 5
