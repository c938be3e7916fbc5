"""The channel that carries packets of numbers between agents, and counts them.

A protocol opens a port, and runs its rounds on it between two plant steps. In a round it writes
each agent's packet to `port.packets`, calls `transmit`, and asks `landed` what each link delivered.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lqrnet.links import Links
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import inlined, kernel_part, lean_kernel
from lqrnet.support.streams import Group, branch, uniform

#: The age that `landed` gives where a link delivered no packet.
NOTHING = -1
#: The columns of `Channel.traffic`.
FLOATS, BITS = 0, 1
_MAX_FLOATS_IN_FLIGHT = 2**29


class LossStream(IntEnum):
    """Ports on different streams lose packets independently. Seeded episodes rely on the values."""

    EXCHANGE = 0
    FURTHER_ROUNDS = 1
    COSTS = 2
    RECORDS = 3
    NOTICES = 4


class Channel(NamedTuple):
    """The links of a batch of simulations, as kernels read them."""

    offsets: Ints  # agent i receives on the links offsets[i]:offsets[i + 1]
    sender: Ints
    schedule: Bools
    delay: int
    loss: float
    is_perfect: bool
    float_bits: int
    key: Ints  # per copy, as are the rest: decides which packets are lost
    step: Ints  # within the episode
    tick: Ints  # exchanges since seeding: one per step and one per start of an episode
    traffic: Ints  # (copies, 2): the floats and the bits sent since seeding, lost ones included


class Port(NamedTuple):
    """One protocol's packets on a channel. Only this module reads the fields after `lost`."""

    channel: Channel
    packets: Floats  # (copies, agents, width): what each agent is about to send
    lost: Bools  # (rounds, links): of the first copy's latest packets, for recordings
    arrived: Bools  # (copies, links): in the latest round
    floats: Ints  # (links,): a packet's size without padding
    first_floats: int  # their sum over the links that are up at an episode's start
    in_flight: Floats  # (copies, rounds, delay, agents, width)
    will_arrive: Bools  # (copies, rounds, delay, links)
    stream: int
    outlives_episodes: bool


def open_channel(links: Links, copies: int, float_bits: int) -> Channel:
    # Unsigned indices spare compiled loops the check for negative ones.
    return Channel(
        links.graph.offsets.astype(np.uint32),
        links.graph.sender.astype(np.uint32),
        links.schedule.copy(),
        links.delay,
        links.loss,
        links.is_perfect,
        float_bits,
        key=np.zeros(copies, np.uint64),
        step=np.zeros(copies, np.int64),
        tick=np.zeros(copies, np.int64),
        traffic=np.zeros((copies, 2), np.int64),
    )


def open_port(
    channel: Channel,
    floats: Ints,
    stream: LossStream,
    *,
    width: int | None = None,
    rounds: int = 1,
    outlives_episodes: bool = False,
) -> Port:
    """Open a port on which agent i sends packets of `floats[i]` numbers, padded to `width`."""
    copies, agents, links = len(channel.key), len(floats), len(channel.sender)
    width = width or int(floats.max())
    queue = (copies, rounds, channel.delay)
    if copies * (rounds * channel.delay + 1) * agents * width > _MAX_FLOATS_IN_FLIGHT:
        raise ValueError(
            "the packets in flight would take over 4 GiB: use fewer copies, fewer rounds "
            "or a shorter link_delay"
        )
    per_link = floats[channel.sender].astype(np.int64)
    return Port(
        channel,
        packets=np.zeros((copies, agents, width)),
        lost=np.zeros((rounds, links), bool),
        arrived=np.full((copies, links), channel.is_perfect),
        floats=per_link,
        first_floats=int(per_link[channel.schedule[0]].sum()),
        in_flight=np.zeros((*queue, agents, width)),
        will_arrive=np.zeros((*queue, links), bool),
        stream=int(stream),
        outlives_episodes=outlives_episodes,
    )


def recall(port: Port, copy: int) -> None:
    """Drop the packets that a copy still has in flight."""
    port.will_arrive[copy] = False


def landed_ages(port: Port, copy: int) -> list[int]:
    """Return the ages that `landed` gives for all links, at a price that suits Python."""
    delay = port.channel.delay
    return [delay if arrived else NOTHING for arrived in port.arrived[copy].tolist()]


@inlined
def landed(port: Port, copy: int, link: int) -> tuple[Floats, int]:
    """Return the packet that a link delivered in the latest round, and its age in steps.

    Where the age is `NOTHING`, the packet must not be read.
    """
    return port.packets[copy, port.channel.sender[link]], _age(port, copy, link)


@kernel_part
def _age(port: Port, copy: int, link: int) -> int:
    return port.channel.delay if port.arrived[copy, link] else NOTHING


@lean_kernel
def transmit(port: Port, turn: int, copies: Group) -> None:
    """Run round number `turn`. It overwrites `port.packets`."""
    _send(port, copies)
    if port.channel.loss > 0:
        _lose(port, turn, copies)
    if port.channel.delay > 0:
        _delay(port, turn, copies)


@kernel_part
def _send(port: Port, copies: Group) -> None:
    """Put a packet on each link that is up, and count it."""
    channel, arrived, floats = port.channel, port.arrived, port.floats
    period, links = channel.schedule.shape
    if period == 1:
        for link in range(0 if channel.is_perfect else links):  # on perfect links, all has arrived
            for e in copies:
                arrived[e, link] = channel.schedule[0, link]
        for e in copies:
            channel.traffic[e, FLOATS] += port.first_floats
            channel.traffic[e, BITS] += port.first_floats * channel.float_bits
        return
    for e in copies:
        phase, sent = channel.step[e] % period, 0
        for link in range(links):
            arrived[e, link] = channel.schedule[phase, link]
            sent += floats[link] * channel.schedule[phase, link]
        channel.traffic[e, FLOATS] += sent
        channel.traffic[e, BITS] += sent * channel.float_bits


@kernel_part
def _lose(port: Port, turn: int, copies: Group) -> None:
    channel, arrived = port.channel, port.arrived
    for e in copies:
        stream = branch(branch(branch(channel.key[e], channel.tick[e]), port.stream), turn)
        for link in range(arrived.shape[1]):
            stream, draw = uniform(stream)
            arrived[e, link] &= (draw + 1) / 2 >= channel.loss
        if e == 0:
            up = channel.schedule[channel.step[e] % len(channel.schedule)]
            for link in range(len(up)):
                port.lost[turn, link] = up[link] & ~arrived[e, link]


@kernel_part
def _delay(port: Port, turn: int, copies: Group) -> None:
    """Swap this round's packets for those that were sent `delay` steps ago."""
    channel = port.channel
    for e in copies:
        clock = channel.tick[e] if port.outlives_episodes else channel.step[e]
        slot, is_due = np.uint64(clock) % np.uint64(channel.delay), clock >= channel.delay
        arrived, will_arrive = port.arrived[e], port.will_arrive[e, turn, slot]
        for link in range(len(arrived)):
            arrived[link], will_arrive[link] = will_arrive[link] & is_due, arrived[link]
        packets, in_flight = port.packets[e].flat, port.in_flight[e, turn, slot].flat
        for k in range(len(packets)):
            packets[k], in_flight[k] = in_flight[k], packets[k]
