"""The channel that carries all that passes between agents, and counts it.

In a round, every agent sends one packet on each of its links that is up. Each copy of the packet
is lost with probability `loss`, and otherwise lands `delay` plant steps later. A protocol that
exchanges packets opens a port, and runs its rounds on it between two plant steps.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.links import Links
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import lean_kernel
from lqrnet.support.streams import Group, branch, uniform

_MAX_FLOATS_IN_FLIGHT = 2**29


class Channel(NamedTuple):
    """The links of a batch of simulations, as kernels read them."""

    offsets: Ints  # agent i receives on the links offsets[i]:offsets[i + 1]
    sender: Ints
    schedule: Bools
    delay: int
    loss: float
    key: Ints  # per copy, as are the rest: decides which packets are lost
    step: Ints  # within the episode
    tick: Ints  # exchanges since seeding: one per step and one per start of an episode
    traffic: Ints  # floats sent since seeding, lost ones included


class Port(NamedTuple):
    """One protocol's packets on a channel."""

    packets: Floats  # (copies, agents, width): outgoing before `transmit`, landing after it
    arrived: Bools  # (copies, links): whether the sender's landing packet reached the receiver
    floats: Ints  # (links,): a packet's size without padding
    in_flight: Floats  # (copies, rounds, delay, agents, width)
    will_arrive: Bools  # (copies, rounds, delay, links)
    lane: int  # ports on different lanes lose packets independently
    outlives_episodes: bool


def open_channel(links: Links, copies: int) -> Channel:
    # Unsigned indices spare compiled loops the check for negative ones.
    return Channel(
        links.graph.offsets.astype(np.uint32),
        links.graph.sender.astype(np.uint32),
        links.schedule.copy(),
        links.delay,
        links.loss,
        key=np.zeros(copies, np.uint64),
        step=np.zeros(copies, np.int64),
        tick=np.zeros(copies, np.int64),
        traffic=np.zeros(copies, np.int64),
    )


def open_port(
    channel: Channel,
    floats: Ints,
    *,
    lane: int,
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
    return Port(
        packets=np.zeros((copies, agents, width)),
        arrived=np.zeros((copies, links), bool),
        floats=floats[channel.sender].astype(np.int64),
        in_flight=np.zeros((*queue, agents, width)),
        will_arrive=np.zeros((*queue, links), bool),
        lane=lane,
        outlives_episodes=outlives_episodes,
    )


@lean_kernel
def transmit(channel: Channel, port: Port, turn: int, copies: Group) -> None:
    """Run round number `turn`: send `port.packets`, and put those that land now in their place."""
    arrived, floats, schedule = port.arrived, port.floats, channel.schedule
    period, links = schedule.shape
    if period == 1:
        sent = 0
        for link in range(links):
            up = schedule[0, link]
            sent += floats[link] * up
            for e in copies:
                arrived[e, link] = up
        for e in copies:
            channel.traffic[e] += sent
    else:
        for e in copies:
            phase, sent = channel.step[e] % period, 0
            for link in range(links):
                arrived[e, link] = schedule[phase, link]
                sent += floats[link] * schedule[phase, link]
            channel.traffic[e] += sent

    if channel.loss > 0:
        for e in copies:
            stream = branch(branch(branch(channel.key[e], channel.tick[e]), port.lane), turn)
            for link in range(links):
                stream, draw = uniform(stream)
                arrived[e, link] &= (draw + 1) / 2 >= channel.loss

    if channel.delay > 0:
        packets, in_flight, will_arrive = port.packets, port.in_flight, port.will_arrive
        for e in copies:
            clock = channel.tick[e] if port.outlives_episodes else channel.step[e]
            slot = clock % channel.delay
            for link in range(links):
                lands = will_arrive[e, turn, slot, link] and clock >= channel.delay
                will_arrive[e, turn, slot, link] = arrived[e, link]
                arrived[e, link] = lands
            for i in range(packets.shape[1]):
                for k in range(packets.shape[2]):
                    landing = in_flight[e, turn, slot, i, k]
                    in_flight[e, turn, slot, i, k] = packets[e, i, k]
                    packets[e, i, k] = landing
