"""The env's own round, in which neighbours exchange readings and messages."""

from typing import NamedTuple

import numpy as np

from lqrnet.links.channel import NOTHING, Port, landed, transmit
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import kernel_part
from lqrnet.support.streams import Group


class Exchange(NamedTuple):
    """A row of `observations` is the own state, then [state, message, freshness] per neighbour."""

    port: Port
    state_offsets: Ints
    state_order: Ints
    action_sizes: Ints
    message_size: int
    message_limit: float
    observations: Floats


@kernel_part
def exchange_readings(exchange: Exchange, readings: Floats, actions: Floats, copies: Group) -> None:
    """Send each agent's readings and message, and write what lands into the observations."""
    port, channel = exchange.port, exchange.port.channel
    packets, observations, offsets = port.packets, exchange.observations, exchange.state_offsets
    agents, width = packets.shape[1], np.uint64(packets.shape[2])
    message_size, limit = np.uint64(exchange.message_size), exchange.message_limit
    for i in range(agents):
        for k in range(offsets[i + 1] - offsets[i]):
            entry = exchange.state_order[offsets[i] + k]
            for e in copies:
                packets[e, i, k] = observations[e, i, k] = readings[e, entry]
        for k in range(message_size):
            for e in copies:
                said = actions[e, i, exchange.action_sizes[i] + k] if channel.step[e] else 0.0
                packets[e, i, width - message_size + k] = min(max(said, -limit), limit)

    transmit(port, 0, copies)

    for i in range(agents):
        slot = np.uint64(offsets[i + 1] - offsets[i])
        for link in range(channel.offsets[i], channel.offsets[i + 1]):
            freshness = slot + width
            for e in copies:
                packet, age = landed(port, e, link)
                if age != NOTHING:
                    observations[e, i, slot] = packet[0]
                    observations[e, i, freshness] = 1.0 / (1 + age)
                else:  # 1 / (1 + age) becomes 1 / (2 + age), and 0 stays 0
                    observations[e, i, freshness] /= 1 + observations[e, i, freshness]
            for k in range(np.uint64(1), width):
                for e in copies:
                    packet, age = landed(port, e, link)
                    if age != NOTHING:
                        observations[e, i, slot + k] = packet[k]
            slot = freshness + np.uint64(1)
