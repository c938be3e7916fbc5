"""The panel of packets, the arrows of one-way links, and the CSV of `watch`."""

import csv

import numpy as np
import pytest
from helpers import chain, damp, idle, lazy
from matplotlib.quiver import Quiver

import lqrnet
from lqrnet import make_lqr_network, record
from lqrnet.envs.rendering.graph_drawing import graph_figure, layout
from lqrnet.experiments.watching import SideBySide
from lqrnet.scoring.recording import record_optimum

ROUGH = {"one_way": chain(3), "link_loss": 0.3, "link_burst": 3, "link_jitter": 2, "max_cycles": 30}


def watched(policy, env):
    episode = record(policy, env)
    return episode, SideBySide(env.unwrapped.settings, "it", episode, record_optimum(env))


def read_panel(figure):
    """Return the links' names, and for each cell the label that the colour bar gives its colour."""
    (axes,) = (axes for axes in figure.axes if "packets" in axes.get_title())
    (image,) = axes.images
    labels = np.array([text.get_text() for text in image.colorbar.ax.get_yticklabels()])
    return [text.get_text() for text in axes.get_yticklabels()], labels[image.get_array()]


@pytest.mark.parametrize("view", [lambda env: env, lambda env: lqrnet.Relay(env, hops=2)])
def test_both_pictures_show_the_fate_of_each_packet(view):
    env = view(make_lqr_network(render_mode="rgb_array", **ROUGH))
    episode, picture = watched(lazy, env)
    env.reset(seed=0)
    while env.agents:
        env.step(idle(env))
    env.render()
    for figure in (picture.figure, env.unwrapped._renderer._figure):
        names, cells = read_panel(figure)
        assert sorted(names) == ["0→1", "1→2", "2→3", "3→2"]
        for name, row in zip(names, cells, strict=True):
            link = episode.links.tolist().index([int(end) for end in name.split("→")])
            assert row.tolist() == [
                "lost" if landed < 0 else ("0 steps", "1 step", "2 steps")[landed - t]
                for t, step in enumerate(episode.landed[:, :, link])
                for landed in step
            ]


def test_long_delays_share_colours_and_silence_has_its_own():
    options = {"link_delay": {(0, 1): 20}, "comm_schedule": [[(0, 1)], []], "max_cycles": 3}
    names, cells = read_panel(watched(damp, make_lqr_network(**options))[1].figure)
    assert cells[names.index("0→1")].tolist() == ["20 steps", "not sent"] * 2
    assert cells[names.index("1→0")].tolist() == ["0–3 steps", "not sent"] * 2


def test_a_team_without_rounds_and_a_network_without_links_can_be_drawn(tmp_path):
    class Mute(lqrnet.Agent):
        rounds = 0

        def act(self):
            return 0.0

    for scenario in ("paper", lqrnet.Network([[0.5]], [[1.0]])):
        env = make_lqr_network(scenario, max_cycles=3, render_mode="rgb_array")
        watched(lqrnet.train(Mute, env, 1).policy, env)[1].save(tmp_path / "mute.png")
        env.reset()
        assert env.render().ndim == 3


def test_the_csv_ends_with_the_traffic(tmp_path):
    episode, picture = watched(damp, make_lqr_network(**ROUGH))
    picture.save(tmp_path / "watch.svg")
    with (tmp_path / "watch.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:5] == ["policy", "step", "cost", "lost_packets", "x0"]
    assert header[-4:] == ["u3", "sent_packets", "sent_bits", "mean_delay"]
    for t, row in enumerate(rows[:30]):
        delays = [landed - t for landed in episode.landed[t, 0] if landed >= 0]
        assert [row[3], *row[-3:-1]] == [str(4 - len(delays)), "4", "128"]
        assert row[-1] == (str(np.mean(delays)) if delays else "")


def test_one_way_links_are_arrows_from_the_sender():
    env = make_lqr_network(one_way=[(2, 1)])

    def arrows(*links):
        drawn = graph_figure(env.network, *links).axes[1].collections
        return [each for each in drawn if isinstance(each, Quiver)]

    assert not arrows()
    (arrow,), places = arrows(env.settings.links), layout(env.network)
    along = places[1] - places[2]
    np.testing.assert_allclose([*arrow.U, *arrow.V], along / np.linalg.norm(along))
