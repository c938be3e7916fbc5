"""A benchmark's files."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lqrnet.experiments import plots
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import LEARNING_KEYS, Row, cautions, tally
from lqrnet.experiments.suites.marl_eval import for_marl_eval
from lqrnet.experiments.tables import csv_text, json_text
from lqrnet.files.atomic import write_atomically
from lqrnet.scoring.aggregates import performance_profile

# Columns are only ever added at the end, for the sake of programs that read them.
_CSV_COLUMNS = (
    *("scenario", "learner", "cost_ratio", "episodes_diverged", "samples", "policy_traffic"),
    *("runs", "floor", "gap", "policy_bits", "team", "marks", "worst_gap", "design_ratio"),
    *LEARNING_KEYS,
    *("design_gap", "budget", "cpu_seconds"),
)
_RANKING_COLUMNS = (
    *("rank", "learner", "iqm_gap", "low", "high", "tasks_solved", "worst_task", "worst_gap"),
    *("policy_bits", "marks", "not_ranked"),
)
_MEASURES = {"cost_ratio": "cost over the optimum", "gap": "gap: cost over the floor"}
_BANDS = "Lines are geometric means over seeds,\nand bands their 95% intervals."
#: A panel shows up to so many times the cost of doing nothing.
_HEADROOM = 5


def write_report(report: Row, destination: Destination) -> None:
    rows = report["results"]
    table = csv_text(_CSV_COLUMNS, ([*map(in_words(row).get, _CSV_COLUMNS)] for row in rows))
    write_atomically(destination.file(".json"), json_text(without_episodes(report)))
    write_atomically(destination.file(".csv"), table)
    colors = plots.colors([row["learner"] for row in rows if row["runs"]])
    plots.save_figure(_curves(rows, colors), destination.figure(), destination.file("-curves.csv"))
    if "ranking" in report:
        write_atomically(destination.file("-ranking.csv"), _ranking_table(report))
        header = ("learner", "scenario", "seed", "gap", "penalty")
        write_atomically(destination.file("-entered.csv"), csv_text(header, _entered(report)))
        plots.save_figure(_profiles(report, colors), destination.figure("profile"))
        write_atomically(destination.file("-marl-eval.json"), json.dumps(for_marl_eval(report)))


def in_words(row: Row) -> Row:
    return row | {"runs": tally(row["runs"], with_marks=False), "marks": "; ".join(row["marks"])}


def without_episodes(part: Row) -> Row:
    """Drop the costs of single episodes, for which only marl-eval's file has a use."""
    lists = part.keys() & {"results", "runs", "curve", "by_seed"}
    kept = {key: value for key, value in part.items() if key != "episode_costs"}
    return kept | {key: list(map(without_episodes, part[key])) for key in lists}


def _ranking_table(report: Row) -> str:
    rows = []
    for row in report["ranking"]:
        low, high = row["interval"] or (None, None)
        rows.append(row | {"low": low, "high": high, "marks": "; ".join(row["marks"])})
    rows += [{"learner": name, "not_ranked": why} for name, why in report["unranked"].items()]
    return csv_text(_RANKING_COLUMNS, ([*map(row.get, _RANKING_COLUMNS)] for row in rows))


def _entered(report: Row) -> Iterator[list[object]]:
    for row in report["ranking"]:
        for task, entry in row["entered"].items():
            for seed, pair in enumerate(zip(entry["gaps"], entry["penalties"], strict=True)):
                yield [row["learner"], task, seed, *pair]


def _curves(rows: list[Row], colors: plots.Colors) -> "plots.Figure":
    """The panels share a legend, with the marks of all tasks. Other notes go below each panel."""
    tasks = list(dict.fromkeys(row["scenario"] for row in rows))
    columns = math.ceil(math.sqrt(len(tasks)))
    figure, grid = plots.panels(math.ceil(len(tasks) / columns), columns)
    marks = {name: _marks_throughout(rows, name) for name in colors}
    for task, axes in zip(tasks, grid.flat, strict=False):
        names_by_note, own = defaultdict(list), [row for row in rows if row["scenario"] == task]
        # Plants that are drawn differ in their floors, so only their gaps can share a band.
        measure = "gap" if "by_seed" in own[0] and own[0]["gap"] else "cost_ratio"
        for row in own:
            name, runs = row["learner"], row["runs"]
            if runs:
                plots.draw_runs(axes, runs, measure, name, colors[name], in_legend=marks[name])
            elif name != "floor" and (name, measure) != ("optimum", "gap"):
                plots.draw_reference(axes, name, row[measure])
            if name == "zero" and row["floor"]:
                floor = row["floor"] if measure == "cost_ratio" else 1.0
                plots.draw_reference(axes, "floor at one hop a step", floor)
            for note in cautions(runs):
                if note not in marks[name]:
                    names_by_note[note].append(name)
        axes.set(xscale="log", yscale="log", title=plots.literal(task))
        axes.set(xlabel="plant steps", ylabel=_MEASURES[measure])
        if beyond := _limit_scale(axes, own, measure):
            names_by_note["above the scale"] = beyond
        plots.write_below(axes, [f"{k}: {', '.join(v)}" for k, v in sorted(names_by_note.items())])
    for axes in grid.flat[len(tasks) :]:
        axes.remove()
    figure.suptitle(_BANDS, fontsize=8)
    return figure


def _limit_scale(axes: "plots.Axes", rows: list[Row], measure: str) -> list[str]:
    """Keep a blow-up from flattening the rest, and return the rows that end above the scale."""
    figures = {row["learner"]: row[measure] for row in rows if row[measure]}
    is_calm = not rows[0]["episodes_diverged"]
    top = _HEADROOM * (figures["zero"] if is_calm else _HEADROOM * min(figures.values()))
    low, high = axes.dataLim.intervaly
    if high <= top:
        return []
    axes.set_ylim(0.9 * min(low, *figures.values()), top)
    return [
        f"{plots.SPELLED.get(name, name)} ({figure:.3g})"
        for name, figure in figures.items()
        if figure > top
    ]


def _marks_throughout(rows: list[Row], name: str) -> list[str]:
    scored = [row["marks"] for row in rows if row["learner"] == name and row["cost_ratio"]]
    return sorted(set.intersection(*map(set, scored))) if scored else []


def _profiles(report: Row, colors: plots.Colors) -> "plots.Figure":
    figure, ((axes,),) = plots.panels(1, 1)
    figure.set_figwidth(6.5)
    limits = np.geomspace(0.95, 10, 300)
    for row in sorted(report["ranking"], key=lambda row: list(colors).index(row["learner"])):
        name, entries = row["learner"], row["entered"].values()
        gaps = np.array([entry["gaps"] for entry in entries])
        penalised = sum(why is not None for entry in entries for why in entry["penalties"])
        notes = [f"{penalised} of {gaps.size} with a penalty"] * bool(penalised) + row["marks"]
        shares = performance_profile(gaps, limits)
        plots.draw_line(axes, limits, shares, name, notes, color=colors[name], ds="steps-post")
    axes.set(xscale="log", xlabel="gap", ylabel="share of runs at or below it", ylim=(-0.02, 1.02))
    plots.write_below(axes, [f"{k} is not ranked: {v}" for k, v in report["unranked"].items()])
    return figure
