"""How long a protocol must keep and repeat news, so that it arrives over given links."""

import math
from typing import NamedTuple

from lqrnet.links import Links

_MAX_RESENDS = 32
_MISSED = 0.01


class Timing(NamedTuple):
    """What the relay allows for delay, jitter, loss and schedules."""

    window: int  # records of each agent in a packet
    history: int  # steps in an observation
    depth: int  # steps for which an agent waits for a record

    @classmethod
    def of(cls, links: Links, hops: int, radius: int | None) -> "Timing":
        resends = _resends(links, hops)
        # A packet that is overtaken is as good as lost.
        window = (1 + resends + links.jitter) * (2 * links.period - 1)
        wait = links.jitter + links.period - 1 + math.ceil(resends / 2) * links.period
        history = 1 + links.oldest(hops, radius, wait)
        # Two more: a sample needs the record before it, and a restart is an exchange of its own.
        return cls(window, history, 2 + (history if window == 1 else 2 * history + window))

    @property
    def patience(self) -> int:
        """The exchanges after which news has practically always arrived."""
        return self.depth - 2


def _resends(links: Links, hops: int) -> int:
    """Return the further steps after which a record has missed a link about once in 100."""
    loss = float(links.losses[links.delivers].max(initial=0))
    if not loss:
        return 0
    if links.burst is None:
        return min(math.ceil(math.log(_MISSED) / math.log(loss) / hops), _MAX_RESENDS)
    lasting = max(1 - 1 / links.burst, _MISSED)
    return min(1 + max(math.ceil(math.log(_MISSED / loss) / math.log(lasting)), 0), _MAX_RESENDS)
