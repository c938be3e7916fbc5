"""`lqrnet benchmark`: learners on a fixed suite."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import Row, remarks, trouble
from lqrnet.experiments.suites import tasks
from lqrnet.experiments.suites.jobs import Runner
from lqrnet.experiments.suites.ranking import SOLVED, idle_rows
from lqrnet.experiments.suites.report import in_words
from lqrnet.experiments.suites.running import Request, run_suite
from lqrnet.scripts import options
from lqrnet.scripts.console import (
    cell,
    note,
    print_json,
    print_rows,
    print_table,
    progress_bars,
    run_commands,
)
from lqrnet.scripts.summaries import print_learning

_COLUMNS = {
    "scenario": "scenario",
    "learner": "learner",
    "cost_ratio": "cost/optimum",
    "gap": "gap",
    "worst_gap": "worst",
    "episodes_diverged": "diverged",
    "samples": "samples",
    "policy_traffic": "traffic",
    "policy_bits": "bits",
    "runs": "runs",
    "marks": "marks",
}
_RANKING = {
    "rank": "rank",
    "learner": "learner",
    "iqm_gap": "IQM",
    "interval": "95% interval",
    "tasks_solved": "tasks solved",
    "worst_task": "worst task",
    "worst_gap": "worst gap",
    "policy_bits": "most bits",
    "marks": "marks",
}
_TASKS = {"scenario": "task", "best": "best", "gap": "gap", "solved": "solved"}


@options.with_env_flags
def benchmark(
    learners: Annotated[
        list[str] | None,
        Argument(help="Built-in names, file.py:Name or module:Name. Default: all built-in ones."),
    ] = None,
    suite: Annotated[str, Option(help=f"One of {', '.join(tasks.SUITES)}.")] = "default",
    scenario: Annotated[
        list[str] | None,
        Option(help="Not the whole suite, but a task of it, a scenario or a file; repeatable."),
    ] = None,
    steps: Annotated[int, Option(min=1, help="Budget of plant steps per run.")] = tasks.STEPS,
    seeds: options.SeedCount = tasks.SEEDS,
    episodes: Annotated[int, Option(min=1, help="Episodes per score.")] = tasks.EPISODES,
    draw: Annotated[int, Option(min=0, help="Which set of plants the suite field draws.")] = 0,
    flags: options.EnvFlags = options.NO_FLAGS,
    learner_options: options.LearnerOptions = None,
    out: options.Out = Path("out/benchmark"),
    workers: Annotated[
        int | None, Option(min=1, help="Do the runs in so many other processes.")
    ] = None,
    scheduler: options.Scheduler = None,
    figure_format: options.Format = None,
    as_json: options.AsJson = False,
) -> None:
    """Score learners on a versioned suite, beside doing nothing, the optimum and the floor.

    Your function gets (env, steps, seed). It returns a policy, or yields (samples, policy) pairs.
    After an interruption, the same command goes on from the runs that were finished.
    """
    given = flags.options()
    scenarios = {
        name: flags.scenario(name) if Path(name).suffix else name for name in scenario or ()
    }
    if not any(Path(name).suffix for name in scenarios):
        flags.require_no_file()
    names = options.split_names(learners or ())
    chosen = options.learner_options_from(learner_options)
    destination = Destination.prepare(out, "benchmark", figure_format)
    with progress_bars() as add_bar:
        request = Request(names, suite, scenarios, steps, seeds, episodes, draw, given, chosen)
        report = run_suite(request, destination, Runner(workers, scheduler, note), add_bar)

    if as_json:
        print_json(report)
    else:
        _print_report(report)
    runs = [(row, run) for row in report["results"] for run in row["runs"]]
    failures = [
        f"{row['learner']} failed on {row['scenario']}: {run['message']}"
        for row, run in runs
        if run["status"] == "failed"
    ]
    note("\n".join([*dict.fromkeys(failures), f"wrote {destination.file('*')}"]))
    if not any(run["curve"] for _, run in runs):
        raise ValueError("every run failed")


def _print_report(report: Row) -> None:
    rows = [
        in_words(row | {"marks": ["Team"] * row["team"] + row["marks"]})
        for row in report["results"]
    ]
    caption = "Suite {suite}, version {suite_version}; medians of {seeds} seeds.".format(**report)
    if any("by_seed" in row for row in rows):
        caption += f" Each seed has its own plant, from draw {report['draw']}."
    caption += " This is not a standard run." * (not report["standard"])
    print_rows(_COLUMNS, _with_designs(rows), caption)
    print(
        "Worst is the highest gap of any seed, and diverged is the share of all seeds' episodes "
        "that blew up.\nTraffic (in numbers) and bits are what a policy sends per link and step."
    )
    if any(row.get("design_ratio") for row in rows):
        print("Design is a controller from the known plant, at one hop a step. It is not ranked.")
    if any(row["team"] for row in rows):
        print("A Team's agents are separate objects, and are marked if seen to share state.")
    for task, bits in report.get("max_bits", {}).items():
        print(f"{task}: A policy may send {bits} bits per link and step.")
    for task, remark in report["remarks"].items():
        print(f"{task}: {remark}")
    for row in report["results"]:  # the table already counts the runs that went wrong
        runs = [run for run in row["runs"] if not trouble(run)]
        for line in remarks(f"{row['learner']} on {row['scenario']}", runs):
            print(line)
    print_learning({"scenario": "scenario", "learner": "learner"}, report["results"])
    if "ranking" in report:
        caption = f"A task is solved by a median gap of {SOLVED} or less, if no run has a penalty."
        print_rows(_TASKS, report["tasks"], caption)
        if report["ranking"]:
            _print_entered(report["ranking"])
            _print_ranking(report["ranking"])
        for task in (task for task in report["tasks"] if task["scenario"] not in idle_rows(rows)):
            print(f"{task['scenario']} is left out of the ranking: doing nothing has no gap there.")
        for name, reason in report["unranked"].items():
            print(f"{name} is not ranked: {reason}.")


def _with_designs(rows: list[Row]) -> Iterator[Row]:
    """Add a line for `design` after the last of a task's rows that has its ratio."""
    lasts = {row["scenario"]: row for row in rows if row.get("design_ratio")}
    for row in rows:
        yield row
        if row is lasts.get(row["scenario"]):
            ratio = row["design_ratio"]
            figures = {"learner": "design", "cost_ratio": ratio, "gap": row["design_gap"]}
            yield dict.fromkeys(_COLUMNS) | {"scenario": row["scenario"]} | figures


def _print_entered(ranking: list[Row]) -> None:
    lines = []
    for row in ranking:
        for task, entry in row["entered"].items():
            pairs = zip(entry["gaps"], entry["penalties"], strict=True)
            gaps = " ".join(cell(gap) + "*" * bool(penalty) for gap, penalty in pairs)
            penalties = ", ".join(dict.fromkeys(filter(None, entry["penalties"])))
            lines.append([row["learner"], task, gaps, penalties])
    print_table(
        ["learner", "task", "gap that each seed enters with", "penalty"],
        lines,
        "* A run with a penalty enters with the gap of doing nothing (zero), or its own if worse.",
    )


def _print_ranking(ranking: list[Row]) -> None:
    rows = (
        row
        | {
            "interval": row["interval"] and " to ".join(map(cell, row["interval"])),
            "tasks_solved": f"{row['tasks_solved']} of {len(row['entered'])}",
            "marks": "; ".join(row["marks"]),
        }
        for row in ranking
    )
    count = sum(len(entry["gaps"]) for entry in ranking[0]["entered"].values())
    cut = f", without the lowest {count // 4} and the highest {count // 4}" * (count >= 4)
    print_rows(
        _RANKING,
        rows,
        f"The IQM is the mean of a learner's gaps above ({count} in all){cut}.\n"
        "Its interval allows for the choice of seeds and of episodes, and needs two of each.",
    )


if __name__ == "__main__":
    run_commands(benchmark)
