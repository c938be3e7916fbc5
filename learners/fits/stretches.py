"""Samples as unbroken stretches of steps, laid out so that all stretches advance together."""

import itertools
from typing import NamedTuple, Self

import numpy as np

from lqrnet.support.arrays import Bools, Floats, Ints


class Stretches(NamedTuple):
    """One row per reading, ordered by its step within its stretch.

    Within a step the longest stretch comes first, so those that go on are always the first rows.
    The last reading of a stretch has no input and no cost, and zeros stand there.
    """

    readings: Floats  # (rows, outputs)
    inputs: Floats  # (rows, inputs): applied after the reading
    costs: Floats  # (rows,)
    counts: Ints  # (steps,): the stretches that have a reading at each step
    leading: Ints  # the rows that lead to another one, in the order of those others

    @classmethod
    def of(cls, rows: Floats, begins: Bools, outputs: int) -> Self:
        """Take rows [y, u, y⁺, g] in the order of time. `begins` marks each stretch's first."""
        firsts = np.flatnonzero(begins)
        lengths = np.diff(firsts, append=len(rows))
        longest_first = np.argsort(-lengths, kind="stable")
        firsts, lengths = firsts[longest_first], lengths[longest_first]
        step, stretch = np.nonzero(np.arange(lengths[0] + 1)[:, None] <= lengths)
        goes_on = step < lengths[stretch]
        samples = rows[firsts[stretch] + step - ~goes_on]
        y, u, next_y, cost = np.hsplit(samples, [outputs, -outputs - 1, -1])
        readings, inputs = np.where(goes_on[:, None], y, next_y), u * goes_on[:, None]
        costs = cost[:, 0] * goes_on
        return cls(readings, inputs, costs, np.bincount(step), np.flatnonzero(goes_on))

    @property
    def steps(self) -> list[slice]:
        """The rows of each step."""
        ends = np.cumsum(self.counts).tolist()
        return list(itertools.starmap(slice, itertools.pairwise([0, *ends])))

    def later(self, lag: int) -> Ints:
        """Return the rows that have so many steps before them."""
        return np.arange(self.counts[:lag].sum(), len(self.readings))

    def before(self, rows: Ints, lag: int) -> Ints:
        """Return the rows that lie so many steps before those."""
        offsets = np.cumsum(self.counts) - self.counts
        step = np.searchsorted(offsets, rows, side="right") - 1
        return rows - offsets[step] + offsets[step - lag]

    def in_units(self, outputs: Floats, inputs: Floats) -> Self:
        return self._replace(readings=self.readings / outputs, inputs=self.inputs / inputs)
