"""Sharing a large batch's work among threads.

These are Python's threads, on code that releases the GIL. numba's own pools either break in a
forked child or when two threads use them at once.
"""

import functools
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from lqrnet.support.arrays import Floats

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")

_FLOATS_PER_PIECE = 2**17  # with fewer, waking a thread takes about as long as the piece
_MOST_PIECES = 32


def pieces(rows: int, floats: int) -> list[slice]:
    """Split rows that hold so many floats in all into pieces that are worth a thread's while."""
    count = max(min(floats // _FLOATS_PER_PIECE, rows, _MOST_PIECES), 1)
    return [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]


def thread_limit() -> int:
    """Keep to the limits on numba and BLAS. A worker process already has siblings on the cores."""
    if multiprocessing.parent_process() is not None:
        return 1
    return min([numba.config.NUMBA_NUM_THREADS, *(pool.num_threads for pool in _blas_pools())])


def share(work: Callable[[Piece], Outcome], parts: Sequence[Piece]) -> list[Outcome]:
    """Do the work on each part, in any order. A thread that is held up takes fewer parts."""
    waiting, outcomes = list(parts), []

    def take_parts() -> None:
        while True:
            try:
                part = waiting.pop()
            except IndexError:
                return
            outcomes.append(work(part))

    helpers = [_pool().submit(take_parts) for _ in range(min(thread_limit(), len(parts)) - 1)]
    try:
        take_parts()
    finally:  # even on Ctrl-C, nothing may write to the caller's arrays after this returns
        waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return outcomes


def converted(array: Floats, dtype: Any) -> Floats:
    """Return `array.astype(dtype)`."""
    if array.size < 2 * _FLOATS_PER_PIECE:
        return array.astype(dtype)
    out = np.empty(array.shape, dtype)
    share(lambda rows: np.copyto(out[rows], array[rows]), pieces(len(array), array.size))
    return out


@functools.cache
def _blas_pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="lqrnet")


if hasattr(os, "register_at_fork"):  # a child inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)
