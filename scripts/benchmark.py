"""`lqrnet benchmark`: learners on a fixed suite."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lqrnet.experiments.destination import Destination
from lqrnet.experiments.plots import went_wrong
from lqrnet.experiments.runs import Row, remarks, tally
from lqrnet.experiments.suites import tasks
from lqrnet.experiments.suites.ranking import SOLVED
from lqrnet.experiments.suites.running import run_suite
from lqrnet.scripts import options
from lqrnet.scripts.console import cell, note, print_json, print_rows, progress_bars, run_commands

_COLUMNS = {
    "scenario": "scenario",
    "learner": "learner",
    "cost_ratio": "cost/optimum",
    "gap": "gap",
    "episodes_diverged": "diverged",
    "samples": "samples",
    "policy_traffic": "traffic",
    "runs": "runs",
    "marks": "marks",
}
_RANKING = {
    "rank": "rank",
    "learner": "learner",
    "iqm_gap": "gap",
    "interval": "95% interval",
    "tasks_solved": "tasks solved",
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
        Option(help="Instead of the whole suite: one of its tasks, a scenario or a file."),
    ] = None,
    steps: Annotated[int, Option(min=1, help="Budget of plant steps per run.")] = tasks.STEPS,
    seeds: options.SeedCount = tasks.SEEDS,
    episodes: Annotated[int, Option(min=1, help="Episodes per score.")] = tasks.EPISODES,
    flags: options.EnvFlags = options.NO_FLAGS,
    learner_options: options.LearnerOptions = None,
    out: options.Out = Path("out/benchmark"),
    figure_format: options.Format = None,
    as_json: options.AsJson = False,
) -> None:
    """Score learners on a versioned suite, beside doing nothing, the optimum and the floor.

    Your function gets (env, steps, seed). It returns a policy, or yields (samples, policy) pairs.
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
        report = run_suite(
            names, suite, scenarios, steps, seeds, episodes, given, chosen, destination, add_bar
        )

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
        row
        | {"runs": tally(row["runs"]), "marks": "; ".join(["Team"] * row["team"] + row["marks"])}
        for row in report["results"]
    ]
    caption = "Suite {suite}, version {suite_version}; medians of {seeds} seeds.".format(**report)
    print_rows(_COLUMNS, rows, caption + " This is not a standard run." * (not report["standard"]))
    if any(row["team"] for row in rows):
        print("A Team's learning is distributed by construction.")
    for task, remark in report["remarks"].items():
        print(f"{task}: {remark}")
    for row in report["results"]:  # the table already shows the runs that went wrong
        runs = [
            r for r in row["runs"] if r["curve"] and not (went_wrong(r) or r["episodes_diverged"])
        ]
        for line in remarks(f"{row['learner']} on {row['scenario']}", runs):
            print(line)
    if "ranking" in report:
        print_rows(_TASKS, report["tasks"], f"A task is solved at a gap of {SOLVED}.")
        ranking = (
            r | {"interval": " to ".join(map(cell, r["interval"]))} for r in report["ranking"]
        )
        print_rows(
            _RANKING,
            ranking,
            "Interquartile means over tasks and seeds. A run that fails, or takes too much "
            "traffic, counts as doing nothing.\nAn entrant that breaks another rule is not ranked.",
        )


if __name__ == "__main__":
    run_commands(benchmark)
