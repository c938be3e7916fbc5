"""The env's own round, in which neighbours exchange readings and messages."""

from typing import NamedTuple

import numpy as np

from lqrnet.envs.senses import Layout
from lqrnet.links.channel import NOTHING, Port, landed, transmit
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import kernel_part
from lqrnet.support.streams import Group

_WEIGHTS = np.array([0.0, 1.0])


class Exchange(NamedTuple):
    """A row of `observations`: own readings, then [readings, message, freshness] per neighbour."""

    port: Port
    observations: Floats
    own_spots: Ints  # (readings, 2): the agent that has each, and the column in its row
    link_spots: Ints  # (links, 2): the receiver, and the first column of the sender's slot
    input_sizes: Ints
    message_size: int
    message_limit: float

    @classmethod
    def of(cls, layout: Layout, port: Port, observations: Floats) -> "Exchange":
        outputs, graph = layout.outputs, layout.links.graph
        rank = np.arange(len(graph.receiver)) - graph.offsets[graph.receiver]
        columns = outputs.sizes[graph.receiver] + rank * layout.slot_size
        return cls(
            port,
            observations,
            np.column_stack([outputs.owner, outputs.place]).astype(np.uint32),
            np.column_stack([graph.receiver, columns]).astype(np.uint32),
            layout.inputs.sizes.astype(np.uint32),
            layout.message_size,
            layout.message_limit,
        )


@kernel_part
def exchange_readings(
    exchange: Exchange, readings: Floats, actions: Floats, copies: Group, starting: np.bool_
) -> None:
    """Send each agent's readings and message, and write what lands into the observations."""
    port, observations, own_spots, link_spots, input_sizes, message_size, limit = exchange
    packets, width = port.packets, np.uint64(port.packets.shape[2])
    for k in range(len(own_spots)):
        i, column = own_spots[k, 0], own_spots[k, 1]
        for e in copies:
            packets[e, i, column] = observations[e, i, column] = readings[e, k]
    for k in range(message_size):
        for i in range(len(input_sizes)):
            for e in copies:
                said = 0.0 if starting else actions[e, i, input_sizes[i] + k]
                packets[e, i, k - message_size] = min(max(said, -limit), limit)

    transmit(port, 0, copies)

    if port.channel.is_perfect and not starting:  # all lands, and freshness stays 1
        for k in range(width):
            for link in range(len(link_spots)):
                i, column = link_spots[link, 0], link_spots[link, 1] + k
                for e in copies:
                    observations[e, i, column] = landed(port, e, link)[0][k]
        return
    for link in range(len(link_spots)):
        i, slot = link_spots[link, 0], link_spots[link, 1]
        freshness = slot + width
        for e in copies:
            # Weights of 0 and 1 stand in for a branch on a loss, which no processor can predict.
            packet, age = landed(port, e, link)
            new, old = _WEIGHTS[np.uint64(age != NOTHING)], _WEIGHTS[np.uint64(age == NOTHING)]
            observations[e, i, slot] = new * packet[0] + old * observations[e, i, slot]
            # Without a packet, 1 / (1 + age) becomes 1 / (2 + age), and 0 stays 0.
            above = new + old * observations[e, i, freshness]
            observations[e, i, freshness] = above / (above + new * age + old)
        for k in range(np.uint64(1), width):
            for e in copies:
                packet, age = landed(port, e, link)
                if age != NOTHING:
                    observations[e, i, slot + k] = packet[k]
