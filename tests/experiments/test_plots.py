"""Figures show users' names as they are, and hide no run that went wrong."""

import csv
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from lqrnet.experiments import benchmark, plots
from lqrnet.learners.specs import LEARNERS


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


def test_a_band_holds_the_true_mean_as_often_as_it_says(tmp_path):
    samples = list(np.random.default_rng(0).lognormal(size=(1500, 3)))
    figure, ((axes,),) = plots.panels(1, 1)
    plots.draw_band(axes, range(1501), [*samples, [2.0]], "mine")
    assert axes.get_ylim()[1] < 10 * np.max(samples)
    plots.save_figure(figure, tmp_path / "a.svg")
    *rows, alone = curves_of(tmp_path / "a.csv")
    assert 0.93 < np.mean([float(row["low"]) < 1 < float(row["high"]) for row in rows]) < 0.97
    assert (alone["low"], alone["high"]) == ("", "")


def test_runs_that_all_failed_are_in_the_legend():
    _, ((axes,),) = plots.panels(1, 1)
    plots.draw_runs(axes, [{"status": "failed", "curve": []}] * 2, "gap", "mine", "C0")
    assert axes.get_legend_handles_labels()[1] == ["mine (2 of 2 failed)"]


def test_the_safeguarded_learners_are_dashed():
    _, ((axes,),) = plots.panels(1, 1)
    for name, color in plots.colors(LEARNERS).items():
        line = plots.draw_line(axes, [1], [1], name, color=color)
        assert (line.get_linestyle() == "--") == name.endswith("-safeguarded")


@pytest.mark.slow
def test_marks_show_in_every_figure_of_a_benchmark(tmp_path):
    entrants = {"_$far$\a": "dqg", "loud": "certainty-equivalence"}
    small = {"scenarios": ["dispatch", "dispatch-narrow"], "steps": 200, "seeds": 1, "episodes": 2}
    benchmark(entrants, "links", **small, out=tmp_path / "b.svg")
    curves, profile = (
        {text.lstrip("\u200b") for text in texts_of(tmp_path / name)}
        for name in ("b.svg", "b-profile.svg")
    )
    assert {r"_$far$\x07 (used a coordinator)", "too much traffic: loud"} <= curves
    assert r"_$far$\x07 is not ranked: used a coordinator" in profile
    assert "loud (1 of 2 with a penalty, too much traffic)" in profile
    rows = curves_of(tmp_path / "b-curves.csv")
    notes = {(row["title"], row["notes"]) for row in rows if row["curve"] == "loud"}
    assert notes == {("dispatch", ""), ("dispatch-narrow", "too much traffic")}
