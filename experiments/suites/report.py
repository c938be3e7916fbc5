"""A benchmark's files."""

import json
import math

import numpy as np

from lqrnet.experiments import plots
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import Row, tally
from lqrnet.experiments.suites.ranking import counts, gaps_by_entrant
from lqrnet.experiments.tables import csv_text, json_text
from lqrnet.files.atomic import write_atomically
from lqrnet.scoring.aggregates import performance_profile

# Columns are only ever added at the end, for the sake of programs that read them.
_CSV_COLUMNS = (
    *("scenario", "learner", "cost_ratio", "episodes_diverged", "samples", "policy_traffic"),
    *("runs", "floor", "gap", "policy_bits", "team", "marks"),
)
_MARL_EVAL_STEPS = 10


def write_report(report: Row, destination: Destination) -> None:
    rows = report["results"]
    words = [row | {"runs": tally(row["runs"]), "marks": "; ".join(row["marks"])} for row in rows]
    table = csv_text(_CSV_COLUMNS, ([*map(row.get, _CSV_COLUMNS)] for row in words))
    write_atomically(destination.file(".json"), json_text(_without_episodes(report)))
    write_atomically(destination.file(".csv"), table)
    colors = plots.colors([row["learner"] for row in rows if row["runs"]])
    plots.save_figure(_curves(rows, colors), destination.figure(), destination.file("-curves.csv"))
    if "ranking" in report:
        plots.save_figure(_profiles(rows, colors), destination.figure("profile"))
        write_atomically(destination.file("-marl-eval.json"), json.dumps(_for_marl_eval(report)))


def _without_episodes(content: object) -> object:
    if isinstance(content, dict):
        return {k: _without_episodes(v) for k, v in content.items() if k != "episode_costs"}
    return list(map(_without_episodes, content)) if isinstance(content, list) else content


def _curves(rows: list[Row], colors: plots.Colors) -> "plots.Figure":
    tasks = list(dict.fromkeys(row["scenario"] for row in rows))
    columns = math.ceil(math.sqrt(len(tasks)))
    figure, grid = plots.panels(math.ceil(len(tasks) / columns), columns)
    panel = dict(zip(tasks, grid.flat, strict=False))
    for row in rows:
        axes, name = panel[row["scenario"]], row["learner"]
        if row["runs"]:
            plots.draw_runs(axes, row["runs"], "cost_ratio", name, colors[name], count=False)
        elif name != "floor":
            plots.draw_reference(axes, name, row["cost_ratio"])
        if name == "zero" and row["floor"]:
            plots.draw_reference(axes, "floor at one hop a step", row["floor"])
    for task, axes in panel.items():
        axes.set(xscale="log", yscale="log", title=plots.literal(task))
        axes.set(xlabel="plant steps", ylabel="cost over the optimum")
    for axes in grid.flat[len(tasks) :]:
        axes.remove()
    return figure


def _profiles(rows: list[Row], colors: plots.Colors) -> "plots.Figure":
    figure, ((axes,),) = plots.panels(1, 1)
    figure.set_figwidth(6.5)
    limits = np.geomspace(0.95, 10, 300)
    for name, gaps in gaps_by_entrant(rows).items():
        shares = performance_profile(gaps, limits)
        axes.step(limits, shares, where="post", color=colors[name], label=plots.literal(name))
    axes.set(xscale="log", xlabel="gap", ylabel="share of runs at or below it", ylim=(-0.02, 1.02))
    return figure


def _for_marl_eval(report: Row) -> Row:
    """Nest as env / task / algorithm / run / step. It wants the same steps in every run."""
    rows, ranked = report["results"], [row["learner"] for row in report["ranking"]]
    idle = {row["scenario"]: row for row in rows if row["learner"] == "zero"}
    steps = [report["steps"] * k // _MARL_EVAL_STEPS for k in range(1, _MARL_EVAL_STEPS + 1)]
    tasks: dict[str, Row] = {task: {} for task, row in idle.items() if row["gap"]}

    def metrics(task: str, run: Row, step: int) -> Row:
        reached = [p for p in run["curve"] if p["samples"] <= step and p["gap"]]
        point = reached[-1] if reached and counts(run) else idle[task]
        returns = [float(f"{-cost:.6g}") for cost in point["episode_costs"]]
        return {"return": returns, "inverse_gap": [1 / point["gap"]]}

    for row in rows:
        if row["learner"] in ranked and (task := row["scenario"]) in tasks:
            tasks[task][row["learner"]] = {
                f"run_{number}": {
                    **{
                        f"step_{k}": {"step_count": step, **metrics(task, run, step)}
                        for k, step in enumerate(steps, 1)
                    },
                    "absolute_metrics": metrics(task, run, steps[-1]),
                }
                for number, run in enumerate(row["runs"], 1)
            }
    return {f"lqrnet-{report['suite']}": tasks}
