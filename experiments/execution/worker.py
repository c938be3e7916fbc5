"""A process that does one run after another, so that a run that crashes takes no other with it.

It is a plain subprocess. That takes two file descriptors, works inside a Dask worker, and does not
import the user's script again, as multiprocessing would.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from typing import Any

from threadpoolctl import threadpool_limits

from lqrnet.experiments.execution.imports import Imports
from lqrnet.experiments.execution.job import Record, Runnable
from lqrnet.experiments.runs import reason_of
from lqrnet.version import VERSION

_ATTEMPTS = 3


class Workers:
    """Runs jobs for any number of threads, each in a process that no other is using."""

    def __init__(self) -> None:
        self._idle: list[subprocess.Popen[bytes]] = []
        self._all: set[subprocess.Popen[bytes]] = set()
        self._lock, self._closed = threading.Lock(), False

    def run(self, job: Runnable) -> Record | str:
        """Return the job's record, or what went wrong in a way that a later try might not."""
        deaths = 0
        while deaths < _ATTEMPTS:
            process: Any = self._take()
            try:
                pickle.dump(job, process.stdin)
                process.stdin.flush()
                outcome = pickle.load(process.stdout)
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                outcome, deaths = None, deaths + 1
            if outcome is not None:
                self._idle.append(process)
                return outcome
            self._end(process)
        return f"its process died {_ATTEMPTS} times, last with exit status {process.returncode}"

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in list(self._all):
            process.kill()
            process.wait()
        for process in self._idle:
            self._end(process)

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("the workers have been closed")
            if self._idle:
                return self._idle.pop()
            code = f"import sys; sys.path[:] = {sys.path!r}\n"
            code += f"from {__name__} import spawn_main; spawn_main()"
            process = subprocess.Popen(
                [sys.executable, "-c", code],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=None if sys.__stderr__ else subprocess.DEVNULL,
            )
            self._all.add(process)
            return process

    def _end(self, process: Any) -> None:
        for pipe in (process.stdin, process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
        process.wait()
        self._all.discard(process)


_on_this_host = Workers()


def run_isolated(job: Runnable) -> Record | str:
    """What a Dask worker's threads call."""
    return _on_this_host.run(job)


def spawn_main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers itself
    # The pipes get descriptors of their own, so that a learner may print, or read its input.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    jobs: queue.SimpleQueue[Runnable] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(incoming))
        finally:  # the pipe closes however the parent ends
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    imports = Imports()
    while True:
        outcome = _outcome(jobs.get(), imports)
        sys.stdout.flush()
        pickle.dump(outcome, outgoing)
        outgoing.flush()


def _outcome(job: Runnable, imports: Imports) -> Record | str | None:
    """None asks for a new process: on a cluster, this one may outlive the code that it imported."""
    if imports.are_stale():
        return None
    import scipy.linalg  # noqa: F401 (loads its BLAS, so that the limit below covers it)

    try:
        if job.release != VERSION:
            raise RuntimeError(f"the worker has lqrnet {VERSION}, but the run needs {job.release}")
        # One thread each keeps workers out of each other's way, and results the same on every one.
        with threadpool_limits(1):
            return imports.noted(job.run, job.source)
    except (Exception, SystemExit) as error:
        return reason_of(error)
