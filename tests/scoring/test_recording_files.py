import dataclasses

import numpy as np
import pytest
from helpers import ROOT

import lqrnet

SAMPLE = ROOT / "tests" / "data" / "recording-v1.npz"


def recorded():
    env = lqrnet.make_lqr_network(max_cycles=4, link_loss=0.3, link_delay=1)
    return lqrnet.record(lambda seen: {k: -0.1 * own[:1] for k, own in seen.items()}, env)


def described(recording):
    return [
        [[None if one is None else (one.dtype, one.tolist()) for one in links] for links in rounds]
        for rounds in recording.packets
    ]


def test_a_recording_comes_back_with_packets_of_any_shape(tmp_path):
    plain = recorded()
    packets = [[list(links) for links in rounds] for rounds in plain.packets]
    packets[1][0][:3] = None, np.array(3, np.int8), np.eye(2, dtype=bool)
    for recording in (plain, dataclasses.replace(plain, packets=packets, diverged=True)):
        recording.save(tmp_path / "episode.npz")
        loaded = lqrnet.Recording.load(tmp_path / "episode.npz")
        for name in vars(recording).keys() - {"packets"}:
            np.testing.assert_array_equal(vars(loaded)[name], vars(recording)[name], strict=True)
        assert described(loaded) == described(recording)


def test_the_first_version_opens():
    assert lqrnet.Recording.load(SAMPLE).states == pytest.approx(recorded().states, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade lqrnet"),
        ({"format": "other"}, "not a recording"),
        ({"states": np.array([{}])}, "pickled"),
        ({"costs": np.zeros(9)}, "costs has the wrong length"),
        ({"places_0": np.full((1, 3), 99)}, "packets are damaged"),
    ],
)
def test_other_files_are_refused(change, message, tmp_path):
    with np.load(SAMPLE) as entries:
        np.savez(tmp_path / "bad.npz", **dict(entries) | change)
    with pytest.raises(ValueError, match=message):
        lqrnet.Recording.load(tmp_path / "bad.npz")
