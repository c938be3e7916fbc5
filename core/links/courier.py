"""Carrying arrays of any shape and type, which Python objects address to each other.

The channel decides which packets land and when, as it does for every protocol. Only their content
waits here.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lqrnet.links.channel import (
    BITS,
    FLOATS,
    NOTHING,
    Channel,
    LossStream,
    Round,
    fates_of,
    open_port,
    transmit,
)
from lqrnet.links.widths import ShortFloat
from lqrnet.support.arrays import Ints
from lqrnet.support.compiled import Bound

#: Packets by the number of their link.
Parcels = dict[int, np.ndarray]


class Delivery(NamedTuple):
    parcels: Parcels
    ages: dict[int, int]  # by link; empty on perfect links, where all ages are 0


def bits_of(link: int, packet: np.ndarray, widths: dict[int, int]) -> int:
    return widths[link] if link in widths else 8 * packet.nbytes


def _nothing() -> Delivery:
    return Delivery({}, {})


class _Lane:
    """One round of one copy: what is on its way, by the time at which it lands."""

    def __init__(self) -> None:
        self.due: defaultdict[int, Delivery] = defaultdict(_nothing)
        self.newest_sent: dict[int, int] = {}


class Courier:
    """Runs `rounds` rounds a step, in place of the env's own exchange.

    The first round meets the losses of that exchange, whose traffic is not counted.
    """

    def __init__(self, channel: Channel, rounds: int, *, outlives_episodes: bool = False) -> None:
        self._channel, self._rounds = channel, rounds
        self._clock = channel.tick if outlives_episodes else channel.step
        empty, form = (
            np.zeros(len(channel.offsets) - 1, np.int64),
            ShortFloat.of(channel.float_bits),
        )
        self._ports = [
            open_port(channel, empty, stream, form, width=1, rounds=count, queued=False)
            for stream, count in ((LossStream.EXCHANGE, 1), (LossStream.FURTHER_ROUNDS, rounds))
        ]
        self._transmit = [Bound(transmit, p, free=(0, np.zeros(0, np.uint32))) for p in self._ports]
        self._up: list[list[bool]] = (channel.schedule != NOTHING).tolist()
        self._lanes: dict[tuple[int, int], _Lane] = {}
        self._floats, self._bits = [0] * len(channel.key), [0] * len(channel.key)
        #: For each round, what the first copy sent last, and the bits of those that declare them.
        self._latest: list[tuple[Parcels, dict[int, int]]] = [({}, {})] * rounds

    def begin_round(self, turn: int, copies: Ints) -> None:
        if not self._channel.is_perfect:
            self._transmit[turn > 0](max(turn - 1, 0), copies)

    def carry(self, copy: int, turn: int, parcels: Parcels, widths: dict[int, int]) -> Delivery:
        """Send a copy's packets of this round, and return those that land.

        Args:
            widths: By link, the bits of a packet that does not count as its bytes.
        """
        channel = self._channel
        if not channel.is_perfect:
            up = self._up[channel.step[copy] % len(self._up)]
            parcels = {link: packet for link, packet in parcels.items() if up[link]}
        if turn == 0 and channel.tick[copy] == 0:
            self._floats[copy] = self._bits[copy] = 0
        floats = bits = 0
        for link, packet in parcels.items():
            floats, bits = floats + packet.size, bits + bits_of(link, packet, widths)
        self._floats[copy] += floats
        self._bits[copy] += bits
        if copy == 0:
            self._latest[turn] = parcels, widths
        return Delivery(parcels, {}) if channel.is_perfect else self._queue(copy, turn, parcels)

    def _queue(self, copy: int, turn: int, parcels: Parcels) -> Delivery:
        now, fates = int(self._clock[copy]), fates_of(self._ports[turn > 0], copy)
        if now == 0:
            self._lanes[copy, turn] = _Lane()
        lane = self._lanes[copy, turn]
        for link, packet in parcels.items():
            if (takes := fates[link]) != NOTHING:
                later = lane.due[now + takes]
                later.parcels[link], later.ages[link] = packet, takes
        landing = lane.due.pop(now, None) or _nothing()
        for link, age in list(landing.ages.items()) if self._channel.jitter else ():
            if now - age < lane.newest_sent.get(link, 0):  # it has been overtaken
                del landing.parcels[link], landing.ages[link]
            else:
                lane.newest_sent[link] = now - age
        return landing

    def report(self, copy: int, float_bits: int = 0) -> None:
        """Replace the channel's count, which holds the env's own exchange, by what was carried.

        Args:
            float_bits: If the packets are pieces of numbers, so many bits count as one.
        """
        traffic = self._channel.traffic
        if not self._rounds:
            self._floats[copy] = self._bits[copy] = 0
        bits = traffic[copy, BITS] = self._bits[copy]
        traffic[copy, FLOATS] = bits // float_bits if float_bits else self._floats[copy]

    def latest_rounds(self) -> list[Round]:
        fates, rounds = np.concatenate([port.fates for port in self._ports]), []
        for (parcels, widths), takes in zip(self._latest, fates, strict=False):
            packets = [parcels.get(link) for link in range(len(takes))]
            bits = np.zeros(len(takes), np.int64)
            for link, packet in parcels.items():
                bits[link] = bits_of(link, packet, widths)
            is_sent = np.array([packet is not None for packet in packets], bool)
            rounds.append(Round(is_sent, bits, np.where(is_sent, takes, NOTHING), packets))
        return rounds
