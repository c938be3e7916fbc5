"""The benchmark's marks, its ranking and its files."""

import copy
import json
import pickle

import numpy as np
import pytest
from helpers import damp, lazy
from scipy.stats import trim_mean

import lqrnet
from lqrnet import make_lqr_network
from lqrnet.experiments import benchmark, compare, plots, rank
from lqrnet.experiments.comparison import Comparison
from lqrnet.experiments.runs import remarks
from lqrnet.experiments.suites.running import run_suite
from lqrnet.learners.specs import learner_specs
from lqrnet.scoring.aggregates import interquartile_mean, stratified_interval
from lqrnet.scoring.static import best_static_policy


def run_of(entrant, task="paper", suite="default"):
    rows = benchmark({"mine": entrant}, suite, scenarios=[task], steps=100, seeds=1, episodes=5)
    return rows[-1]["runs"][0]


class Wrapping:
    def __init__(self, wrap, policy=damp):
        self.wrap, self.policy = wrap, policy

    def __call__(self, seen):
        return self.policy(seen)


def stepping(env, steps):
    for _ in range(steps):
        env.step(lazy(env.agents or env.reset()[0]))


def honest(env, steps, seed):
    stepping(env, 60)
    fitted = lqrnet.Network(np.eye(4) / 2, np.eye(4))
    lqrnet.optimal_gain(fitted), stepping(make_lqr_network(fitted), 500)
    assert env.network.comm and env.state().any()
    return damp


def in_copies(env, steps, seed):
    stepping(copy.deepcopy(env), 10), stepping(pickle.loads(pickle.dumps(env)), 10)
    stepping(make_lqr_network("paper"), 10)
    lqrnet.train_many("dqp", env, range(10), 97)
    yield 1, damp


def central(env, steps, seed):
    return lambda seen: dict.fromkeys(seen, -0.1 * sum(row[0] for row in seen.values()))


@pytest.mark.parametrize(
    ("entrant", "marks", "samples"),
    [
        (honest, [], 60),
        ("relay-q", [], 100),
        (in_copies, ["overran its budget"], 1000),
        (lambda env, steps, seed: (env.network.B, damp)[1], ["read the plant's matrices"], 100),
        (
            lambda env, steps, seed: (lqrnet.optimal_gain(env.network), damp)[1],
            ["read the plant's matrices"],
            100,
        ),
        (
            lambda *_: Wrapping(lambda env: (env.network.A, env)[1]),
            ["read the plant's matrices"],
            100,
        ),
        (central, ["acted centrally"], 100),
        (lambda *_: Wrapping(lqrnet.GlobalState), ["used a coordinator"], 100),
        ("dqg", ["used a coordinator"], 100),
    ],
)
def test_marks(entrant, marks, samples):
    run = run_of(entrant)
    assert (run["marks"], run["samples"]) == (marks, samples), run["message"]
    assert run["cost_ratio"] > 0


@pytest.mark.parametrize(
    ("other", "changed"),
    [(("building",), "the network"), (("paper",), "link_delay")],
)
def test_a_wrap_that_returns_another_task_fails(other, changed):
    run = run_of(lambda *_: Wrapping(lambda env: make_lqr_network(*other)), "paper-delayed")
    assert (run["status"], run["curve"]) == ("failed", [])
    assert changed in run["message"]


def test_only_a_users_marks_make_a_report_not_standard(monkeypatch):
    for name, small in (("STEPS", 10), ("SEEDS", 1), ("EPISODES", 5)):
        monkeypatch.setattr(f"lqrnet.experiments.suites.running.{name}", small)
    verdicts = [
        run_suite([e], "default", None, 10, 1, 5, {}, {}, None)["standard"]
        for e in ("dqg", central)
    ]
    assert verdicts == [True, False]


def test_entrants_choose_their_messages_within_the_limit():
    def talker(size):
        def entrant(env, steps, seed):
            assert env.action_space("agent_0").shape == (1 + size,)
            return lambda seen: dict.fromkeys(seen, np.zeros(1 + size))

        entrant.env_options = {"message_size": size, "reward": "team"}
        return entrant

    marks = [run_of(talker(size), "dispatch-narrow", "links")["marks"] for size in (2, 3)]
    assert marks == [[], ["too much traffic"]]


@pytest.mark.slow
def test_the_links_suite(tmp_path):
    class Still(lqrnet.Agent):
        def act(self):
            return 0.0

    entrants = ["certainty-equivalence", "st-q", Still]
    tasks = ["dispatch", "dispatch-narrow", "dense"]
    rows = benchmark(
        entrants, "links", scenarios=tasks, steps=500, seeds=2, episodes=5, out=tmp_path
    )
    row = {(r["scenario"], r["learner"]): r for r in rows}
    order = [row["dispatch", name]["cost_ratio"] for name in ("optimum", "floor", "static", "zero")]
    assert order == sorted(order)
    assert row["dispatch", "certainty-equivalence"]["marks"] == []
    assert row["dispatch", "st-q"]["marks"] == ["too many hops"]
    assert (row["dense", "Still"]["team"], row["dense", "st-q"]["team"]) == (True, False)

    report = json.loads((tmp_path / "benchmark.json").read_text())
    assert report["ranking"] == rank(rows)
    assert [r["learner"] for r in rank(rows)] == ["certainty-equivalence", "Still"]
    assert [task["solved"] for task in report["tasks"]][1:] == [False, False]
    assert list(report["remarks"]) == ["dense"]

    nested = json.loads((tmp_path / "benchmark-marl-eval.json").read_text())["lqrnet-links"]
    run = nested["dispatch"]["certainty-equivalence"]["run_2"]
    assert (run["step_10"]["step_count"], len(run["step_10"]["return"])) == (500, 5)
    gap = row["dispatch", "certainty-equivalence"]["runs"][1]["gap"]
    assert run["absolute_metrics"]["inverse_gap"] == [1 / gap]


@pytest.mark.parametrize(
    ("name", "ratio"),
    [
        ("paper", 1.020),
        ("distant", 3.006),
        ("dispatch", 6.052),
        ("partners", 6.308),
        ("dense", 3.275),
    ],
)
def test_the_best_static_gain(name, ratio):
    env = make_lqr_network(name)
    cost = lqrnet.stationary_cost(env.network, best_static_policy(env.settings).gain, "zero-fill")
    assert cost / lqrnet.optimal_cost(env.network) == pytest.approx(ratio, abs=0.002)


def test_aggregates():
    values = np.random.default_rng(0).lognormal(size=(7, 5))
    assert interquartile_mean(values) == pytest.approx(trim_mean(values, 0.25, axis=None))
    low, high = stratified_interval(values)
    assert low < interquartile_mean(values) < high
    assert stratified_interval(np.tile([[1.0], [2], [3], [9]], 3)) == [2.5, 2.5]


def test_compare_returns_rows_and_refusals():
    learners = {"mine": lqrnet.DQP(step_size=0.02), "relay": "relay-q"}
    mine, relay = compare(learners, make_lqr_network(link_loss=1), [3, 4], 5, episodes=5)
    assert [run["seed"] for run in mine["runs"]] == [3, 4]
    assert mine["gap"] == mine["cost_ratio"] / mine["floor"]
    assert "cannot learn" in relay["refused"]


def test_runs_that_diverge_at_once_are_drawn_and_explained():
    comparison = Comparison(
        learner_specs("dqg", {"initial_gain": -2}), make_lqr_network(), 2, 500, 2
    )
    for axes in comparison.figure(comparison.rows(curves=True)).axes:
        assert axes.lines[0].get_label() == "dqg (2 of 2 diverged)"
        assert len(axes.lines[0].get_xdata())


def test_no_two_lines_share_a_colour():
    from matplotlib.colors import to_hex

    labels = [*map(str, range(60)), "st-q", "relay-q"]
    assert len({to_hex(color) for color in plots.colors(labels).values()}) == 62


def test_a_learners_doubts_reach_the_table_and_ordinary_ends_do_not():
    def remarks_on(learner, steps, **options):
        (row,) = compare(learner, make_lqr_network(**options), 1, steps, episodes=2)
        return remarks("mine", row["runs"])

    assert remarks_on("dqp", 1000) == remarks_on("relay-q", 1000, noise_std=0) == []
    (doubt,) = remarks_on("relay-q", 20)
    assert doubt.startswith("mine, seed 0: relay-q cannot learn: an agent holds")
