"""Batches and the JAX env beside their rivals, per env step on `paper`."""

import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from measuring import Row, microseconds, probe, speed_up, stepping
from threadpoolctl import ThreadpoolController

import lqrnet

COPIES, EPISODE = 4096, 100


def batches() -> Iterator[Row]:
    us = probe(script="batches.py")
    yield speed_up("4,096 copies over VMAS", us["vmas"], us["batch"], 25)
    yield speed_up("4,096 copies over JaxMARL", us["jaxmarl"], us["batch"], 25)
    yield speed_up("4,096 copies over a bare JAX plant", us["bare"], us["batch"], 1)
    yield speed_up("the same, if that never restarts", us["endless"], us["batch"], None)
    yield speed_up("make_jax_env over the bare JAX plant", us["bare"], us["jax"], 0.8)
    yield speed_up("the same, if that never restarts", us["endless"], us["jax"], None)
    yield from two_cores(65_536)
    yield from two_cores(262_144)


def sensors() -> Iterator[Row]:
    us = microseconds(
        exact=batch_steps(COPIES, threads=1), noisy=batch_steps(COPIES, threads=1, sensor_std=0.1)
    )
    yield speed_up("4,096 copies with noisy sensors over without", us["exact"], us["noisy"], 0.7)


def two_cores(copies: int) -> Iterator[Row]:
    us = microseconds(
        one=batch_steps(copies, threads=1),
        two=batch_steps(copies, threads=2),
        alone=arithmetic(threads=1),
        shared=arithmetic(threads=2),
    )
    yield speed_up(f"{copies:,} copies on two cores over one", us["one"], us["two"], 1.6)
    yield speed_up("what the machine gave plain arithmetic", us["alone"], us["shared"], None)


def arithmetic(threads: int) -> Callable[[], int]:
    """Work that shares nothing and fits in the cache, so only the machine limits its speed-up."""
    pool, numbers = ThreadPoolExecutor(threads), np.ones((40, 30_000))

    def logarithms(row: np.ndarray) -> None:
        for _ in range(50):
            np.log1p(row, out=row)

    return lambda: len(list(pool.map(logarithms, numbers)))


def batch_steps(copies: int, threads: int, **options: object) -> Callable[[], int]:
    """An episode, with its start and the restart at its end."""
    batch = lqrnet.make_batch_env("paper", copies, **options)
    episode = stepping(batch, EPISODE, lambda _: False, np.zeros((copies, 4, 1), np.float32))
    pools = ThreadpoolController()

    def work() -> int:
        with pools.limit(limits=threads):
            return episode() * copies

    return work


def on_one_core() -> dict[str, float]:
    """This needs a process of its own, since JAX and torch size their pools when they load."""
    if hasattr(os, "sched_setaffinity"):  # elsewhere, JAX may use more cores than we do
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import rivals

    from lqrnet.wrappers.jax import make_jax_env

    env, idle = make_jax_env("paper"), np.zeros(4, np.float32)
    return microseconds(
        batch=batch_steps(COPIES, threads=1),
        bare=rivals.scanned(rivals.BarePlant(restarts=True), idle, COPIES, EPISODE),
        endless=rivals.scanned(rivals.BarePlant(restarts=False), idle, COPIES, EPISODE),
        jax=rivals.scanned(env, rivals.idle_actions(env), COPIES, EPISODE),
        jaxmarl=rivals.jaxmarl_spread(COPIES, 25),
        vmas=rivals.vmas_spread(COPIES, 25),
    )


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "w") as report:
        os.dup2(2, 1)  # importing JaxMARL prints, and undoes any change to sys.stdout
        json.dump(on_one_core(), report)
