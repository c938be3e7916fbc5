"""`lqrnet sweep`: a grid of runs that survives being killed."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from lqrnet.experiments.runs import tally
from lqrnet.experiments.sweeps.running import run_sweep
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, progress_bars, run_commands


def sweep(
    file: Annotated[Path, Argument(help="A TOML file with the grid. It may name code to run.")],
    out: Annotated[Path, Option(help="Folder for the files that are written.")] = Path("out/sweep"),
    workers: Annotated[
        int | None, Option(min=1, help="Local processes. Default: all cores.")
    ] = None,
    scheduler: options.Scheduler = None,
    env_options: options.EnvOptions = None,
    learner_options: options.LearnerOptions = None,
    figure_format: options.Format = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a grid of scenarios, learners, options and seeds. Run it again to resume."""
    given = options.EnvFlags(env_options=env_options).options()
    chosen = options.learner_options_from(learner_options)
    with progress_bars() as add_bar:
        rows, reused, files, nothing_ran = run_sweep(
            file, out, workers, scheduler, figure_format or "png", given, chosen, add_bar, note
        )
    if as_json:
        counts = {
            "runs": len(rows),
            "reused": reused,
            "statuses": Counter(r["status"] for r in rows),
        }
        unstable = sum(row.get("stable") is False for row in rows)
        blown_up = sum(bool(row.get("episodes_diverged")) for row in rows)
        print_json(
            {**counts, "unstable": unstable, "blown_up": blown_up, "files": list(map(str, files))}
        )
    else:
        print(f"{len(rows)} runs, {reused} of them finished earlier: {tally(rows)}")
        if doubted := sum(bool(row.get("warnings")) for row in rows):
            print(f"{doubted} scores have warnings, which results.csv holds")
        print("\n".join(f"wrote {name}" for name in files))
    if nothing_ran or all(row["status"] == "failed" for row in rows):
        what = "the cluster did no run" if nothing_ran else "every run failed"
        note(f"error: {what}. results.csv has the reasons")
        raise Exit(1)


if __name__ == "__main__":
    run_commands(sweep)
