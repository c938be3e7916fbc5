"""Ranking a suite's entrants by their gaps."""

import math
from collections.abc import Iterable

import numpy as np

from lqrnet.experiments.runs import Row, fault, marks_of
from lqrnet.experiments.suites.entrants import BYPASSED, NOTES, TOO_MUCH_TRAFFIC
from lqrnet.scoring.aggregates import interquartile_mean, iqm_interval, performance_profile
from lqrnet.support.arrays import Floats

SOLVED = 1.05
PROFILE_GAPS = (1.01, 1.02, SOLVED, 1.1, 1.2, 1.5, 2, 3, 5, 10)
NOT_RUN = "not run"
#: These marks cost only the runs that earn them. Any other leaves its entrant out.
_PENALISED = TOO_MUCH_TRAFFIC, BYPASSED

#: An entrant's runs, by task.
Runs = dict[str, list[Row]]


def penalty(run: Row) -> str | None:
    """Say why a run does not count as it is, or return None if it does."""
    if run.get("status") == NOT_RUN:
        return NOT_RUN
    broken = (mark for mark in run["marks"] if mark not in NOTES)
    return fault(run) or next(broken, None) or ("no gap" if run.get("gap") is None else None)


def entered(run: Row, idle: Row, point: Row | None = None) -> Row:
    """Return the figures with which a run, or a point of its curve, enters the ranking.

    With a penalty they are those of doing nothing, unless its own are worse.
    """
    own = run if point is None else point
    if own.get("gap") is None:
        return idle
    return max(idle, own, key=lambda figures: figures["gap"]) if penalty(run) else own


def for_seed(reference: Row, seed: int) -> Row:
    """Return a reference's figures on the plant that a seed meets."""
    return reference["by_seed"][seed] if "by_seed" in reference else reference


def idle_rows(rows: Iterable[Row]) -> dict[str, Row]:
    """Return the row of doing nothing for each task that is ranked, which takes a floor."""
    idle: dict[str, Row] = {}
    for row in (row for row in rows if row["learner"] == "zero" and row["gap"]):
        task = row["scenario"]
        if not math.isclose(idle.setdefault(task, row)["gap"], row["gap"], rel_tol=1e-6):
            raise ValueError(
                f"the rows of {task} come from benchmarks with other episodes or env options, or "
                f"from another draw, so they cannot be ranked together"
            )
    return idle


def runs_by_entrant(rows: list[Row]) -> dict[str, Runs]:
    """Return each entrant's runs on every ranked task. Leaving a task out must gain it nothing."""
    given: dict[str, Runs] = {}
    for row in (row for row in rows if row["runs"]):
        name, task = row["learner"], row["scenario"]
        if given.setdefault(name, {}).setdefault(task, row["runs"]) is not row["runs"]:
            raise ValueError(f"{name} has two rows for {task}: give each task or entrant a label")
    tasks, entrants = idle_rows(rows), {}
    drawn = {task for task, idle in tasks.items() if "by_seed" in idle}
    budgets = {row["budget"] for row in rows if row["runs"] and row["scenario"] in drawn}
    if len(budgets) > 1:
        counts = " and ".join(f"{budget:,}" for budget in sorted(budgets))
        raise ValueError(f"these rows have budgets of {counts} steps, which are ranked apart")
    for name, own in given.items():
        seeds, *others = {len(runs) for runs in own.values()}
        if others:
            raise ValueError(f"{name} must have the same number of seeds on every task")
        missing = [{"status": NOT_RUN, "marks": [], "curve": []}] * seeds
        entrants[name] = {task: own.get(task, missing) for task in tasks}
    return entrants


def unranked(rows: list[Row]) -> dict[str, str]:
    """Return the entrants that are left out of the ranking, each with the reason."""
    reasons = {}
    for name, own in runs_by_entrant(rows).items():
        marks = marks_of(run for row in rows if row["learner"] == name for run in row["runs"])
        if broken := [mark for mark in marks if mark not in (*NOTES, *_PENALISED)]:
            reasons[name] = ", ".join(broken)
        elif not own:
            reasons[name] = "no task can be ranked"
        elif all(penalty(run) for runs in own.values() for run in runs):
            penalties = {str(penalty(run)) for runs in own.values() for run in runs}
            reasons[name] = f"no run counts ({', '.join(sorted(penalties))})"
    return reasons


def rank(rows: Iterable[Row]) -> list[Row]:
    """Rank `benchmark`'s rows by the interquartile mean of the gaps, over all tasks and seeds.

    A run that failed, is unstable, blew up, sent too much or bypassed the links has a penalty: it
    enters with the gap of doing nothing, or with its own if that is worse. An entrant with any
    other mark is left out, and so is one whose runs all have a penalty.

    Returns:
        A row for each ranked entrant, best first. "entered" holds each task's "gaps" and
        "penalties" by seed, and "iqm_gap", "worst_task", "worst_gap", "tasks_solved" and "profile"
        (the share of runs at or below each gap) all follow from it. "interval" is a 95% interval
        over seeds and episodes, or None with only one of either. "policy_bits" is the most that
        any of its policies sends per link and step.
    """
    rows = list(rows)
    idle, left_out = idle_rows(rows), unranked(rows)
    ranking = [
        {"learner": name, **_standing(own, idle)}
        for name, own in runs_by_entrant(rows).items()
        if name not in left_out
    ]
    ranking.sort(key=lambda row: row["iqm_gap"])
    iqms = [row["iqm_gap"] for row in ranking]
    return [{"rank": iqms.index(row["iqm_gap"]) + 1, **row} for row in ranking]


def _standing(own: Runs, idle: dict[str, Row]) -> Row:
    figures = [
        [entered(run, for_seed(idle[task], seed)) for seed, run in enumerate(runs)]
        for task, runs in own.items()
    ]
    gaps = np.array([[one["gap"] for one in task] for task in figures])
    every_run = [run for runs in own.values() for run in runs]
    return {
        "iqm_gap": interquartile_mean(gaps),
        "interval": iqm_interval(gaps, _jackknifed(figures)),
        "tasks_solved": sum(map(_solves, own.values())),
        "profile": {
            "gap": list(PROFILE_GAPS),
            "share": performance_profile(gaps, PROFILE_GAPS).tolist(),
        },
        "worst_task": list(own)[gaps.max(axis=1).argmax()],
        "worst_gap": float(gaps.max()),
        "policy_bits": max(run.get("policy_bits") or 0.0 for run in every_run),
        "marks": marks_of(every_run),
        "entered": {
            task: {"gaps": by_seed, "penalties": list(map(penalty, runs))}
            for (task, runs), by_seed in zip(own.items(), gaps.tolist(), strict=True)
        },
    }


def _jackknifed(figures: list[list[Row]]) -> list[Floats]:
    """Return (tasks, seeds) for each group of episodes, if all runs have the same groups."""
    rests = [[one.get("jackknife_gaps") or [] for one in task] for task in figures]
    if len({len(one) for task in rests for one in task}) > 1:
        return []
    return list(np.moveaxis(np.array(rests), -1, 0))


def _solves(runs: list[Row]) -> bool:
    return not any(map(penalty, runs)) and bool(np.median([run["gap"] for run in runs]) <= SOLVED)


def standings(rows: list[Row]) -> list[Row]:
    """Return for each task the best ranked entrant with no penalty, and whether it is solved."""
    tasks, left_out = [], unranked(rows)
    ranked = [row for row in rows if row["runs"] and row["learner"] not in left_out]
    for task in dict.fromkeys(row["scenario"] for row in rows):
        fair = [r for r in ranked if r["scenario"] == task and not any(map(penalty, r["runs"]))]
        nobody: Row = {"learner": None, "gap": None}
        best = min(fair, key=lambda row: row["gap"], default=nobody)
        solved = bool(fair) and _solves(best["runs"])
        tasks.append(
            {"scenario": task, "best": best["learner"], "gap": best["gap"], "solved": solved}
        )
    return tasks
