"""Notices that learners pass on over the channel now and then, such as fitted parameters."""

from typing import Protocol

import numpy as np

from lqrnet.envs.senses import Senses
from lqrnet.links.channel import (
    NOTHING,
    LossStream,
    Port,
    landed,
    open_port,
    recall,
    transmit,
)
from lqrnet.links.patches import members_within, sources
from lqrnet.links.timing import Timing
from lqrnet.links.widths import Allowance, ShortFloat
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import lean_kernel


class Notices(Protocol):
    """What a fitter needs of a board."""

    def post(self, run: int, notices: Floats, floats: Ints) -> None: ...

    def read(self, run: int) -> Floats: ...


class Board:
    """Carries a notice from each agent to all within `radius` links, `hops` links a step.

    After a post, agents send all the notices that they hold for `Timing.patience` exchanges.
    At other times the board is silent, and until the first post it takes no memory.
    """

    def __init__(self, senses: Senses, allowance: Allowance, hops: int, radius: int | None) -> None:
        self._channel, self._links = senses.channel, senses.layout.links
        self._allowance, self._hops, self._radius = allowance, hops, radius
        self._port: Port | None = None

    def post(self, run: int, notices: Floats, floats: Ints) -> None:
        """Replace a run's notices by (agents, width), of which `floats` per agent are not padding.

        A notice that starts with NaN says nothing.
        """
        port = self._port or self._open(notices.shape[1], floats)
        recall(port, run)  # what is still in flight is out of date
        self._held[run] = np.nan
        self._held[run][self._own] = notices
        self._exchanges_left[run] = self._patience

    def read(self, run: int) -> Floats:
        """Return (agents, members of the patch, width), with NaN for what has not arrived."""
        return self._held[run]

    def is_busy(self, run: int) -> bool:
        return bool(self._exchanges_left[run])

    def pass_on(self, copies: Ints) -> None:
        """Run one exchange in those of `copies` that have a recent post."""
        if self._port is None or not self._exchanges_left.any():
            return
        busy = copies[self._exchanges_left[copies] > 0]
        self._exchanges_left[busy] -= 1
        _flood(self._port, self._source, self._hops, self._held, busy)

    def reserve(self, floats: Ints) -> tuple[Ints, ShortFloat]:
        """Take the bits for such notices. Return the numbers that each sends, and their format."""
        members = members_within(self._links.graph, self._radius)
        held = (floats[members] * (members >= 0)).sum(axis=1)
        return held, self._allowance.take(
            self._hops * held, "the fits and figures that the learner passes on", exact=True
        )

    def _open(self, width: int, floats: Ints) -> Port:
        graph, copies = self._links.graph, len(self._channel.key)
        members = members_within(graph, self._radius)
        self._own = members == np.arange(graph.size)[:, None]
        self._source = sources(graph, members)
        self._patience = Timing.of(self._links, self._hops, self._radius).patience
        self._exchanges_left = np.zeros(copies, np.int64)
        held, form = self.reserve(floats)
        self._port = open_port(
            self._channel,
            held,
            LossStream.NOTICES,
            form,
            width=members.shape[1] * width,
            rounds=self._hops,
            outlives_episodes=True,
        )
        self._held = np.full((copies, *members.shape, width), np.nan)
        return self._port


@lean_kernel
def _flood(port: Port, source: Ints, rounds: int, held: Floats, copies: Ints) -> None:
    """In each round, send all that is held, and keep what arrives and was lacking."""
    offsets, (agents, members, width) = port.channel.offsets, held.shape[1:]
    for turn in range(rounds):
        for e in copies:
            for i in range(agents):
                for member in range(members):
                    for k in range(width):
                        port.packets[e, i, member * width + k] = held[e, i, member, k]
        transmit(port, turn, copies)
        for e in copies:
            for i in range(agents):
                for link in range(offsets[i], offsets[i + 1]):
                    packet, age = landed(port, e, link)
                    for member in range(0 if age == NOTHING else members):
                        at = source[link, member] * width
                        if at >= 0 and np.isnan(held[e, i, member, 0]):
                            for k in range(width):
                                held[e, i, member, k] = packet[at + k]
