"""Merging a user's reports with the stored ones."""

import csv
import json

import pytest
from helpers import ROOT, run

from lqrnet.experiments import benchmark, leaderboard
from lqrnet.experiments.board.reading import read_report
from lqrnet.experiments.board.standings import STORED
from lqrnet.experiments.suites.tasks import EPISODES, SEEDS, SUITES


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mine")
    entrants = {"=mine": "team-model", "local-model": "local-model"}
    benchmark(entrants, "field", scenarios=["news"], steps=2000, out=folder)
    return folder / "benchmark.json"


def changed(report, folder, change):
    content = json.loads(report.read_text())
    change(content)
    (path := folder / "changed.json").write_text(json.dumps(content))
    return path


def test_the_stored_reports_are_standard_runs_of_todays_suite():
    reports = list(map(read_report, STORED.glob("*.json")))
    facts = {(r["suite_version"], r["draw"], r["seeds"], r["episodes"]) for r in reports}
    assert facts == {(SUITES["field"].version, 0, SEEDS, EPISODES)}
    assert {report["steps"] for report in reports} == set(SUITES["field"].budgets)


def test_a_report_takes_its_place_and_leaves_the_others_as_they_are(report, tmp_path):
    before, rows = leaderboard(), leaderboard(report.parent, out=tmp_path)
    mine, again = sorted((row for row in rows if not row["stored"]), key=lambda r: r["learner"])
    assert (mine["budget"], mine["steps"]) == (20_000, 2000)
    assert again["learner"] == "local-model (yours)"
    assert mine["gaps"]["news"] == json.loads(report.read_text())["results"][-2]["gap"] < 1.1
    assert mine["penalties"]["hundred"] == {"not run": 1} and mine["rank"] > 1
    assert [r["iqm_gap"] for r in rows if r["stored"]] == [r["iqm_gap"] for r in before]
    table = csv.DictReader((tmp_path / "leaderboard.csv").read_text().splitlines())
    assert "'=mine" in [row["learner"] for row in table]


@pytest.mark.parametrize(("options", "entrants"), [({}, 2), ({"hops": 2}, 4)])
def test_reports_of_other_tasks_join_if_their_options_agree(report, tmp_path, options, entrants):
    same = {"=mine": "team-model", "local-model": "local-model"}
    benchmark(same, "field", scenarios=["unstable"], steps=100, options=options, out=tmp_path)
    assert sum(not row["stored"] for row in leaderboard([report, tmp_path])) == entrants


def test_alone_it_has_the_ranking_of_its_benchmark(report):
    ranking = json.loads(report.read_text())["ranking"]
    ranked = [row for row in leaderboard([report], stored=False) if row["rank"]]
    for key in ("learner", "iqm_gap", "interval"):
        assert [row[key] for row in ranked] == [row[key] for row in ranking]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.update(draw=7), "has draw 7, and the stored reports 0"),
        (lambda r: r.update(episodes=10), "has episodes 10"),
        (lambda r: r.update(steps=2_000_000), "beyond every budget"),
        (lambda r: r.update(version=99), "Upgrade lqrnet"),
        (lambda r: r.update(env_options={"link_loss": 0.1}), "changes link_loss"),
        (lambda r: r["results"][0].update(gap=3.0), "'news' is not a task of the suite"),
        (lambda r: r["results"][-1].update(scenario="mine"), "'mine' is not a task of the suite"),
        (lambda r: r["results"][-1]["runs"].pop(), "local-model lacks a seed on news"),
        (lambda r: r["results"][-1]["runs"][0].update(gap="1"), "runs/0/gap is missing or damaged"),
        (lambda r: r["results"][-1]["runs"][0].update(gap=-1), "runs/0/gap is missing or damaged"),
        (lambda r: r.update(results=[]), "has no results"),
        (lambda r: r.pop("format"), "no benchmark.json"),
    ],
)
def test_a_report_that_cannot_be_ranked_with_the_others_is_refused(
    report, tmp_path, change, message
):
    with pytest.raises(ValueError, match=message):
        leaderboard(changed(report, tmp_path, change))


def test_the_command_marks_your_entrants_and_explains_a_wrong_file(report, tmp_path):
    done = run("leaderboard", report, cwd=tmp_path)
    assert "yours" in done.stdout and (tmp_path / "out/leaderboard/leaderboard.png").exists()
    refused = run("leaderboard", ROOT / "tests/data/benchmark-v2.json", cwd=tmp_path)
    assert refused.returncode == 2 and "--suite field" in refused.stderr
