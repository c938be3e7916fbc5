"""Which packets the links have just lost, for recordings and pictures."""

from collections.abc import Sequence

import numpy as np

from lqrnet.envs.views.view import View
from lqrnet.links.channel import open_port, transmit
from lqrnet.support.arrays import Bools
from lqrnet.support.compiled import Bound


class Losses:
    """Loss depends only on the seed, tick, lane and turn, so an empty packet meets the same."""

    def __init__(self, view: View, lanes: Sequence[tuple[int, int]] = ((0, 0),)) -> None:
        simulator = view.simulator
        self._view, self._rounds = view, []
        self._channel = channel = simulator.channel._replace(delay=0)
        empty = np.zeros(len(simulator.agents), np.int64)
        for lane, turn in lanes:
            port = open_port(channel, empty, lane=lane, width=1)
            self._rounds.append((port, Bound(transmit, channel, port, turn, simulator.everyone)))

    def latest(self) -> Bools:
        """Return (rounds, links) for the first copy."""
        channel = self._channel
        up = channel.schedule[channel.step[0] % len(channel.schedule)]
        lost = np.zeros((len(self._rounds), len(up)), bool)
        for k, (port, send) in enumerate(self._rounds):
            send()
            lost[k] = up & ~port.arrived[0] & self._view.used_links(k)
        return lost
