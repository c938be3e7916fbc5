"""How long news takes over given links."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from lqrnet.links import Links
from lqrnet.support.arrays import Ints

Distance = TypeVar("Distance", int, Ints)

_MAX_RESENDS = 32


def age_of_news(distance: Distance, hops: int, delay: int) -> Distance:
    """Return the steps that a record needs for `distance` links, if no packet is lost."""
    return distance * delay + (distance - 1) // hops * (distance > 0)


def longest_path(links: Links, radius: int | None) -> int:
    """Return how many links a record crosses at the most."""
    if radius is not None:
        return radius
    distances = links.usable.distances()
    return int(distances[np.isfinite(distances)].max())


class Timing(NamedTuple):
    """What the relay allows for delay, loss and schedules."""

    window: int  # records of each agent in a packet
    history: int  # steps in an observation
    depth: int  # steps for which an agent waits for a record

    @classmethod
    def of(cls, links: Links, hops: int, radius: int | None) -> "Timing":
        distance, resends = longest_path(links, radius), 0
        if 0 < links.loss < 1:  # enough that a record misses a link about once in 100
            resends = min(math.ceil(math.log(0.01) / math.log(links.loss) / hops), _MAX_RESENDS)
        window = (1 + resends) * (2 * links.period - 1)
        wait = links.delay + links.period - 1 + math.ceil(resends / 2) * links.period
        history = 1 + age_of_news(distance, hops, wait)
        # Two more: a sample needs the record before it, and a restart is an exchange of its own.
        return cls(window, history, 2 + (history if window == 1 else 2 * history + window))

    @property
    def patience(self) -> int:
        """The exchanges after which news has practically always arrived."""
        return self.depth - 2
