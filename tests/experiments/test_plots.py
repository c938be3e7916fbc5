"""Figures show users' names as they are, and hide no run that went wrong."""

import csv
from xml.etree import ElementTree

import matplotlib
import pytest

from lqrnet.experiments import plots


def texts_of(svg):
    return ["".join(node.itertext()) for node in ElementTree.parse(svg).findall(".//{*}text")]


def curves_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def text_stays_text():
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        yield


def test_names_are_drawn_as_they_are(tmp_path):
    names = {
        "bell\x07\x00": r"bell\x07\x00",
        "half\ud800\uffff": r"half\ud800\uffff",
        "_mine": "_mine",
        r"$\wrong{$ 5\$": r"$\wrong{$ 5\$",
        "α<&-->": "α<&-->",
    }
    figure, ((axes,),) = plots.panels(1, 1)
    for name in names:
        plots.draw_band(axes, [1], [[1.0]], name)
    plots.save_figure(figure, tmp_path / "a.svg")
    assert set(names.values()) <= {text.lstrip("\u200b") for text in texts_of(tmp_path / "a.svg")}
    assert [row["curve"] for row in curves_of(tmp_path / "a.csv")] == list(names.values())
