"""How runs enter the ranking, and how often its interval holds the truth."""

import json

import numpy as np
import pytest
from helpers import ROOT, slow
from scipy.stats import trim_mean

from lqrnet.experiments import rank
from lqrnet.experiments.suites.ranking import standings, unranked
from lqrnet.experiments.suites.running import FORMAT_VERSION
from lqrnet.scoring.aggregates import interquartile_mean, jackknife_gaps


def run(gap, **fields):
    return {"status": "budget", "stable": True, "gap": gap, "marks": [], "policy_bits": 32} | fields


def rows_of(idle, **entrants):
    """Each entrant has a list of runs for each of the tasks 0, 1, ..."""
    rows = [{"scenario": k, "learner": "zero", "runs": [], **one} for k, one in enumerate(idle)]
    for name, tasks in entrants.items():
        for task, runs in enumerate(tasks):
            gap = np.median([one["gap"] for one in runs if one["gap"]] or [0])
            rows.append({"scenario": task, "learner": name, "gap": gap, "runs": runs})
    return rows


IDLE = [{"gap": 7.0}, {"gap": 9.0}]


@pytest.mark.parametrize(
    ("third", "gap", "penalty"),
    [
        (run(2.0), 2.0, None),
        (run(2.0, status="diverged"), 2.0, None),
        (run(2.0, stable=None, marks=["locality not known"]), 2.0, None),
        (run(None, status="failed"), 7.0, "failed"),
        (run(1.0, stable=False), 7.0, "unstable"),
        (run(50.0, stable=False), 50.0, "unstable"),
        (run(1.0, episodes_diverged=0.01), 7.0, "blew up"),
        (run(1.0, marks=["too much traffic"]), 7.0, "too much traffic"),
        (run(50.0, marks=["too much traffic"]), 50.0, "too much traffic"),
    ],
)
def test_how_a_run_enters(third, gap, penalty):
    rows = rows_of(IDLE[:1], mine=[[run(1.0), run(1.02), third]])
    (row,) = rank(rows)
    assert row["entered"] == {0: {"gaps": [1.0, 1.02, gap], "penalties": [None, None, penalty]}}
    assert (row["iqm_gap"], row["worst_gap"]) == (pytest.approx((2.02 + gap) / 3), gap)
    assert row["tasks_solved"] == standings(rows)[0]["solved"] == (penalty is None)


def test_an_unstable_run_solves_no_task_that_doing_nothing_would():
    (row,) = rank(rows_of([{"gap": 1.01}], mine=[[run(1.0), run(1.0, stable=False)]]))
    assert row["tasks_solved"] == 0


def test_the_worst_task_and_the_bits_are_those_of_any_run():
    tasks = [[run(3.0)] * 3, [run(1.0), run(1.0, policy_bits=640), run(4.0)]]
    (row,) = rank(rows_of(IDLE, mine=tasks))
    assert (row["worst_task"], row["worst_gap"], row["policy_bits"]) == (1, 4.0, 640)


def test_leaving_out_a_task_gains_nothing_and_equals_share_a_rank():
    both = [[run(2.0)], [run(3.0)]]
    ranking = rank(rows_of(IDLE, picky=[[run(1.0)]], one=both, other=both))
    assert [(row["rank"], row["iqm_gap"]) for row in ranking] == [(1, 2.5), (1, 2.5), (3, 5.0)]
    assert ranking[-1]["entered"][1]["penalties"] == ["not run"]


def test_who_is_not_ranked_is_told_why_and_is_best_nowhere():
    cheat = [[run(1.0)], [run(0.5, marks=["below the floor"])]]
    rows = rows_of(IDLE, cheat=cheat, wild=[[run(1.0, stable=False)]] * 2)
    assert unranked(rows) == {"cheat": "below the floor", "wild": "no run counts (unstable)"}
    assert (rank(rows), [task["best"] for task in standings(rows)]) == ([], [None, None])


def test_rows_that_cannot_be_ranked_together_are_refused():
    with pytest.raises(ValueError, match="mine has two rows for 0"):
        rank(rows_of(IDLE, mine=[[run(1.0)]]) + rows_of(IDLE, mine=[[run(2.0)]]))
    with pytest.raises(ValueError, match="same number of seeds"):
        rank(rows_of(IDLE, mine=[[run(1.0)], [run(1.0)] * 2]))
    mine = rows_of(IDLE, mine=[[run(1.0)]])
    assert len(rank(mine + rows_of(IDLE, yours=[[run(2.0)]]))) == 2
    with pytest.raises(ValueError, match="other episodes or env options"):
        rank(mine + rows_of([{"gap": 7.5}], yours=[[run(2.0)]]))


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_stored_report_can_be_ranked(version):
    report = json.loads((ROOT / f"tests/data/benchmark-v{version}.json").read_text())
    (stored,), (row,) = report["ranking"], rank(report["results"])
    assert report["version"] == version
    assert set(stored) <= set(row)
    assert row["iqm_gap"] == pytest.approx(stored["iqm_gap"])
    # Version 2 kept nothing from which to tell the episodes' error.
    assert row["interval"] == (pytest.approx(stored["interval"]) if version > 2 else None)


def test_the_iqm_is_the_mean_of_the_middle_half():
    values = np.random.default_rng(0).lognormal(size=(7, 5))
    assert interquartile_mean(values) == pytest.approx(trim_mean(values, 0.25, axis=None))


#: What a seed adds to each task's gap, as (tasks, seeds).
LUCK = {
    "none": lambda rng, seeds: np.zeros((4, seeds)),
    "by task": lambda rng, seeds: 0.3 * rng.exponential(size=(4, seeds)),
    "in all tasks": lambda rng, seeds: 0.3 * np.tile(rng.exponential(size=seeds), (4, 1)),
}
BASE = np.array([[2.0], [2.5], [3.0], [4.0]])


def interval(rng, luck, seeds, episodes):
    """Rank a made-up entrant whose costs are skewed, on episodes that all of its runs share."""
    best = rng.gamma(25, 1 / 25, episodes)
    hardship = best * rng.gamma(4, 1 / 4, episodes)  # its mean is 1, as is the optimum's
    tasks = [
        [
            run(
                gap * hardship.sum() / best.sum(),
                jackknife_gaps=jackknife_gaps(gap * hardship, best, 1),
            )
            for gap in by_seed
        ]
        for by_seed in BASE + LUCK[luck](rng, seeds)
    ]
    return rank(rows_of(IDLE * 2, mine=tasks))[0]["interval"]


@pytest.mark.parametrize(
    ("luck", "seeds", "episodes"),
    [
        ("none", 2, 5),
        slow("none", 3, 2),
        slow("none", 5, 100),
        slow("by task", 3, 5),
        slow("by task", 3, 1000),
        slow("in all tasks", 2, 1000),
        slow("in all tasks", 3, 1000),
        slow("in all tasks", 5, 100),
    ],
)
def test_the_interval_holds_the_truth_as_often_as_it_says(luck, seeds, episodes):
    rng = np.random.default_rng(0)
    truth = trim_mean(BASE + LUCK[luck](rng, 100_000), 0.25, axis=None)
    low, high = np.transpose([interval(rng, luck, seeds, episodes) for _ in range(400)])
    assert np.mean((low <= truth) & (truth <= high)) >= 0.93  # 95%, less two standard errors


def test_the_interval_is_not_much_wider_than_it_must_be():
    rng = np.random.default_rng(0)
    low, high = np.transpose([interval(rng, "none", 3, 100) for _ in range(20)])
    exact = 2 * 1.96 * 0.51 / 100**0.5  # the ratio of one episode varies by 51%
    assert exact < np.log(high / low).mean() < 1.4 * exact


@pytest.mark.parametrize(("seeds", "episodes"), [(1, 100), (3, 1)])
def test_there_is_no_interval_from_one_seed_or_one_episode(seeds, episodes):
    assert interval(np.random.default_rng(0), "by task", seeds, episodes) is None
