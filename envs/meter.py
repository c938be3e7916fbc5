"""Keeping account of all that a simulator's copies go through, out of any learner's sight."""

from typing import NamedTuple

import numpy as np

from lqrnet.envs.dynamics import Copies
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import Bound, kernel_part, lean_kernel

#: The columns of a stretch: so many consecutive episodes of one length, under one plant key.
COPY, KEY, FIRST_EPISODE, LENGTH, COUNT = range(5)
_MARKS = 32  # evenly spaced, and as many again evenly on a logarithmic axis


class Account(NamedTuple):
    """Each array has a leading axis over copies."""

    is_open: Bools
    steps: Ints
    cost: Floats
    peak_state: Floats
    peak_input: Floats
    episodes: Ints  # in which a step was taken
    blow_ups: Ints
    is_replayable: Bools  # whether its stretches tell all its starts and noise
    marks_passed: Ints
    cost_at_marks: Floats
    episode: Ints  # the one under way, as a stretch
    stretch: Ints  # the latest, which may still grow


class Meter:
    """Call `tally` after each step, before any restart.

    Starts and noise follow from an episode's key and number, so only those are noted, and they take
    no more room while episodes keep their length.
    """

    def __init__(self, copies: Copies, episode_step: Ints, team_reward: bool, budget: int) -> None:
        count = len(episode_step)
        last = min(budget, 2**53)
        spaced = np.geomspace(1, last, _MARKS), np.linspace(1, last, _MARKS)
        self.marks: Ints = np.unique(np.round(spaced).astype(np.int64))
        self.account = Account(
            is_open=np.ones(count, bool),
            steps=np.zeros(count, np.int64),
            cost=np.zeros(count),
            peak_state=np.zeros(count),
            peak_input=np.zeros(count),
            episodes=np.zeros(count, np.int64),
            blow_ups=np.zeros(count, np.int64),
            is_replayable=np.ones(count, bool),
            marks_passed=np.zeros(count, np.int64),
            cost_at_marks=np.zeros((count, len(self.marks))),
            episode=np.zeros((count, COUNT + 1), np.int64),
            stretch=np.zeros((count, COUNT + 1), np.int64),
        )
        self._just_closed = np.zeros((count, COUNT + 1), np.int64)
        self._closed: dict[int, list[list[int]]] = {}
        read = (copies, episode_step, team_reward, self.marks)
        self._tally = Bound(tally, *read, self.account, self._just_closed)

    def tally(self) -> None:
        if closed := self._tally():
            for stretch in self._just_closed[:closed].tolist():
                self._closed.setdefault(stretch[COPY], []).append(stretch)

    def stretches(self, copy: int) -> Ints:
        """Return a row for each stretch of this copy's episodes, in order."""
        latest = self.account.stretch[copy], self.account.episode[copy]
        rows: Ints = np.array([*self._closed.get(copy, ()), *latest])
        return rows[rows[:, COUNT] > 0]


@lean_kernel
def tally(
    copies: Copies,
    episode_step: Ints,
    team_reward: bool,
    marks: Ints,
    account: Account,
    closed: Ints,
) -> int:
    """Add the latest step to each open account. Return how many rows of `closed` it filled."""
    filled, episode = 0, account.episode
    for e in range(len(episode_step)):
        if not account.is_open[e]:
            continue
        key, number = np.int64(copies.key[e]), copies.episodes[e] - 1
        if episode_step[e] == 1:
            filled += _file_episode(account, e, closed, filled)
            episode[e, COPY], episode[e, KEY], episode[e, FIRST_EPISODE] = e, key, number
            episode[e, LENGTH], episode[e, COUNT] = 0, 1
            account.episodes[e] += 1
        episode[e, LENGTH] += 1
        is_same_episode = episode[e, KEY] == key and episode[e, FIRST_EPISODE] == number
        if not is_same_episode or episode[e, LENGTH] != episode_step[e]:
            account.is_replayable[e] = False  # the env was put back to an earlier moment

        cost = 0.0
        for i in range(1 if team_reward else copies.rewards.shape[1]):
            cost -= copies.rewards[e, i]
        account.cost[e] += cost
        account.peak_state[e] = _peak(copies.x, e, account.peak_state[e])
        account.peak_input[e] = _peak(copies.u, e, account.peak_input[e])
        account.blow_ups[e] += copies.terminated[e]
        account.steps[e] += 1
        passed = account.marks_passed[e]
        if passed < len(marks) and account.steps[e] == marks[passed]:
            account.cost_at_marks[e, passed] = account.cost[e]
            account.marks_passed[e] += 1
    return filled


@kernel_part
def _peak(values: Floats, e: int, peak: float) -> float:
    for k in range(values.shape[1]):
        if abs(values[e, k]) > peak:
            peak = abs(values[e, k])
    return peak


@kernel_part
def _file_episode(account: Account, e: int, closed: Ints, row: int) -> int:
    """Add the ended episode to the latest stretch, or else close that and return 1."""
    episode, stretch = account.episode, account.stretch
    is_next = episode[e, FIRST_EPISODE] == stretch[e, FIRST_EPISODE] + stretch[e, COUNT]
    if is_next and episode[e, KEY] == stretch[e, KEY] and episode[e, LENGTH] == stretch[e, LENGTH]:
        stretch[e, COUNT] += episode[e, COUNT]
        return 0
    for column in range(COUNT + 1):
        closed[row, column], stretch[e, column] = stretch[e, column], episode[e, column]
    return int(closed[row, COUNT] > 0)
