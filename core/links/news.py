"""Who can know of an event, step by step, if all agents pass it on as fast as the links allow."""

import numpy as np

from lqrnet.links import Links
from lqrnet.support.arrays import Bools, Ints, gathering

_NEVER = np.iinfo(np.int64).max


class News:
    """Follows several events side by side. Each meets losses of its own.

    Args:
        times: The step of its episode at which each event happens. Other steps count from there.
    """

    def __init__(self, links: Links, hops: int, times: Ints, rng: np.random.Generator) -> None:
        agents, receiver = links.graph.size, links.graph.receiver
        self._links, self._times, self._rng = links, times, rng
        self._hops = hops if links.loss else min(hops, agents)
        self._inboxes = gathering(receiver, agents)
        #: (agents, events), counted in rounds. The first of a step is a look at the own state.
        self._since = np.full((agents, len(times)), _NEVER)

    @property
    def known(self) -> Bools:
        """(agents, events)."""
        return self._since < _NEVER

    @property
    def first_steps(self) -> Ints:
        """(agents, events): when each agent first knew, and a huge number where it does not."""
        return self._since // (self._hops + 1)

    def advance(self, step: int, witnesses: Bools) -> None:
        """Tell the (agents, events) that see an event at this step, and run the step's rounds."""
        links, graph, since, rounds = self._links, self._links.graph, self._since, self._hops + 1
        since[witnesses & (since == _NEVER)] = step * rounds
        sent = step - links.delay
        up = links.schedule[(self._times + sent) % links.period].T
        for turn in range(self._hops if sent >= 0 and links.loss < 1 else 0):
            lands = up & (since[graph.sender] <= sent * rounds + turn)
            lands &= since[graph.receiver] == _NEVER
            if not (links.delay or lands.any()):
                break
            if links.loss:
                lands &= self._rng.random(lands.shape) >= links.loss
            since[self._inboxes @ lands > 0] = step * rounds + turn + 1
