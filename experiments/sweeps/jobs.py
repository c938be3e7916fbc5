"""One run of a sweep: what identifies it, doing it, and keeping its record."""

import dataclasses
import hashlib
import json
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.envs import Scenario, make_lqr_network
from lqrnet.envs.scenarios.scenario import stored_defaults
from lqrnet.experiments.execution.imports import Hasher, file_hash, were_edited
from lqrnet.experiments.execution.job import Record
from lqrnet.experiments.runs import (
    learning_figures,
    regret_curve,
    scored_curve,
    spread_out,
    traffic_per_link,
    train_and_mark,
)
from lqrnet.experiments.tables import json_text
from lqrnet.files.atomic import write_atomically
from lqrnet.files.binary import sparse_fields
from lqrnet.files.text import require_version
from lqrnet.learners.specs import learner_spec
from lqrnet.learners.training import plan
from lqrnet.learners.user_code.sources import Source
from lqrnet.scoring.measures import why_unscored
from lqrnet.version import VERSION

RECORD_VERSION = 3
#: Raised by a release that corrects what a job gives, so that older records are not reused.
RESULTS_REVISION = 1
_STAMP = {"version": RECORD_VERSION, "release": VERSION}


def digest(scenario: Scenario) -> str:
    """Return a hash of a scenario's content, so that an edited file is another scenario."""
    content = hashlib.sha256()
    for name, value in (stored_defaults(scenario) | scenario.network.parts()).items():
        if name.endswith("_names"):  # they change no result
            continue
        parts = sparse_fields(value).values() if sparse.issparse(value) else [value]
        for array in (np.asarray(part, dtype=float) for part in parts):
            content.update(f"{name}{array.shape}".encode() + array.tobytes())
    return content.hexdigest()


@dataclass(frozen=True, eq=False)
class Job:
    """A run. It carries its network and the user's code, so a worker needs no files."""

    scenario_name: str
    scenario: Scenario
    scenario_digest: str
    env: dict[str, Any]
    learner: str
    options: dict[str, Any]
    steps: int | None
    episodes: int
    seed: int
    source: Source | None = None
    resets: bool = True
    release: str = VERSION

    @cached_property
    def key(self) -> str:
        """A hash of all that decides the result."""
        identity = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name not in ("scenario_name", "scenario", "source", "release", "resets")
        } | {"revision": RESULTS_REVISION}
        if not self.resets:  # left out otherwise, so that older records keep their keys
            identity["resets"] = False
        if self.source:
            identity["source"] = self.source.digest
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]

    def run(self) -> Record:
        return _run(self)


def failure(message: str) -> Record:
    return {**_STAMP, "status": "failed", "message": message, "curve": []}


def _run(job: Job) -> Record:
    """Train and score. The learner's refusal of the task is a record.

    Any other error is left to the executor: its cause may be gone by the next try.
    """
    with job.source.in_use() if job.source else nullcontext():
        env = make_lqr_network(job.scenario, **job.env)
        spec = learner_spec(job.source or job.learner).with_options(job.options)
        spec.build()  # an error in a constructor is no refusal
        try:
            plan(spec, env, [job.seed], job.steps, resets=job.resets)
        except ValueError as error:
            return failure(str(error)) | {"refused": True}
        (result,), marks = train_and_mark(spec, env, [job.seed], job.steps, resets=job.resets)
        if not result.history:
            raise ValueError(f"it gave no policy, and ended so: {result.message}")
        unscored = why_unscored(env)
        curve = scored_curve([] if unscored else spread_out(result.history), env, job.episodes)
        price = learning_figures(result.learning) | {"regret_curve": regret_curve(result.learning)}
    return {
        **_STAMP,
        "status": result.status,
        "stable": result.stable,
        "message": result.message + (f"; not scored: {unscored}" if unscored else ""),
        **(curve[-1] if curve else {}),
        "samples": result.steps,
        "traffic": traffic_per_link(result, env),
        "marks": marks,
        "curve": curve,
        **price,
    }


def is_current(record: Record) -> bool:
    """Up to version 2, records lack marks and the verdict on the stability of a user's policy."""
    return all(record[key] == value for key, value in _STAMP.items())


def save_record(folder: Path, job: Job, record: Record) -> None:
    write_atomically(folder / "runs" / f"{job.key}.json", json_text(record))


def load_record(folder: Path, job: Job, hasher: Hasher = file_hash) -> Record | None:
    """Return the record of a finished job. One that is damaged or out of date is unfinished."""
    path = folder / "runs" / f"{job.key}.json"
    try:
        record = json.loads(path.read_bytes())
        version = record["version"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    require_version(path, version, RECORD_VERSION)
    if version == 1:  # it has no floor, gap, locality, bits, warnings or stability
        record["release"] = "0.1.0"
    if not {"release", "status", "message", "curve"} <= set(record):
        return None
    if job.source and were_edited(record.get("imports", {}), job.source.folder, hasher):
        return None
    # Up to version 2, every failure was kept, and none said whether it was a refusal.
    return record if record["status"] != "failed" or record.get("refused") else None
