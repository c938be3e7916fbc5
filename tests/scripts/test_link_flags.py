"""The options of the links on the command line, in `inspect` and in sweeps."""

import csv
import json
import math
import re

import pytest
from helpers import run, run_json

import lqrnet
from lqrnet.experiments.sweeps.grid import read_grid
from lqrnet.experiments.sweeps.jobs import failure
from lqrnet.experiments.sweeps.report import Report
from lqrnet.scripts.options import EnvFlags

LINKS = {
    "link_delay": {"0->1": 2, "2->1": 1},
    "link_loss": 0.2,
    "link_jitter": 1,
    "link_burst": 3,
    "one_way": [[0, 1], [2, 3]],
    "link_bits": 640,
}
FLAGS = (
    *("--link-delay", "0,1=2", "--link-delay", "2,1=1", "--link-loss", 0.2, "--link-jitter", 1),
    *("--link-burst", 3, "--one-way", "0,1", "--one-way", "2,3", "--link-bits", 640),
)
AS_ENV = [word for key, value in LINKS.items() for word in ("--env", f"{key}={json.dumps(value)}")]


@pytest.mark.parametrize("flags", [FLAGS, AS_ENV], ids=["flags", "env"])
def test_inspect_shows_the_links_and_their_floor(flags, tmp_path):
    facts = run_json("inspect", "paper", *flags, cwd=tmp_path)
    assert {key: facts[key] for key in LINKS} == LINKS
    assert not facts["news_gets_round"]
    assert "can never reach agent_0" in facts["unheard"]
    network, options = lqrnet.make_lqr_network().network, LINKS | {"link_bits": None}
    floor = lqrnet.cost_floor(network, **options) / lqrnet.optimal_cost(network)
    assert facts["floor"] == pytest.approx(floor)


def test_the_table_has_rows_for_the_options_in_use(tmp_path):
    shown = run("inspect", "paper", *FLAGS, cwd=tmp_path).stdout
    for row in ("link delay +0->1: 2, 2->1: 1", "one-way links +0->1, 2->3", "gets round +no: "):
        assert re.search(row, shown)
    plain = run("inspect", "paper", cwd=tmp_path).stdout
    assert re.search("news gets round +yes", plain)
    assert "jitter" not in plain


def test_the_floor_and_the_design_follow_the_loss(tmp_path):
    sound, lossy = (run_json("inspect", "paper", "--link-loss", p, cwd=tmp_path) for p in (0, 0.5))
    assert sound["design"] < lossy["floor"] < 1.02 * lossy["design"]
    assert (sound["design_is_estimated"], lossy["design_is_estimated"]) == (False, True)


def test_a_result_keeps_the_links_of_its_scenario_file_and_flags(tmp_path):
    network = lqrnet.make_lqr_network().network
    lqrnet.Scenario(network, link_loss=0.2, link_jitter=2).save(tmp_path / "net.toml")
    brief = ("--steps", 100, "--seeds", 1, "--episodes", 2, "--out", "run.npz")
    flags = ("--scenario", "net.toml", "--link-burst", 3, "--link-jitter", 0)
    run_json("train", "certainty-equivalence", *flags, *brief, cwd=tmp_path)
    links = lqrnet.load_result(tmp_path / "run.npz").make_env().settings.links
    assert (links.loss, links.burst, links.jitter) == (0.2, 3, 0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"link_delay": ["1.5"]}, "--link-delay takes a whole number"),
        ({"link_loss": ["0,1=much"]}, "--link-loss takes a number"),
        ({"link_delay": ["0=1"]}, "sender and receiver, as in 0,1"),
        ({"link_delay": ["1", "0,1=2"]}, "not both"),
        ({"link_delay": ["0,1=1", "0, 1=2"]}, "two values"),
        ({"one_way": ["0"]}, "--one-way names a link"),
    ],
)
def test_a_bad_flag_is_refused(flags, message):
    with pytest.raises(ValueError, match=message):
        EnvFlags(**flags).options()


def jobs_of(folder, env):
    head = 'scenarios = ["paper"]\nlearners = ["certainty-equivalence"]\n[env]\n'
    (folder / "grid.toml").write_text(head + env)
    return read_grid(folder / "grid.toml").jobs


MATRIX = [[0, 1, 0, 0], [0] * 4, [0] * 4, [0] * 4]


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ('link_delay = {"0->1" = 2}', [{"0->1": 2}]),
        ('link_loss = [0.1, {"0->1" = 0.2}]', [0.1, {"0->1": 0.2}]),
        (f"link_delay = {MATRIX}", [MATRIX]),
        (f"link_delay = [0, {MATRIX}]", [0, MATRIX]),
        ("one_way = []", [[]]),
        ("one_way = [[0, 1], [1, 2]]", [[[0, 1], [1, 2]]]),
        ('one_way = ["0->1", "1->2"]', [["0->1", "1->2"]]),
        ("one_way = [[], [[0, 1]]]", [[], [[0, 1]]]),
        ('one_way = [["0->1"], ["1->0"]]', [["0->1"], ["1->0"]]),
        ("link_bits = [64, inf]", [64, math.inf]),
    ],
)
def test_a_sweep_tells_single_values_from_axes(line, values, tmp_path):
    jobs = jobs_of(tmp_path, line)
    assert [job.env[line.split()[0]] for job in jobs] == values
    assert len({job.key for job in jobs}) == len(values)


def test_a_sweep_places_a_bad_link(tmp_path):
    with pytest.raises(ValueError, match="line 4: link_delay has the link 0 -> 3, which is not"):
        jobs_of(tmp_path, 'link_delay = {"0->3" = 2}')


def test_the_report_takes_values_that_have_no_place_on_a_scale(tmp_path):
    jobs = jobs_of(tmp_path, 'link_bits = [inf, 64]\nlink_delay = [0, {"0->1" = 2}]')
    point = {"samples": 10, "gap": 1.5}
    record = failure("") | point | {"status": "finished", "curve": [point]}
    report = Report(jobs, {job.key: record for job in jobs})
    figures = dict(report._figures())
    for key, ticks in (("link_bits", ["64", "inf"]), ("link_delay", ["0", "{'0->1': 2}"])):
        (axes,) = figures[key].axes
        assert [tick.get_text() for tick in axes.get_xticklabels()] == ticks
        assert list(axes.lines[0].get_xdata()) == [0, 1]
    report.write(tmp_path, "svg")
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert (rows[1]["link_bits"], json.loads(rows[1]["link_delay"])) == ("inf", {"0->1": 2})
