"""Doing a benchmark's runs, here or elsewhere, and keeping them until the report is written."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lqrnet.envs import Scenario
from lqrnet.envs.settings import Settings
from lqrnet.experiments.execution.executors import run_locally, run_on_dask
from lqrnet.experiments.execution.imports import Imports, were_edited
from lqrnet.experiments.runs import Row
from lqrnet.experiments.suites.entrants import Entrant, Rules
from lqrnet.experiments.sweeps.jobs import RESULTS_REVISION, digest
from lqrnet.experiments.tables import json_text
from lqrnet.files.atomic import write_atomically
from lqrnet.learners.specs import Options, learner_spec
from lqrnet.learners.training import Progress
from lqrnet.learners.user_code.sources import Source
from lqrnet.version import VERSION


class Run(NamedTuple):
    entrant: Entrant
    task: Settings
    rules: Rules
    seed: int


@dataclass(frozen=True, eq=False)
class Job:
    """A run whose entrant has a name or a file, and so can be sent, or recognised later."""

    origin: str | Source
    options: Options
    task: Settings
    rules: Rules
    seed: int
    release: str = VERSION

    @classmethod
    def of(cls, run: Run) -> "Job | None":
        spec = run.entrant.spec
        return (
            cls(spec.origin, spec.options, run.task, run.rules, run.seed) if spec.origin else None
        )

    @property
    def source(self) -> Source | None:
        return self.origin if isinstance(self.origin, Source) else None

    @cached_property
    def key(self) -> str:
        """A hash of all that decides the result."""
        learner = [self.source.label, self.source.digest] if self.source else self.origin
        plant = digest(Scenario(self.task.network, initial_gain=self.task.initial_gain))
        spec = learner_spec(self.origin).with_options(self.options)
        identity = [learner, spec.recorded_options(), plant, self.task.options()]
        text = json_text([*identity, repr(self.rules), self.seed, self.release, RESULTS_REVISION])
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def run(self) -> Row:
        entrant = Entrant(learner_spec(self.origin).with_options(self.options))
        return entrant.run(self.task, self.rules, self.seed)


@dataclass(frozen=True)
class Runner:
    """Does runs in this process, unless it has `workers` or a `scheduler`."""

    workers: int | None
    scheduler: str | None
    note: Callable[[str], object]  # tells the user something

    def check(self, entrants: dict[str, Entrant]) -> None:
        if self.workers and self.scheduler:
            raise ValueError("workers counts local processes, so it cannot go with scheduler")
        for label, entrant in entrants.items():
            if (self.workers or self.scheduler) and not entrant.spec.origin:
                raise ValueError(
                    f"{label} cannot be sent to another process: give it as 'file.py:Name'"
                )

    def results(self, runs: Sequence[Run], folder: Path | None, advance: Progress) -> list[Row]:
        """Keep each finished run in `folder`, and do only those that are not there yet."""
        jobs = [Job.of(run) for run in runs]
        done = {k: kept for k, job in enumerate(jobs) if job and (kept := _kept(job, folder))}
        if done:
            self.note(f"going on from {len(done)} of {len(runs)} runs, kept in {folder}")
        advance(len(done), len(runs))
        for k, outcome in self._outcomes(runs, {k: j for k, j in enumerate(jobs) if k not in done}):
            if isinstance(outcome, str):
                outcome = runs[k].entrant.failure(runs[k].seed, outcome)
            # The cause of a failure may be gone by the next try.
            if folder and (job := jobs[k]) and outcome["status"] != "failed":
                text = json.dumps(outcome, default=lambda array: np.asarray(array).tolist())
                write_atomically(folder / f"{job.key}.json", text)
            done[k] = outcome
            advance(len(done), len(runs))
        return [{key: done[k][key] for key in done[k] if key != "imports"} for k in sorted(done)]

    def forget(self, runs: Sequence[Run], folder: Path | None) -> None:
        """Once they are in a report, the next benchmark should do them anew."""
        if folder:
            for job in filter(None, map(Job.of, runs)):
                (folder / f"{job.key}.json").unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # it may hold another benchmark's runs
                folder.rmdir()

    def _outcomes(
        self, runs: Sequence[Run], pending: dict[int, Job | None]
    ) -> Iterator[tuple[int, Row | str]]:
        if not (self.workers or self.scheduler):
            imports = Imports(loads_early=True)
            for k in pending:
                entrant, task, rules, seed = runs[k]
                yield k, imports.noted(partial(entrant.run, task, rules, seed), entrant.spec.source)
        elif places := {job: k for k, job in pending.items() if job}:
            outcomes = (
                run_on_dask(list(places), self.scheduler, self.note)
                if self.scheduler
                else run_locally(list(places), self.workers or 1)
            )
            with contextlib.closing(outcomes):
                yield from ((places[job], outcome) for job, outcome in outcomes)


def _kept(job: Job, folder: Path | None) -> Row | None:
    if not folder:
        return None
    try:
        record = json.loads((folder / f"{job.key}.json").read_bytes())
        is_sound = record["seed"] == job.seed and bool(record["curve"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    is_stale = job.source and were_edited(record.get("imports", {}), job.source.folder)
    return record if is_sound and not is_stale else None
