"""Cost against bits per link, as a function and as a command."""

import csv
import math
import sys

import numpy as np
import pytest
from helpers import ROOT, run, run_json

import lqrnet
from lqrnet import make_lqr_network
from lqrnet.exact.floor import BITS_IGNORED
from lqrnet.experiments import bandwidth, compare
from lqrnet.experiments.bandwidth import Bandwidth
from lqrnet.learners.specs import learner_specs

QUICK = ["--steps", 10, "--seeds", 2, "--episodes", 3]


class Fixed(lqrnet.Agent):
    """Sends 32 bits, whatever the limit."""

    gain = 0.3

    def observe(self, state, first):
        self.x = state

    def send(self, turn):
        return self.x

    def act(self):
        return -self.gain * self.x


class Wild(Fixed):
    gain = -3.0


class Silent(Fixed):
    rounds = 2

    def send(self, turn):
        return None


@pytest.fixture
def no_design(monkeypatch):
    """On `dispatch`, each design takes seconds."""
    monkeypatch.setattr(sys.modules[Bandwidth.__module__], "design_score", lambda *given: None)


def study(learners, bits, scenario="paper"):
    return Bandwidth(learner_specs(learners, {}), make_lqr_network(scenario), bits, 2, 10, 3)


def test_a_row_is_that_of_compare_under_the_limit(tmp_path):
    env = make_lqr_network(link_delay=1, link_loss=0.1)
    rows = bandwidth("st-q", env, [math.inf, 64], 2, 10, episodes=3, out=tmp_path)
    assert [(row["learner"], row["link_bits"]) for row in rows] == [
        (name, limit) for name in ("st-q", "design") for limit in (64, math.inf)
    ]
    narrow = make_lqr_network(link_delay=1, link_loss=0.1, link_bits=64)
    (expected,) = compare("st-q", narrow, 2, 10, episodes=3)
    for key in ("cost_ratio", "floor", "gap", "policy_bits"):
        assert rows[0][key] == expected[key]
    assert rows[0]["policy_bits"] <= 64 < rows[1]["policy_bits"]
    assert rows[3]["gap"] > 0
    assert (tmp_path / "bandwidth.png").exists()


def test_what_does_not_fit_is_a_missing_point_with_one_reason():
    done = study([Fixed, "relay-q"], [2, 8, 16, 32, 64])
    assert [row["policy_bits"] for row in done.rows[:10]] == [None] * 3 + [32, 32] + [None] * 5
    (oversized,) = (note for note in done.notes() if "Fixed at" in note)
    assert "at 2, 8 and 16 bits" in oversized
    assert "it sends 32 bits" in oversized
    assert sum("relay-q cannot learn" in note for note in done.notes()) == 1
    (line,) = (line for line in done.figure().axes[0].lines if line.get_label() == "Fixed")
    assert line.get_xdata().tolist() == [32]


def test_neither_a_blow_up_nor_silence_spoils_the_scale(tmp_path, no_design):
    done = study([Fixed, Wild, Silent], [32], "dispatch")
    fixed, wild, silent, _ = done.rows
    assert "unstable" in wild["trouble"]
    (axes,) = done.figure().axes
    low, high = axes.get_ylim()
    assert low < silent["floor"] < fixed["floor"] < done.idle_ratio < fixed["cost_ratio"] < high
    assert high < 1.5 * fixed["cost_ratio"] < wild["cost_ratio"] / 100
    lines = {line.get_label(): line for line in axes.lines}
    assert lines["floor at 1 hop a step"].get_ydata()[0] == pytest.approx(fixed["floor"])
    assert lines["floor at 2 hops a step"].get_ydata()[0] == pytest.approx(silent["floor"])
    assert lines["Wild"].get_ydata()[0] == high
    assert lines["Silent"].get_xdata()[0] == axes.get_xlim()[0]
    done.save(tmp_path / "figure.pdf")


def test_the_command_prints_a_table_and_writes_a_csv(tmp_path):
    done = run("bandwidth", "--learner", "st-q,dqp", "--bits", "16,32", *QUICK, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (done.stdout + done.stderr).count(BITS_IGNORED) == 1
    assert "bits sent" in done.stdout
    with (tmp_path / "out/bandwidth.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["learner"] for row in rows[::2]] == ["st-q", "dqp", "design"]
    assert "link_bits is 16" in rows[0]["refused"]
    assert [float(row["policy_bits"]) for row in rows[2:4]] == [16, 32]
    assert float(rows[2]["gap"]) == pytest.approx(
        float(rows[2]["cost_ratio"]) / float(rows[2]["floor"])
    )


def test_the_example_agent_fills_its_links(tmp_path, no_design):
    agent = f"{ROOT}/examples/agents/short_sums.py:ShortSums"
    flags = ["--bits", "16,inf", "--steps", 400, "--seeds", 1, "--episodes", 5, "--format", "svg"]
    report = run_json(
        "bandwidth", "--scenario", "dispatch", "--learner", agent, *flags, cwd=tmp_path
    )
    narrow, wide = report["rows"][:2]
    assert (narrow["policy_bits"], wide["policy_bits"], wide["link_bits"]) == (16, 64, None)
    assert np.max([narrow["gap"], wide["gap"]]) < 1.2
    assert report["notes"][-1].startswith("No point for design at 16 and inf bits")
    assert (tmp_path / report["figure"]).suffix == ".svg"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--bits 16,many", "--bits takes whole numbers"),
        ("--bits 0", "--bits takes whole numbers"),
        ("--bits 32 --env link_bits=16", "give its values as --bits"),
        ("--learner relay-q --bits 16,32", "relay-q cannot learn"),
        ("--learner dqp -o nothing=1", "learner option"),
        ("--noise-std 0 --env init_std=0", "no cost to score"),
    ],
)
def test_mistakes_end_the_command_with_a_message(arguments, message, tmp_path):
    done = run("bandwidth", *arguments.split(), *QUICK, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count(message) == 1
