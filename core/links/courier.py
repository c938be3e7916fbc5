"""Carrying arrays of any shape and type, which Python objects address to each other.

The channel decides which packets land and when, as it does for every protocol. Only their content
waits here.
"""

import numpy as np

from lqrnet.links.channel import (
    BITS,
    FLOATS,
    NOTHING,
    LossStream,
    Port,
    landed_ages,
    open_port,
    transmit,
)
from lqrnet.support.arrays import Bools, Ints
from lqrnet.support.compiled import Bound

#: Packets by the number of their link.
Parcels = dict[int, np.ndarray]


class Courier:
    """Runs `rounds` rounds a step, in place of the env's own exchange.

    The first round meets the losses of that exchange, whose traffic is not counted.
    """

    def __init__(self, exchange: Port, rounds: int) -> None:
        self._channel = channel = exchange.channel
        empty = np.zeros(len(channel.offsets) - 1, np.int64)
        later = max(rounds - 1, 0)
        further = open_port(channel, empty, LossStream.FURTHER_ROUNDS, width=1, rounds=later)
        self._ports, self._rounds = (exchange, further), rounds
        self._transmit = Bound(transmit, further, free=(0, np.zeros(0, np.uint32)))
        self._up: list[list[bool]] = channel.schedule.tolist()
        self._kept_steps = channel.delay + 1
        #: By (copy, turn, step % kept steps).
        self._sent: dict[tuple[int, int, int], Parcels] = {}
        self._floats, self._bits = [0] * len(channel.key), [0] * len(channel.key)

    def begin_round(self, turn: int, copies: Ints) -> None:
        if turn:
            self._transmit(turn - 1, copies)

    def carry(self, copy: int, turn: int, step: int, parcels: Parcels) -> Parcels:
        """Send a copy's packets of this round, and return those that land."""
        up = self._up[step % len(self._up)]
        if not all(up):
            parcels = {link: packet for link, packet in parcels.items() if up[link]}
        self._sent[copy, turn, step % self._kept_steps] = parcels
        floats = octets = 0
        for packet in parcels.values():
            floats, octets = floats + packet.size, octets + packet.nbytes
        self._floats[copy] += floats
        self._bits[copy] += 8 * octets

        ages = landed_ages(self._ports[turn > 0], copy)
        return {
            link: packet
            for age in set(ages) - {NOTHING}
            for link, packet in self._sent[copy, turn, (step - age) % self._kept_steps].items()
            if ages[link] == age
        }

    def restart_count(self, copy: int) -> None:
        self._floats[copy] = self._bits[copy] = 0

    def report(self, copy: int) -> None:
        """Replace the channel's count, which holds the env's own exchange, by what was carried."""
        traffic = self._channel.traffic
        traffic[copy, FLOATS], traffic[copy, BITS] = self._floats[copy], self._bits[copy]

    def lost(self) -> Bools:
        """Return (rounds, links): which of the first copy's latest packets were lost."""
        lost = np.concatenate([port.lost for port in self._ports])[: self._rounds]
        for turn, row in enumerate(lost):
            sent = self._sent[0, turn, self._channel.step[0] % self._kept_steps]
            row &= np.isin(np.arange(len(row)), list(sent))
        return lost
