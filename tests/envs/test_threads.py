"""Large batches share their steps among threads, and nothing but the speed shows it."""

import copy
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lqrnet
from lqrnet.support import threads

COPIES = 20_001
OPTIONS = {"link_loss": 0.2, "link_delay": 1, "max_cycles": 3}


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)


def play(copies=COPIES):
    batch = lqrnet.make_batch_env("paper", copies, **OPTIONS)
    observations = batch.reset(seed=0)
    for _ in range(5):
        observations, rewards, *_ = batch.step(-0.2 * observations[..., 1:2])
    return np.column_stack([observations.reshape(copies, -1), rewards, batch.traffic])


def test_pieces_cover_the_rows_once():
    assert threads.pieces(100, 1000) == [slice(0, 100)]
    rows = [list(range(7)[piece]) for piece in threads.pieces(7, 3 * 2**17)]
    assert rows == [[0, 1], [2, 3], [4, 5, 6]]


def test_threads_change_no_bit_even_when_batches_step_at_once(three_threads, monkeypatch):
    with ThreadPoolExecutor(2) as users:
        first, second = users.map(play, [COPIES] * 2)
    assert any(thread.name.startswith("lqrnet") for thread in threading.enumerate())
    monkeypatch.setattr(threads, "_FLOATS_PER_PIECE", 2**40)
    np.testing.assert_array_equal(first, play())
    np.testing.assert_array_equal(first, second)


def test_a_large_network_runs_alike_in_groups_and_one_copy_at_a_time():
    def last_state(copies):
        batch = lqrnet.make_batch_env("ring", copies, n_agents=60, **OPTIONS)
        observations = batch.reset(seed=list(range(9))[-copies:])
        for _ in range(5):
            observations, *_ = batch.step(-0.2 * observations[..., 1:2])
        return batch.state()[-1]

    np.testing.assert_array_equal(last_state(9), last_state(2))


def test_a_bad_action_in_one_piece_changes_no_piece(three_threads):
    batch, actions = lqrnet.make_batch_env("paper", COPIES), np.ones((COPIES, 4, 1))
    batch.reset(seed=0)
    twin, actions[7, 2] = copy.deepcopy(batch), np.inf
    with pytest.raises(ValueError, match="agent_2 in copy 7"):
        batch.step(actions)
    actions[7, 2] = 0
    np.testing.assert_array_equal(batch.step(actions)[0], twin.step(actions)[0])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_steps_on_threads_of_its_own(three_threads):
    expected = play()
    if not (child := os.fork()):
        try:
            signal.alarm(60)
            os._exit(0 if np.array_equal(play(), expected) and threading.active_count() > 1 else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_workers_and_limited_blocks_stay_on_one_thread(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    with threadpool_limits(2):
        assert threads.thread_limit() == 2
        with ProcessPoolExecutor(1) as worker:
            assert worker.submit(threads.thread_limit).result() == 1
    if any(pool["user_api"] == "blas" for pool in threadpool_info()):  # Apple's has no limit
        with threadpool_limits(1):
            assert threads.thread_limit() == 1
