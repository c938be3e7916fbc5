"""This checkout's steps beside those of earlier releases, which are taken from git."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from measuring import Row
from steps import WORKLOADS

ROOT = Path(__file__).parents[1]
COMMITS = {"0.1.0": "d173e94", "0.2.0": "feec5f3"}
PACKAGES = ("envs", "wrappers", "scoring", "learners", "experiments", "scripts")
#: Where a process's arrays happen to lie moves its speed by some percent, so several take part.
PROCESSES, TURNS = 3, 9


def regressions() -> Iterator[Row]:
    yield from beside("0.2.0", WORKLOADS, is_guard=True)


def large_rings() -> Iterator[Row]:
    """These were faster in the first release than in the second."""
    yield from beside("0.1.0", [name for name in WORKLOADS if name.startswith("ring")])


def beside(release: str, names: Iterable[str], is_guard: bool = False) -> Iterator[Row]:
    turns: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for _ in range(PROCESSES):
        with timer(None) as ours, timer(unpacked(release)) as theirs:
            for name, pairs in turns.items():
                timed = [
                    (microseconds(ours, name), microseconds(theirs, name)) for _ in range(TURNS + 1)
                ]
                pairs += timed[1:]  # the first compiles
    for name, pairs in turns.items():
        now, then = map(statistics.median, zip(*pairs, strict=True))
        ratio = statistics.median(old / new for new, old in pairs)
        measured = f"{now:.3g} µs against {then:.3g} µs"
        yield Row(f"{name}: speed over {release}", measured, ratio, 0.97, is_guard=is_guard)


def unpacked(release: str) -> Path:
    """Return a folder from which `import lqrnet` gives that release."""
    folder = ROOT / "build" / "releases" / release
    if not (folder / "lqrnet").exists():
        archive = subprocess.check_output(["git", "archive", COMMITS[release]], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "tree", filter="data")
        for package in filter(Path.exists, (folder / "tree" / name for name in PACKAGES)):
            package.rename(folder / "tree" / "core" / package.name)
        (folder / "tree" / "core").rename(folder / "lqrnet")
    return folder


@contextmanager
def timer(release: Path | None) -> Iterator[subprocess.Popen[str]]:
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(release or "")}
    command, pipe = [sys.executable, str(ROOT / "benchmarks" / "steps.py")], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=variables, text=True) as process:
        yield process


def microseconds(process: subprocess.Popen[str], name: str) -> float:
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())
