"""The suite whose plants are drawn."""

import json

import numpy as np
import pytest
from helpers import quick_or_slow, run, run_json

import lqrnet
from lqrnet.experiments import benchmark, field_scenario, rank
from lqrnet.experiments.suites.tasks import SUITES
from lqrnet.scoring.static import best_static_policy

TASKS = SUITES["field"].tasks
SMALL = {"scenarios": ["news"], "steps": 300, "seeds": 2, "episodes": 10}


def env_of(task, draw=0, seed=0):
    return lqrnet.make_lqr_network(field_scenario(task, draw, seed))


def idle(env, steps, seed):
    return lambda seen: dict.fromkeys(seen, 0.0)


@pytest.mark.parametrize("task", TASKS)
def test_each_seed_of_each_draw_has_a_plant_of_its_own(task):
    plants = [env_of(task, *at).network.fingerprint for at in [(0, 0), (0, 1), (1, 0), (2**63, 0)]]
    assert len(set(plants)) == 4
    assert env_of(task).network.fingerprint == plants[0]


def test_the_plants_of_a_draw_stay_the_same_within_a_version():
    costs = {task: lqrnet.optimal_cost(env_of(task).network, 0.1) for task in TASKS}
    assert SUITES["field"].version == 1
    assert costs == pytest.approx(
        {
            "news": 0.2466973,
            "sensors": 0.3046673,
            "bursts": 0.1286996,
            "delays": 0.1817884,
            "one-way": 0.2572331,
            "narrow": 0.1354256,
            "unstable": 0.06425037,
            "power": 10.91148,
            "hundred": 3.056981,
        },
        rel=1e-5,
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("task", ["news", "sensors", "unstable", "power"])
def test_a_stored_controller_is_of_no_use_on_other_plants(task):
    stored = lqrnet.design(env_of(task)).policy
    gaps = [lqrnet.evaluate(stored, env_of(task, draw), 10).gap for draw in range(6)]
    assert gaps[0] < 1.2 and np.median(gaps[1:]) > 3


@pytest.mark.parametrize(
    "task", quick_or_slow([task for task in TASKS if task not in ("unstable", "power")], ["news"])
)
def test_the_best_static_gain_is_over_twice_the_floor(task):
    envs = [env_of(task, seed=seed) for seed in range(3)]
    gaps = [lqrnet.evaluate(best_static_policy(env.settings), env).gap for env in envs]
    assert np.median(gaps) > 2


def test_a_run_is_held_against_the_references_of_its_own_plant():
    def fails(env, steps, seed):
        return idle(env, steps, seed) if seed else 1 / 0

    rows = benchmark([idle, fails], "field", draw=7, **SMALL)
    zero, *_, resting, _ = rows
    own = [figures["gap"] for figures in zero["by_seed"]]
    assert own[0] != pytest.approx(own[1], rel=1e-3)
    assert own[1] == pytest.approx(lqrnet.evaluate(idle(*"..."), env_of("news", 7, 1), 10).gap)
    assert [one["gap"] for one in resting["runs"]] == pytest.approx(own)
    assert [row["entered"]["news"]["gaps"] for row in rank(rows)] == [pytest.approx(own)] * 2


@pytest.mark.parametrize(
    ("other", "message"), [({"draw": 1}, "another draw"), ({"steps": 600}, "ranked apart")]
)
def test_draws_and_budgets_are_ranked_apart(other, message):
    rows = benchmark({"a": idle}, "field", **SMALL) + benchmark(
        {"b": idle}, "field", **SMALL | other
    )
    with pytest.raises(ValueError, match=message):
        rank(rows)


def test_a_reach_is_allowed_but_costs_the_tasks_whose_links_it_bypasses():
    def reaching(env, steps, seed, links=1):
        policy = idle(env, steps, seed)
        policy.reach = links
        return policy

    tasks = SMALL | {"scenarios": ["news", "delays"], "seeds": 1}
    (row,) = rank(benchmark(reaching, "field", **tasks))
    penalties = [entry["penalties"] for entry in row["entered"].values()]
    assert penalties == [[None], ["bypassed the links"]]
    assert rank(benchmark(reaching, "field", **tasks, options={"links": 2})) == []


def test_a_task_of_another_suite_is_named_as_one():
    with pytest.raises(ValueError, match="suite must be field for the task 'news'"):
        benchmark(idle, scenarios=["news"])


def test_the_command_takes_a_draw_and_reports_the_budget_and_the_time(tmp_path):
    flags = ["--scenario", "news", "--steps", "2000", "--seeds", "2", "--episodes", "10"]
    report = run_json(
        "benchmark", "team-model", "--suite", "field", "--draw", "7", *flags, cwd=tmp_path
    )
    row = report["results"][-1]
    assert (report["draw"], row["budget"]) == (7, 2000)
    assert row["gap"] < 1.2 and 0 < row["cpu_seconds"] < 100
    stored = json.loads((tmp_path / "out/benchmark/benchmark.json").read_text())
    assert rank(stored["results"]) == report["ranking"]
    refused = run("benchmark", "team-model", "--draw", "7", cwd=tmp_path)
    assert refused.returncode and "these plants are fixed" in refused.stderr
