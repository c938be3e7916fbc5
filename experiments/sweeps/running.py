"""Running a grid, or what is left of it."""

import contextlib
import os
import sys
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from lqrnet.experiments.destination import FIGURE_FORMATS, prepare_folder
from lqrnet.experiments.execution.executors import (
    ClusterFault,
    local_cores,
    run_locally,
    run_on_dask,
)
from lqrnet.experiments.execution.imports import file_hash
from lqrnet.experiments.runs import AddBar, Row, no_bar
from lqrnet.experiments.sweeps.grid import read_grid
from lqrnet.experiments.sweeps.jobs import failure, is_current, load_record, save_record
from lqrnet.experiments.sweeps.report import Report
from lqrnet.support.checks import one_of, whole_number

_REASONS_SHOWN = 5


class Outcome(NamedTuple):
    rows: list[Row]
    reused: int
    files: list[Path]
    #: There were runs to do, and the cluster could do none of them.
    nothing_ran: bool


def sweep(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str] = "out/sweep",
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    format: str = "png",
) -> list[Row]:
    """Run a sweep file, or resume it in `out`. Return a row per run, with its "curve".

    Args:
        workers: Local processes. Default: all cores.
        scheduler: The address of a Dask scheduler to run on instead.
        format: Of the figures: "png", "pdf" or "svg".
    """
    return run_sweep(Path(file), Path(out), workers, scheduler, format, {}, {}).rows


def run_sweep(
    file: Path,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    format: str,
    env_options: dict[str, Any],
    options: dict[str, Any],
    add_bar: AddBar = no_bar,
    note: Callable[[str], object] = lambda message: print(message, file=sys.stderr),
) -> Outcome:
    if workers and scheduler:
        raise ValueError("--workers counts local processes, so it cannot go with --scheduler")
    count = local_cores() if workers is None else whole_number("workers", workers, 1)
    one_of("format", format, FIGURE_FORMATS)
    jobs, refusals = read_grid(file, env_options, options)
    prepare_folder(out, ". A sweep writes many files; --format sets the kind of its figures")
    for refusal in refusals:
        note(f"will fail on {refusal}")

    distinct = {job.key: job for job in jobs}
    load = partial(load_record, out, hasher=cache(file_hash))
    records = {key: record for key, job in distinct.items() if (record := load(job))}
    if older := sum(not is_current(record) for record in records.values()):
        note(
            f"{older} finished runs are from another release, whose learners and columns may "
            f"differ. Delete {out / 'runs'} to do them again"
        )
    pending = [job for key, job in distinct.items() if key not in records]
    reasons: Counter[str] = Counter()
    nothing_ran = bool(pending)
    if pending:
        advance = add_bar("runs")
        advance(len(records), len(distinct))
        outcomes = (
            run_on_dask(pending, scheduler, note) if scheduler else run_locally(pending, count)
        )
        with contextlib.closing(outcomes):
            for job, outcome in outcomes:
                nothing_ran &= isinstance(outcome, ClusterFault)
                if isinstance(outcome, str):  # not kept, so the next sweep tries again
                    records[job.key] = failure(outcome)
                    reasons[f"{job.learner}: {outcome}"] += 1
                else:
                    save_record(out, job, outcome)
                    records[job.key] = outcome
                advance(len(records), len(distinct))
    for reason, runs in reasons.most_common(_REASONS_SHOWN):
        note(
            f"{runs} of {len(distinct)} runs failed, to be tried again by the next sweep. {reason}"
        )
    if len(reasons) > _REASONS_SHOWN:
        note(f"results.csv has {len(reasons) - _REASONS_SHOWN} more reasons for failures")

    report = Report(jobs, records)
    files = [out / name for name in report.write(out, format)]
    return Outcome(report.rows, len(distinct) - len(pending), files, nothing_ran)
