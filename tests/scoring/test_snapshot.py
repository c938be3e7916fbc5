"""The check of locality leaves a policy as its real episodes left it."""

import array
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
