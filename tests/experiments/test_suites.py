"""The benchmark's marks, its ranking and its files."""

import copy
import csv
import json
import pickle
import sys

import numpy as np
import pytest
from helpers import damp, lazy
from helpers import run as run_command
from scipy.stats import trim_mean

import lqrnet
from lqrnet import make_lqr_network
from lqrnet.experiments import benchmark, compare, plots, rank
from lqrnet.experiments.comparison import Comparison
from lqrnet.experiments.runs import remarks, tally
from lqrnet.experiments.suites.jobs import Runner
from lqrnet.experiments.suites.running import Request, run_suite
from lqrnet.experiments.suites.tasks import SUITES
from lqrnet.learners.specs import learner_specs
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


def without_noise(env, steps, seed):
    stepping(make_lqr_network("paper", noise_std=0), 10)
    return damp


def with_a_model(env, steps, seed):
    """Its policy steps a plant that it made up from its samples."""
    stepping(env, 10)
    model = make_lqr_network(lqrnet.Network(np.eye(2) / 2, np.eye(2)))
    return lambda seen: (stepping(model, 1), damp(seen))[1]


@pytest.mark.parametrize(
    ("entrant", "marks", "samples"),
    [
        (honest, [], 60),
        ("relay-q", [], 100),
        (with_a_model, [], 10),
        (without_noise, ["trained on another task"], 10),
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
    monkeypatch.setitem(SUITES, "default", SUITES["default"]._replace(budgets=(10,)))
    for name, small in (("SEEDS", 1), ("EPISODES", 5)):
        monkeypatch.setattr(f"lqrnet.experiments.suites.running.{name}", small)
    verdicts = [
        run_suite(
            Request([e], "default", None, 10, 1, 5, 0, {}, {}), None, Runner(None, None, print)
        )["standard"]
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


@pytest.mark.parametrize(
    ("size", "dtype", "bits", "marks"),
    [
        (12, np.uint8, 96, []),
        (13, np.uint8, 104, ["too much traffic"]),
        (2, np.float64, 128, ["too much traffic"]),
    ],
)
def test_the_limit_on_traffic_is_in_bits(size, dtype, bits, marks):
    class Talker(lqrnet.Agent):
        def send(self, turn):
            return np.ones(size, dtype)

        def act(self):
            return 0.0

    rows = benchmark(Talker, "links", scenarios=["dispatch-narrow"], steps=2, seeds=1, episodes=1)
    assert (rows[-1]["policy_bits"], rows[-1]["marks"]) == (bits, marks)


def test_a_gap_far_below_one_is_marked_though_locality_is_not_known():
    gain = lqrnet.optimal_gain(make_lqr_network("partners").network)

    def policy(seen):
        inputs = -gain @ [row[0] for row in seen.values()]
        return dict(zip(seen, inputs + 1e-3 * np.random.default_rng().random(8), strict=True))

    small = {"scenarios": ["partners"], "seeds": 1, "episodes": 10}
    rows = benchmark({"mine": lambda *_: policy}, "links", **small)
    assert "below the floor" in rows[-1]["marks"]
    assert (rows[-1]["standard"], rank(rows)) == (False, [])


@pytest.mark.parametrize("yields", [False, True])
def test_a_run_carries_the_verdict_on_its_last_policy(yields):
    """Without input this plant grows, too slowly to blow up in an episode."""
    plant = lqrnet.Network(1.004 * np.eye(2), np.eye(2), comm=[(0, 1)])

    def entrant(env, steps, seed):
        pairs = [(1, damp), (2, lazy)][:: -1 if seed else 1]
        return iter(pairs) if yields else pairs

    rows = benchmark(entrant, scenarios={"slow": plant}, seeds=2, episodes=2)
    assert [(run["stable"], run["episodes_diverged"]) for run in rows[-1]["runs"]] == [
        (False, 0),
        (True, 0),
    ]
    assert rank(rows)[0]["entered"]["slow"]["penalties"] == ["unstable", None]


def test_agents_that_pool_their_rewards_are_marked(tmp_path):
    class Pooling(lqrnet.Agent):
        rewards = []  # noqa: RUF012

        def act(self):
            return 0.01 * np.tanh(sum(self.rewards))

        def learn(self, reward, ended):
            self.rewards.append(0.01 * reward)

    with pytest.warns(UserWarning, match="share `rewards`"):
        assert "agents shared state" in run_of(Pooling)["marks"]
    with pytest.warns(UserWarning, match="share `rewards`"):
        (row,) = compare(Pooling, "paper", 1, 100, episodes=2, out=tmp_path)
    assert (row["marks"], tally(row["runs"])[-21:]) == (
        ["agents shared state"],
        "1 agents shared state",
    )
    assert "agents shared state" in {r["notes"] for r in read_csv(tmp_path / "compare.csv")}


def erratic(env, steps, seed):
    """Seed 1 blows up, and seed 2 raises."""
    gain = {0: 0.3, 1: -3.0, 3: 0.3, 4: 0.3}[seed]
    return lambda seen: {agent: -gain * row[:1] for agent, row in seen.items()}


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_median_hides_no_bad_run_in_the_benchmarks_rows_or_files(tmp_path):
    row = benchmark(erratic, scenarios=["paper"], seeds=5, episodes=2, out=tmp_path)[-1]
    assert row["gap"] < 2
    assert (row["episodes_diverged"], sum(row["troubles"].values())) == (0.25, 2)
    assert read_csv(tmp_path / "benchmark.csv")[-1]["runs"] == "4 finished, 1 failed; 1 unstable"
    notes = read_csv(tmp_path / "benchmark-curves.csv")[-1]["notes"]
    assert notes == "1 of 5 failed; 1 of 5 unstable"


def test_a_median_hides_no_bad_run_in_a_comparison(tmp_path):
    (row,) = compare(erratic, "paper", [0, 1, 3], episodes=2, out=tmp_path)
    assert row["gap"] < 2 < 1000 < row["worst_gap"]
    assert row["troubles"] == {"unstable": 1}
    assert "erratic (1 of 3 unstable)" in {r["curve"] for r in read_csv(tmp_path / "compare.csv")}


def test_a_comparison_marks_a_central_policy(tmp_path):
    (row,) = compare(central, "paper", 1, episodes=2, out=tmp_path)
    assert row["marks"] == ["acted centrally"]
    assert "central (acted centrally)" in {r["curve"] for r in read_csv(tmp_path / "compare.csv")}


@pytest.mark.slow
def test_the_printed_ranking_follows_from_the_printed_gaps(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def shaky(env, steps, seed):\n"
        "    k = {0: 0.1, 2: 0.3}[seed]\n"
        "    return lambda seen: {a: -k * o[:1] for a, o in seen.items()}\n"
    )
    tasks = ("--scenario", "dispatch", "--scenario", "dispatch-narrow")
    arguments = ("mine.py:shaky", "dqg", "--suite", "links", *tasks, "--steps", 50, "--episodes", 5)
    lines = run_command("benchmark", *arguments, "--out", "o", cwd=tmp_path).stdout.splitlines()
    words = [line.split() for line in lines]
    entered = [line[2:] for line in words if line[:1] == ["mine.py:shaky"]]
    assert [(line[1][-1], line[3]) for line in entered] == [("*", "failed")] * 2
    gaps = [float(gap.rstrip("*")) for line in entered for gap in line[:3]]
    (ranked,) = (line for line in words if line[:2] == ["1", "mine.py:shaky"])
    assert float(ranked[2]) == pytest.approx(trim_mean(gaps, 0.25), rel=1e-3)
    assert "dqg is not ranked: used a coordinator." in lines

    stored = [float(row["gap"]) for row in read_csv(tmp_path / "o/benchmark-entered.csv")]
    first, second = read_csv(tmp_path / "o/benchmark-ranking.csv")
    assert float(first["iqm_gap"]) == pytest.approx(trim_mean(stored, 0.25))
    assert (float(first["worst_gap"]), second["not_ranked"]) == (max(stored), "used a coordinator")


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
    dense = lqrnet.make_lqr_network("dense")
    designed = lqrnet.evaluate(lqrnet.design(dense).policy, dense, 5).ratio
    assert row["dense", "floor"]["design_ratio"] == row["dense", "zero"]["design_ratio"] == designed
    narrow = lqrnet.make_lqr_network("dispatch", link_bits=96)
    within_bits = lqrnet.evaluate(lqrnet.design(narrow).policy, narrow, 5).ratio
    assert row["dispatch-narrow", "floor"]["design_ratio"] == within_bits
    assert row["dispatch", "certainty-equivalence"]["marks"] == []
    assert row["dispatch", "st-q"]["marks"] == ["too many hops"]
    assert (row["dense", "Still"]["team"], row["dense", "st-q"]["team"]) == (True, False)

    report = json.loads((tmp_path / "benchmark.json").read_text())
    assert report["ranking"] == rank(rows) == rank(report["results"])
    assert report["unranked"] == {"st-q": "too many hops"}
    for ranked in report["ranking"]:
        assert ranked["interval"][0] < ranked["iqm_gap"] < ranked["interval"][1]
    assert [r["learner"] for r in rank(rows)] == ["certainty-equivalence", "Still"]
    assert [task["solved"] for task in report["tasks"]][1:] == [False, False]
    assert list(report["remarks"]) == ["dense"]

    nested = json.loads((tmp_path / "benchmark-marl-eval.json").read_text())["lqrnet-links"]
    run = nested["dispatch"]["certainty-equivalence"]["run_2"]
    assert (run["step_10"]["step_count"], len(run["step_10"]["return"])) == (500, 5)
    gap = row["dispatch", "certainty-equivalence"]["runs"][1]["gap"]
    assert run["absolute_metrics"]["inverse_gap"] == [1 / gap]
    assert [entry["step_count"] for entry in list(run.values())[:-1]] == list(range(0, 501, 50))
    assert run["step_0"]["negative_gap"] == [-row["dispatch", "zero"]["gap"]]
    for ranked in report["ranking"]:
        runs = [run for task in nested.values() for run in task[ranked["learner"]].values()]
        for last in ("step_10", "absolute_metrics"):
            scores = [run[last]["negative_gap"] for run in runs]
            assert trim_mean(scores, 0.25, axis=None) == pytest.approx(-ranked["iqm_gap"])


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
    assert doubt.startswith("mine, seed 0: relay-q cannot learn, and keeps its start: an")


def test_the_table_gives_the_message_of_the_worst_run():
    runs = [
        {"seed": seed, "gap": gap, "message": message, "routine": False, "status": "budget"}
        for seed, (gap, message) in enumerate([(1.02, "a doubt"), (11.7, "it keeps its start")])
    ]
    told = "mine, seed 1, the worst of 2 with a message: it keeps its start"
    assert remarks("mine", runs) == [told]


def test_an_entrant_that_exits_fails_only_its_own_runs():
    entrants = {"quitter": lambda *_: sys.exit(0), "next": lambda *_: damp}
    *_, quitter, after = benchmark(entrants, scenarios=["paper"], seeds=1, episodes=2)
    assert quitter["runs"][0]["message"] == "it called sys.exit(0)"
    assert (quitter["troubles"], after["troubles"]) == ({"failed": 1}, {})


def test_failing_does_not_wipe_out_a_mark():
    known = []

    def peeks_once(env, steps, seed):
        if not known:
            known.append(env.network.A)
            raise RuntimeError("out of time")
        return damp

    rows = benchmark(peeks_once, "links", scenarios=["paper"], seeds=2, episodes=2)
    assert (rows[-1]["marks"], rank(rows)) == (["read the plant's matrices"], [])
