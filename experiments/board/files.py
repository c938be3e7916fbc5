"""The leaderboard as words, as a table and as a figure."""

from collections.abc import Callable

import numpy as np

from lqrnet.experiments import plots
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import Row
from lqrnet.experiments.tables import csv_text
from lqrnet.files.atomic import write_atomically

_COLUMNS = ("budget", "rank", "learner", "iqm_gap", "steps", "cpu_seconds", "not_ranked")
_LOWEST, _HIGHEST = 0.9, 12.0


def is_reference(row: Row) -> bool:
    return row["steps"] is None


def label_of(row: Row) -> str:
    name: str = row["learner"]
    return plots.SPELLED.get(name, name) if is_reference(row) else name


def boards(rows: list[Row]) -> dict[int, list[Row]]:
    budgets = dict.fromkeys(row["budget"] for row in rows)
    return {budget: [row for row in rows if row["budget"] == budget] for budget in budgets}


def task_cell(row: Row, task: str, number: Callable[[float], str]) -> str:
    """Return the median gap, and after it the penalties but those that leave the entrant out."""
    gap, penalties = row["gaps"][task], row["penalties"][task]
    if gap is None:
        return ", ".join(penalties) or "-"
    marks = (row["not_ranked"] or "").split(", ")
    told = [f"{count} {why}" for why, count in penalties.items() if why not in marks]
    return plots.with_notes(number(gap), told)


def write_board(rows: list[Row], destination: Destination) -> None:
    tasks = list(rows[0]["gaps"])
    lines = (
        [
            *map(row.get, _COLUMNS),
            *(row["interval"] or (None, None)),
            *row["gaps"].values(),
            "; ".join(f"{t}: {n} {why}" for t in tasks for why, n in row["penalties"][t].items()),
        ]
        for row in rows
    )
    table = csv_text([*_COLUMNS, "low", "high", *tasks, "penalties"], lines)
    write_atomically(destination.file(".csv"), table)
    plots.save_figure(_figure(rows), destination.figure(), curves=False)


def _figure(rows: list[Row]) -> "plots.Figure":
    figure, (grid,) = plots.panels(1, len(boards(rows)))
    figure.set_size_inches(5.6 * len(grid), 4.2)
    for axes, (budget, board) in zip(grid, boards(rows).items(), strict=True):
        ranked = [row for row in board if row["rank"]]
        for place, row in enumerate(ranked):
            _draw_entrant(axes, place, row)
        for row in board:
            if is_reference(row) and row["iqm_gap"]:
                name = "floor at one hop a step" if row["learner"] == "floor" else row["learner"]
                plots.draw_reference(axes, name, row["iqm_gap"], upright=True)
        axes.set(xscale="log", xlim=(_LOWEST, 1.1 * _HIGHEST), ylim=(len(ranked) - 0.4, -0.6))
        axes.set(title=f"a budget of {budget:,} steps", xlabel="gap: cost over the floor")
        axes.set_yticks(range(len(ranked)), [plots.literal(row["learner"][:40]) for row in ranked])
    return figure


def _draw_entrant(axes: "plots.Axes", place: int, row: Row) -> None:
    color = "C0" if row["stored"] else "C1"
    fair = [gap for task, gap in row["gaps"].items() if not row["penalties"][task]]
    for gaps, marker, label in (
        (
            [gap for gap in fair if gap <= _HIGHEST],
            ".",
            "a task without penalties: median of seeds",
        ),
        ([_HIGHEST for gap in fair if gap > _HIGHEST], ">", "the same, beyond the scale"),
    ):
        if gaps:
            axes.plot(gaps, [place + 0.25] * len(gaps), marker, color="0.55", label=label)
    if row["iqm_gap"] > _HIGHEST:
        axes.plot([_HIGHEST], [place], ">", color=color)
        text = f"IQM {row['iqm_gap']:,.0f}  "
        axes.annotate(text, (_HIGHEST, place), ha="right", va="center", fontsize=8, color=color)
        return
    low, high = row["interval"] or [row["iqm_gap"]] * 2
    spots = np.clip([low, row["iqm_gap"], high], _LOWEST, _HIGHEST)
    whose = "" if row["stored"] else "yours: "
    label = f"{whose}IQM of all runs, and its 95% interval"
    axes.plot(spots, [place] * 3, "o-", markevery=[1], color=color, label=label)
