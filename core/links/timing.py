"""How long a protocol must keep and repeat news, so that it arrives over given links."""

import math
from typing import NamedTuple

from lqrnet.links import Links

_MAX_RESENDS = 32


class Timing(NamedTuple):
    """What the relay allows for delay, loss and schedules."""

    window: int  # records of each agent in a packet
    history: int  # steps in an observation
    depth: int  # steps for which an agent waits for a record

    @classmethod
    def of(cls, links: Links, hops: int, radius: int | None) -> "Timing":
        resends = 0
        if links.is_random:  # enough that a record misses a link about once in 100
            resends = min(math.ceil(math.log(0.01) / math.log(links.loss) / hops), _MAX_RESENDS)
        window = (1 + resends) * (2 * links.period - 1)
        wait = links.longest_wait + math.ceil(resends / 2) * links.period
        history = 1 + int(links.ages(hops, links.longest_path(radius), wait))
        # Two more: a sample needs the record before it, and a restart is an exchange of its own.
        return cls(window, history, 2 + (history if window == 1 else 2 * history + window))

    @property
    def patience(self) -> int:
        """The exchanges after which news has practically always arrived."""
        return self.depth - 2
