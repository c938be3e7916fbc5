"""The whole network's samples as each agent holds them, in bounded memory."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from lqrnet.envs.views.relay import Samples
from lqrnet.learners.fits.errors import FitError
from lqrnet.support.arrays import Bools, Floats

Summary = TypeVar("Summary")
Fit = TypeVar("Fit")

_KEPT_TICKS = 2**14


class Archive(Generic[Summary]):
    """Keeps recent samples as they are, and folds older ones into a summary of fixed size.

    A sample is the same at every agent that holds it, so it is stored once, with a mark for each
    holder. Agents that hold the same samples would compute the same summary, so they share one.

    Args:
        shape: Runs, agents, and the length of a sample.
        lateness: The most ticks by which a sample can arrive late.
        summarise: Adds rows to an earlier summary, if there is one.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        lateness: int,
        summarise: Callable[[Floats, Summary | None], Summary | None],
    ) -> None:
        runs, agents, width = shape
        self._summarise = summarise
        self._capacity = max(_KEPT_TICKS, 4 * lateness)
        self._rows = np.zeros((runs, 256, width))
        self._held = np.zeros((runs, 256, agents), bool)
        self._first_tick = np.zeros(runs, np.int64)
        self._folded: list[list[Summary | None]] = [[None] * agents for _ in range(runs)]

    def store(self, samples: Samples) -> None:
        self._due = samples.due
        slots = samples.tick - self._first_tick[samples.run]
        while slots.max(initial=0) >= self._capacity:
            for run in np.unique(samples.run[slots >= self._capacity]):
                self._fold_older_half(run)
            slots = samples.tick - self._first_tick[samples.run]
        while slots.max(initial=0) >= self._rows.shape[1]:
            self._rows = np.concatenate([self._rows, np.zeros_like(self._rows)], axis=1)
            self._held = np.concatenate([self._held, np.zeros_like(self._held)], axis=1)
        self._rows[samples.run, slots] = samples.rows
        self._held[samples.run, slots, samples.agent] = True

    def summaries(self, run: int) -> list[Summary | None]:
        """Return each agent's summary. Agents with the same samples get the same object."""
        # The newest samples are still on their way to some agents. All leave them for later.
        due = np.arange(self._held.shape[1]) <= self._due[run] - self._first_tick[run]
        return self._summaries_with(run, due)

    def _summaries_with(self, run: int, slots: Bools) -> list[Summary | None]:
        shared: dict[tuple[int, bytes], Summary | None] = {}
        summaries = []
        for earlier, mine in zip(self._folded[run], self._held[run].T & slots, strict=True):
            key = id(earlier), mine.tobytes()
            if key not in shared:
                shared[key] = self._summarise(self._rows[run, mine], earlier)
            summaries.append(shared[key])
        return summaries

    def _fold_older_half(self, run: int) -> None:
        half = self._capacity // 2
        self._folded[run] = self._summaries_with(run, np.arange(self._held.shape[1]) < half)
        for array in (self._rows[run], self._held[run]):
            array[:-half] = array[half:]
            array[-half:] = 0
        self._first_tick[run] += half


def fit_each(
    summaries: Sequence[Summary], fit: Callable[[int, Summary], Fit]
) -> tuple[dict[int, Fit], FitError | None]:
    """Call `fit(agent, summary)` once for each summary. Agents who share one share its fit.

    Returns:
        The fit of each agent who could make one, and the first error of the others. If no agent
        could, that error is raised.
    """
    fits: dict[int, Fit] = {}
    errors: dict[int, FitError] = {}
    for agent, summary in enumerate(summaries):
        if id(summary) not in fits and id(summary) not in errors:
            try:
                fits[id(summary)] = fit(agent, summary)
            except FitError as error:
                errors[id(summary)] = error
    obstacle = next(iter(errors.values()), None)
    if obstacle and not fits:
        raise obstacle
    by_agent = {agent: fits[id(own)] for agent, own in enumerate(summaries) if id(own) in fits}
    return by_agent, obstacle
