"""Ranking a suite's entrants by their gaps."""

from collections.abc import Iterable

import numpy as np

from lqrnet.experiments.runs import Row
from lqrnet.experiments.suites.entrants import TOO_MUCH_TRAFFIC, UNCHECKED, UNCOUNTED
from lqrnet.scoring.aggregates import interquartile_mean, performance_profile, stratified_interval
from lqrnet.support.arrays import Floats

SOLVED = 1.05
PROFILE_GAPS = (1.01, 1.02, SOLVED, 1.1, 1.2, 1.5, 2, 3, 5, 10)


def counts(run: Row) -> bool:
    """Say whether a run has a gap that was won within the rules."""
    return run.get("gap") is not None and set(run["marks"]) <= {UNCOUNTED, UNCHECKED}


def _gaps(runs: list[Row], idle: float) -> list[float]:
    return [run["gap"] if counts(run) else idle for run in runs]


def gaps_by_entrant(rows: Iterable[Row]) -> dict[str, Floats]:
    """Return (tasks, seeds) for each entrant that is ranked.

    A run that failed, or passed a task's limit on traffic, counts as doing nothing. Any other mark
    leaves the entrant out, and so does having no run that counts.
    """
    rows = list(rows)
    idle = {row["scenario"]: row["gap"] for row in rows if row["learner"] == "zero" and row["gap"]}
    gaps = {}
    for name in dict.fromkeys(row["learner"] for row in rows if row["runs"]):
        own = [row for row in rows if row["learner"] == name and row["scenario"] in idle]
        marks = {mark for row in own for mark in row["marks"]} - {UNCOUNTED, UNCHECKED}
        if marks <= {TOO_MUCH_TRAFFIC} and any(counts(run) for row in own for run in row["runs"]):
            gaps[name] = np.array([_gaps(row["runs"], idle[row["scenario"]]) for row in own])
    return gaps


def rank(rows: Iterable[Row]) -> list[Row]:
    """Rank `benchmark`'s rows by the interquartile mean of the gap, over all tasks and seeds.

    The 95% interval is by a bootstrap over seeds within each task. The profile is the share of
    runs at or below each gap.
    """
    ranking: list[Row] = [
        {
            "learner": name,
            "iqm_gap": interquartile_mean(gaps),
            "interval": stratified_interval(gaps),
            "tasks_solved": int((np.median(gaps, axis=1) <= SOLVED).sum()),
            "profile": {
                "gap": list(PROFILE_GAPS),
                "share": performance_profile(gaps, PROFILE_GAPS).tolist(),
            },
        }
        for name, gaps in gaps_by_entrant(rows).items()
    ]
    ranking.sort(key=lambda row: row["iqm_gap"])
    return [{"rank": place, **row} for place, row in enumerate(ranking, 1)]


def standings(rows: list[Row]) -> list[Row]:
    """Return for each task the best entrant that kept to the rules, and whether it is solved."""
    tasks = []
    for task in dict.fromkeys(row["scenario"] for row in rows):
        fair = [
            r for r in rows if r["scenario"] == task and r["runs"] and all(map(counts, r["runs"]))
        ]
        nobody: Row = {"learner": None, "gap": None}
        best = min(fair, key=lambda row: row["gap"], default=nobody)
        solved = bool(fair) and best["gap"] <= SOLVED
        tasks.append(
            {"scenario": task, "best": best["learner"], "gap": best["gap"], "solved": solved}
        )
    return tasks
