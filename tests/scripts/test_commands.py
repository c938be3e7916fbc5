import csv
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, quick_or_slow, run, run_example, run_json, slow
from matplotlib.image import imread
from PIL import Image
from scipy.io import savemat

import lqrnet
from lqrnet.envs.scenarios import SCENARIOS
from lqrnet.experiments.tables import csv_text

TANKS = ROOT / "examples" / "tanks" / "tanks.toml"


def in_a_process(*arguments, cwd, **variables):
    return subprocess.run(
        command(*arguments), cwd=cwd, env=os.environ | variables, capture_output=True
    )


def test_a_process_ends_with_its_status_and_keeps_its_results_apart(tmp_path):
    done = in_a_process("inspect", "paper", "--json", cwd=tmp_path)
    assert (done.returncode, json.loads(done.stdout)["n_states"]) == (0, 4)
    done = in_a_process("train", "stq", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, b"")
    assert done.stderr.startswith(b"error: ")
    assert b"Traceback" not in done.stderr


def test_a_command_warns_in_one_line_and_leaves_this_process_as_it_was(tmp_path):
    def state():
        hooks = sys.excepthook, warnings.formatwarning, warnings.showwarning
        return Path.cwd(), [*sys.argv], [*sys.path], [*warnings.filters], sys.stdout, hooks

    (tmp_path / "p.toml").write_text("A = [[0, 1], [-2, -3]]\nB = [[1, 0], [0, 1]]")
    before = state()
    done = run("inspect", "p.toml", cwd=tmp_path)
    assert state() == before
    assert any(
        line.startswith("warning: ") and "looks continuous" in line
        for line in done.stderr.splitlines()
    )


def test_compare(tmp_path):
    report = run_json("compare", "--seeds", 2, "--steps", 10_000, cwd=tmp_path)
    rows = {row["learner"]: row for row in report["learners"]}
    assert list(rows) == ["st-q", "dqg", "dqp", "relay-q"]
    assert rows["relay-q"]["distance_to_optimal"] < 0.02 < rows["dqg"]["distance_to_optimal"]
    assert 1 < rows["dqg"]["cost_ratio"] < rows["st-q"]["cost_ratio"] < rows["dqp"]["cost_ratio"]
    assert rows["st-q"]["traffic"] == pytest.approx(5, rel=0.02)
    assert imread(tmp_path / report["figure"]).std() > 0


def test_the_printed_comparison_shows_the_papers_learners_safeguarded_too(tmp_path):
    table = run("compare", "--seeds", 1, "--steps", 300, "--episodes", 2, cwd=tmp_path).stdout
    assert all(f"{name}-safeguarded" in table for name in ("st-q", "dqg", "dqp"))


def test_compare_reports_failures_and_goes_on(tmp_path):
    arguments = ("--scenario", TANKS, "--link-loss", 1, "--learner", "dqg,relay-q", "--seeds", 1)
    done = run("compare", *arguments, "-o", "step_size=9", cwd=tmp_path)
    assert done.returncode == 0
    assert all(words in done.stdout for words in ("1 diverged", "lower step_size", "cannot learn"))


def test_train_saves_results(tmp_path):
    arguments = ("--noise-std", 0, "--seeds", 2, "--seed", 4, "-o", "hops=3", "--out", "runs")
    report = run_json("train", "relay-q", *arguments, "--env", "dtype=float64", cwd=tmp_path)
    assert report["distance_to_optimal"] < 1e-10
    result = lqrnet.load_result(tmp_path / report["files"][1])
    assert (result.seed, result.policy.view.rounds) == (5, 3)


def test_train_beyond_the_dense_solutions(tmp_path):
    arguments = (
        "--scenario",
        "ring",
        "--n-agents",
        2500,
        "--steps",
        20,
        "--seeds",
        1,
        "--episodes",
        1,
    )
    report = run_json("train", "neighborhood-q", *arguments, cwd=tmp_path)
    assert (report["samples"], report["gap"], report["runs"][0]["stable"]) == (20, None, False)
    assert report["cost_ratio"] > 100


def test_train_evaluate_and_watch(tmp_path):
    np.savetxt(tmp_path / "K.csv", 0.25 * np.eye(4), delimiter=",")
    flags = ("--link-loss", 0.2, "--env", "max_cycles=4", "-o", "initial_gain=K.csv")
    trained = run_json("train", "dqp", "--steps", 5, *flags, "--out", "run.npz", cwd=tmp_path)
    np.testing.assert_array_equal(lqrnet.load_result(tmp_path / "run.npz").gain, 0.25 * np.eye(4))

    score = run_json("evaluate", "run.npz", cwd=tmp_path)
    assert (score["ratio"], score["gap"], score["stable"]) == (
        trained["cost_ratio"],
        trained["gap"],
        True,
    )
    assert (
        "another network"
        in run("evaluate", "run.npz", "--scenario", "building", cwd=tmp_path).stdout
    )

    watched = run_json("watch", "run.npz", "--out", "run.gif", cwd=tmp_path)
    assert Image.open(tmp_path / "run.gif").n_frames == 4
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert sum(float(row["cost"]) for row in rows[:4]) == pytest.approx(watched["cost"])


def test_a_users_agent_and_a_named_figure_under_a_narrow_encoding(tmp_path):
    (tmp_path / "α.py").write_text((ROOT / "examples/agents/st_q.py").read_text("utf-8"), "utf-8")
    flags = ("--seeds", 1, "--steps", 40, "--episodes", 1, "-o", "evaluation_steps=20")
    arguments = ("compare", "--learner", "α.py:STQAgent,dqp", *flags, "--out", "a/fig.pdf")
    done = in_a_process(*arguments, cwd=tmp_path, PYTHONIOENCODING="cp1252")
    assert done.returncode == 0, done.stderr
    assert rb"\u03b1.py:STQAgent" in done.stdout
    assert (tmp_path / "a/fig.pdf").read_bytes().startswith(b"%PDF")
    assert "α.py:STQAgent" in (tmp_path / "a/fig.csv").read_text("utf-8")


@pytest.mark.slow
def test_reproduce(tmp_path):
    report = run_json("reproduce", "--seeds", 2, "--iterations", 15, cwd=tmp_path)
    assert (tmp_path / "out/reproduce/tracking.csv").stat().st_size
    rows = {row["experiment"]: row for row in report["experiments"]}
    assert rows["DQG"]["distance_to_nash"] < 0.03
    assert rows["N = 50"]["diverged"] == 2
    assert all(imread(tmp_path / name).std() > 0 for name in report["figures"])


def test_reproduce_briefly(tmp_path):
    report = run_json("reproduce", "--seeds", 1, "--iterations", 2, cwd=tmp_path)
    safeguarded = {f"{name}, safeguarded" for name in ("ST-Q", "DQG", "DQP")}
    assert {"DQG", "N = 50", *safeguarded} < {row["experiment"] for row in report["experiments"]}
    assert report["figures"]
    assert all(imread(tmp_path / name).std() > 0 for name in report["figures"])


def test_scenarios(tmp_path):
    assert [entry["name"] for entry in run_json("scenarios", cwd=tmp_path)] == list(SCENARIOS)


def test_benchmark_with_users_entrants(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def damp(env, steps, seed):\n"
        "    print('chatter')\n"
        "    for samples, k in ((10, 0.1), (steps, 0.3)):\n"
        "        yield samples, lambda seen: {a: -k * o[:1] for a, o in seen.items()}\n"
        "def wild(env, steps, seed):\n"
        "    return lambda seen: dict.fromkeys(seen, float('nan'))\n"
        "def broken(env, steps, seed):\n"
        "    return {}['key']\n"
    )
    own = f"{ROOT / 'examples' / 'own_learner.py'}:Greedy"
    entrants = ("relay-q", "mine:damp", "mine:wild", "mine:broken", own)
    small = ("--scenario", "paper", "--steps", 500, "--seeds", 2, "--episodes", 10)
    report = run_json("benchmark", *entrants, *small, "--out", "b", cwd=tmp_path)
    rows = {row["learner"]: row for row in report["results"]}
    order = ("optimum", "relay-q", own, "mine:damp", "zero", "mine:wild")
    ratios = [rows[name]["cost_ratio"] for name in order]
    assert ratios[0] == 1
    assert ratios == sorted(ratios)
    assert [point["samples"] for point in rows["mine:damp"]["runs"][0]["curve"]] == [10, 500]
    assert "KeyError at mine.py:8" in rows["mine:broken"]["runs"][0]["message"]
    assert (report["suite_version"], report["standard"]) == (2, False)
    assert json.loads((tmp_path / "b" / "benchmark.json").read_text()) == report
    assert imread(tmp_path / "b" / "benchmark.png").std() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train stq", "did you mean 'st-q'"),
        ("train -o step_size", "KEY=VALUE"),
        ("train --env dtype=3", "dtype"),
        ("train --scenario ring --n-agents 100", "neighborhood-q"),
        ("compare -o hopz=2", "did you mean 'hops'"),
        ("compare --scenario absent.toml", "absent.toml: No such file"),
        ("compare --seeds 0", "--seeds"),
        ("compare --out taken", "is a file"),
        ("inspect paper --draw graphs.xyz", "xyz"),
        ("benchmark nowhere:main", "cannot load nowhere:main"),
        ("benchmark os:getcwd", "(env, steps, seed)"),
        ("sweep taken", "empty"),
        ("compare --out table.csv", "or a figure"),
        (f"evaluate {ROOT}/tests/data/result-v1-st-q.npz", "give --scenario"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(arguments, message, tmp_path):
    (tmp_path / "taken").touch()
    done = run(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


SCRIPTS = [
    "compare",
    "bandwidth",
    "train",
    "evaluate",
    "watch",
    "reproduce",
    "scenarios",
    "inspect_network",
    "benchmark",
    "sweep",
]


@pytest.mark.parametrize("name", quick_or_slow(SCRIPTS, quick=["train"]))
def test_each_subcommand_runs_as_a_script(name):
    script = [sys.executable, f"scripts/{name}.py", "--help"]
    done = subprocess.run(script, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "json" in done.stdout


def test_text_in_a_csv_stays_text():
    assert csv_text(["a"], [["=1+1", "-x", -1.5, "@y", None]]) == "a\r\n'=1+1,'-x,-1.5,'@y,\r\n"


@pytest.mark.parametrize("name", ["own_learner.py", slow("case39_frequency.py")])
def test_examples_learn(name, tmp_path):
    assert run_example(name, cwd=tmp_path) < 1.1


def test_a_plant_with_sensors_goes_from_its_file_to_a_score(tmp_path):
    plant = {"A": [[0, 1], [-1, -0.5]], "B1": [[0], [2]], "B2": [[0], [1]], "C": [[1, 0]], "D": 0}
    savemat(tmp_path / "p.mat", plant)
    reading = ["--scenario", "p.mat", "--dt", 0.2, "--key", "B=B2", "--key", "G=B1", "--outputs"]
    training = ["dqg", "--steps", 1, "-o", "initial_gain=0.1", "--episodes", 3, "--out", "r.npz"]
    run_json("train", *training, *reading, "--sensor-std", 0.5, cwd=tmp_path)
    network = lqrnet.load_result(tmp_path / "r.npz").network
    assert (network.n_outputs, network.n_noises) == (1, 1)
    scores = [
        run_json("evaluate", "r.npz", "--episodes", 3, *flags, cwd=tmp_path)
        for flags in ([], ["--sensor-std", 0], reading)
    ]
    assert [score["env_options"]["sensor_std"] for score in scores] == [0.5, 0, 0]
    assert scores[0]["ratio"] != scores[1]["ratio"] == scores[2]["ratio"]
    assert "go with a file" in run("evaluate", "r.npz", "--outputs", cwd=tmp_path).stderr


@pytest.mark.parametrize("name", ["compare", "train", "evaluate", "watch", "benchmark", "inspect"])
def test_commands_have_the_flags_for_sensors(name, tmp_path):
    shown = run(name, "--help", cwd=tmp_path).stdout
    assert "--sensor-std" in shown
    assert "--outputs" in shown
