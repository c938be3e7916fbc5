"""Running jobs on local processes or on Dask. Both yield each job with its record or its fault."""

import contextlib
import logging
import os
import queue
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from lqrnet.experiments.execution.job import AnyJob, Record
from lqrnet.experiments.execution.worker import Workers, run_isolated
from lqrnet.support.checks import described
from lqrnet.version import VERSION

Outcomes = Generator[tuple[AnyJob, Record | str], None, None]
_CONNECT_SECONDS, _PATIENCE_SECONDS = 10, 2
_SPARE_FILES = 24


class ClusterFault(str):
    """Why a job failed, where the cause is the cluster and not the run."""


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(jobs: Sequence[AnyJob], count: int) -> Outcomes[AnyJob]:
    if sys.platform != "win32":
        import resource

        if (files := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) > 0:
            count = min(count, max((files - _SPARE_FILES) // 2, 1))
    workers, threads = Workers(), ThreadPoolExecutor(count)
    try:
        futures = {threads.submit(workers.run, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.close()


def run_on_dask(
    jobs: Sequence[AnyJob], address: str, note: Callable[[str], object]
) -> Outcomes[AnyJob]:
    """The scheduler itself moves a dead worker's jobs to another."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError("--scheduler needs Dask: install lqrnet with its [dask] extra") from None

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ValueError(f"no Dask scheduler answered at {address}") from None
    lost = ValueError(
        f"the Dask scheduler at {address} was lost. Finished runs are saved, and the same command "
        f"goes on from them"
    )
    with _quiet("distributed"), client:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        futures = {client.submit(run_isolated, job, pure=False): job for job in jobs}
        for future in futures:
            future.add_done_callback(finished.put)
        had_workers = True
        while futures:
            try:
                future = finished.get(timeout=_PATIENCE_SECONDS)
            except queue.Empty:
                try:
                    has_workers = client.status == "running" and bool(client.nthreads())
                except Exception:
                    raise lost from None
                if client.status != "running":
                    raise lost from None
                if had_workers and not has_workers:
                    note("the scheduler has no workers; waiting for some")
                had_workers = has_workers
                continue
            try:
                outcome = future.result()
            except Exception as error:
                if future.status != "error" and not isinstance(error, KilledWorker):
                    raise lost from None
                outcome = _fault_of_the_cluster(error)
            future.release()
            yield futures.pop(future), outcome


def _fault_of_the_cluster(error: BaseException) -> ClusterFault:
    """A run's own errors come back as its outcome, so this one is the cluster's."""
    while error.__cause__:  # Dask's own says only that a task could not be read
        error = error.__cause__
    advice = f". Its scheduler and all its workers need lqrnet {VERSION}"
    advice *= isinstance(error, ImportError)
    return ClusterFault(f"on the Dask cluster, {described(error)}{advice}")


@contextlib.contextmanager
def _quiet(package: str) -> Iterator[None]:
    """Dask logs a traceback for each connection that breaks, where one sentence is enough."""
    names = [name for name in logging.root.manager.loggerDict if name.split(".")[0] == package]
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
