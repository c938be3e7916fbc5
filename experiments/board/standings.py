"""Merging reports into a ranking for each budget."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from lqrnet.envs.settings import FREE_OPTIONS
from lqrnet.experiments.board.files import write_board
from lqrnet.experiments.board.reading import read_report
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import Row
from lqrnet.experiments.suites.ranking import NOT_RUN, penalty, rank, unranked
from lqrnet.experiments.suites.tasks import SUITES
from lqrnet.scoring.aggregates import interquartile_mean, median

STORED = Path(__file__).with_name("reports")
_SUITE = SUITES["field"]
#: For each reference, the row of a report that has its gaps, and their key.
_REFERENCES = {
    "floor": ("floor", "gap"),
    "design": ("zero", "design_gap"),
    "static": ("static", "gap"),
    "zero": ("zero", "gap"),
}
PathLike = str | os.PathLike[str]


def leaderboard(
    reports: PathLike | Iterable[PathLike] = (), *, stored: bool = True, out: PathLike | None = None
) -> list[Row]:
    """Rank the entrants of `reports` among those that come with lqrnet, on the suite `field`.

    Args:
        reports: Files `benchmark.json`, or the folders that hold them.
        stored: False leaves out those that come with lqrnet, as another draw needs.
        out: A folder or a figure's name, to write the table and its figure.

    Returns:
        For each "budget", a row for each entrant, best first, and then for the references. "gaps"
        has each task's median over the seeds, and "penalties" counts those of its runs.
    """
    destination = None if out is None else Destination.prepare(out, "leaderboard", None)
    return make_board(reports, stored, destination)


def make_board(
    reports: PathLike | Iterable[PathLike], stored: bool, destination: Destination | None
) -> list[Row]:
    given = map(Path, [reports] if isinstance(reports, str | os.PathLike) else reports)
    files = [path / "benchmark.json" if path.is_dir() else path for path in given]
    read = {path: read_report(path) for path in [*sorted(STORED.glob("*.json")) * stored, *files]}
    if not read:
        raise ValueError("without the stored reports, there must be at least one of yours")
    references = _shared_references(read)
    board = [
        {"budget": budget, **row}
        for budget in _SUITE.budgets
        if (rows := _entries(read, budget))
        for row in (*_entrants(rows, references), *_reference_rows(references))
    ]
    if destination:
        write_board(board, destination)
    return board


def _shared_references(reports: dict[Path, Row]) -> dict[tuple[str, str], Row]:
    """Return the reference rows by task and name. Refuse reports that met other plants."""
    (first_path, first), references = next(iter(reports.items())), dict[tuple[str, str], Row]()
    is_stored = first_path.parent == STORED
    others = "the stored reports" if is_stored else first_path
    for path, report in reports.items():
        for key in ("suite_version", "draw", "seeds", "episodes"):
            if report[key] != first[key]:
                raise ValueError(
                    f"{path} has {key} {report[key]}, and {others} {first[key]}, so they cannot be "
                    f"ranked together" + ". To rank yours alone, give --no-stored" * is_stored
                )
        if changed := sorted(report["env_options"].keys() - set(FREE_OPTIONS)):
            raise ValueError(
                f"{path} changes {', '.join(changed)}, so its tasks are not the suite's"
            )
        if not 0 < report["steps"] <= max(_SUITE.budgets):
            raise ValueError(f"{path} has {report['steps']:,} steps, which is beyond every budget")
        idle = {row["scenario"]: row for row in report["results"] if row["learner"] == "zero"}
        for row in report["results"]:
            task = row["scenario"]
            if not row["runs"]:
                references.setdefault((task, row["learner"]), row)
            own, known = idle.get(task, {}), references.get((task, "zero"), {})
            gaps = [
                figures["gap"] for figures in (own, known, *own.get("by_seed", [{}])) if figures
            ]
            is_sound = len(gaps) > 2 and all(gaps) and math.isclose(*gaps[:2], rel_tol=1e-4)
            if task not in _SUITE.tasks or not is_sound:
                raise ValueError(f"{path}: {task!r:.60} is not a task of the suite field")
    return references


def _entries(reports: dict[Path, Row], budget: int) -> list[Row]:
    """Return the entrants' rows whose steps fit this budget, and no smaller one."""
    rows: list[Row] = []
    for path, report in reports.items():
        if min(each for each in _SUITE.budgets if each >= report["steps"]) != budget:
            continue
        facts = {key: report[key] for key in ("steps", "options")}
        facts |= {"budget": budget, "stored": path.parent == STORED}
        for name in dict.fromkeys(row["learner"] for row in report["results"] if row["runs"]):
            own = [row | facts for row in report["results"] if row["learner"] == name]
            labels = name, f"{name} (yours)", f"{name} ({path})"
            label = next((each for each in labels if _may_join(own, each, rows)), labels[-1])
            rows += [row | {"learner": label} for row in own]
    return rows


def _may_join(own: list[Row], label: str, rows: list[Row]) -> bool:
    """Say whether the rows that have this label already, if any, are other tasks of one entrant."""
    return all(
        theirs["scenario"] != ours["scenario"]
        and all(theirs[key] == ours[key] for key in ("stored", "options"))
        for theirs in rows
        if theirs["learner"] == label
        for ours in own
    )


def _entrants(rows: list[Row], references: dict[tuple[str, str], Row]) -> Iterator[Row]:
    idle = [references[task, "zero"] for task in _SUITE.tasks if (task, "zero") in references]
    ranking, left_out = {row["learner"]: row for row in rank(idle + rows)}, unranked(idle + rows)
    for name in (*ranking, *left_out):
        own = {row["scenario"]: row for row in rows if row["learner"] == name}
        runs = {task["scenario"]: own.get(task["scenario"], {}).get("runs", []) for task in idle}
        yield {
            "learner": name,
            **{key: ranking.get(name, {}).get(key) for key in ("rank", "iqm_gap", "interval")},
            "not_ranked": left_out.get(name),
            "stored": all(row["stored"] for row in own.values()),
            "steps": max(row["steps"] for row in own.values()),
            "cpu_seconds": median(run["cpu_seconds"] for some in runs.values() for run in some),
            "gaps": {task: median(run["gap"] for run in some) for task, some in runs.items()},
            "penalties": {task: _penalties(some) for task, some in runs.items()},
        }


def _penalties(runs: Sequence[Row]) -> dict[str, int]:
    return dict(Counter(filter(None, map(penalty, runs)))) if runs else {NOT_RUN: 1}


def _reference_rows(references: dict[tuple[str, str], Row]) -> Iterator[Row]:
    tasks = [task for task in _SUITE.tasks if (task, "zero") in references]
    for name, (holder, key) in _REFERENCES.items():
        rows = {task: references.get((task, holder), {}) for task in tasks}
        gaps = [[seed[key] for seed in row.get("by_seed", [{key: None}])] for row in rows.values()]
        is_whole = not any(None in task for task in gaps)
        yield {
            "learner": name,
            **dict.fromkeys(("rank", "interval", "steps", "cpu_seconds")),
            "iqm_gap": interquartile_mean(np.array(gaps)) if is_whole else None,
            "not_ranked": "a reference",
            "stored": True,
            "gaps": {task: row.get(key) for task, row in rows.items()},
            "penalties": {task: {} for task in tasks},
        }
