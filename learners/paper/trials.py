"""What agents learn of a gain by running it, and by pooling what each of them saw."""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.views.board import Board
from lqrnet.learners.fits.slow_modes import slowest_decay
from lqrnet.support.arrays import Floats, Ints

BATCHES = 16  # of a trial's episodes, whose spread gives its error
_EPISODES_A_NOTICE = 32

Outcome = TypeVar("Outcome")
#: Each `yield` lets one episode run.
Episodes: TypeAlias = Generator[None, None, Outcome]


class Trial(NamedTuple):
    """Gains with the team's mean cost per episode, which is infinite after a blow-up.

    Attributes:
        unseen: The share of the slowest mode's cost that may come after an episode's end.
    """

    gains: Floats
    cost: float = math.inf
    error: float = 0.0
    unseen: float = 0.0
    episodes: int = 0

    def may_replace(self, start: "Trial") -> bool:
        """Whether it clearly beats the start, and likely still would if its episodes had no end."""
        # Three errors, since of many trials, one is bound to be lucky.
        if (seen := 1 - self.unseen) <= 0 or not self.beats(start, errors=3):
            return False
        return Trial(self.gains, self.cost / seen, self.error / seen).beats(start, errors=1)

    def beats(self, other: "Trial", errors: float = 2) -> bool:
        return self.cost + errors * math.hypot(self.error, other.error) < other.cost


def pooled_floats(states: Blocks, times: int) -> Ints:
    """Return the size of each agent's notice, if an episode has so many snapshots."""
    return BATCHES + states.sizes * _EPISODES_A_NOTICE * times


class Pooling(NamedTuple):
    """Passes one run's figures over the channel, until all agents hold the same."""

    board: Board
    run: int
    states: Blocks

    def trial(self, gains: Floats, costs: Floats, noted: Floats, lags: float) -> Episodes[Trial]:
        """Return the team's view of some episodes.

        Args:
            costs: (episodes, agents).
            noted: Snapshots as (episodes, times, states), a lag apart. An episode lasts `lags`.
        """
        batches = np.array([batch.mean(axis=0) for batch in np.array_split(costs, BATCHES)])
        heard = []
        for at in range(0, len(noted), _EPISODES_A_NOTICE):
            team, snapshots = yield from self._pooled(batches, noted[at : at + _EPISODES_A_NOTICE])
            heard.append(snapshots)
        unseen = min(slowest_decay(np.concatenate(heard)), 1) ** (2 * lags)
        return Trial(gains, team.mean(), team.std(ddof=1) / math.sqrt(BATCHES), unseen, len(costs))

    def _pooled(self, batches: Floats, noted: Floats) -> Episodes[tuple[Floats, Floats]]:
        """Return the team's cost per batch and the whole state's snapshots, as agents hear them."""
        states = self.states
        full = np.zeros((_EPISODES_A_NOTICE, *noted.shape[1:]))  # all notices are equally wide
        full[: len(noted)] = noted
        each = states.pad(full.reshape(-1, states.total)).swapaxes(0, 1).reshape(len(states), -1)
        floats = pooled_floats(states, noted.shape[1])
        held = yield from self._shared(np.hstack([batches.T, each]), floats)
        heard = held[:, BATCHES:].reshape(len(states), *full.shape[:2], -1)
        snapshots = np.moveaxis(heard[states.owner, : len(noted), :, states.place], 0, -1)
        return held[:, :BATCHES].sum(axis=0), snapshots

    def _shared(self, figures: Floats, floats: Ints) -> Episodes[Floats]:
        """Pass (agents, figures) on until all agents hold them. Each has `floats`, then padding."""
        board, run = self.board, self.run
        while True:
            board.post(run, figures, floats)
            while board.is_busy(run):
                yield
            if not np.isnan(board.read(run)).any():
                return board.read(run)[0]
