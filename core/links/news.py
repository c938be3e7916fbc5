"""Who can know of an event, step by step, if all agents pass it on as fast as the links allow."""

from collections import deque

import numpy as np

from lqrnet.links import Links
from lqrnet.support.arrays import Bools, Floats, Ints, gathering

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


def ages_of_news(
    links: Links, hops: int, lags: Floats, steps: range, patterns: int, rng: np.random.Generator
) -> Ints:
    """Return (steps, sources, agents, patterns): how many of a source's latest readings one lacks.

    Agents begin with all that was read before these steps. All news in a pattern meets the same
    losses, as it shares the packets.

    Args:
        lags: (agents, agents): at each step, agent i is also told all that agent j knew
            `lags[i, j]` steps before. It may be inf.
    """
    graph, agents = links.graph, np.arange(links.graph.size)
    rounds = 0 if links.loss == 1 else hops if links.loss else min(hops, graph.size)
    # Each agent also tells itself what it knew a step ago, so none is without a teller.
    lags = np.where(np.eye(graph.size, dtype=bool), 1, lags)
    told, teller = np.nonzero(lags <= len(steps))
    lag, first_tellers = lags[told, teller].astype(int), np.searchsorted(told, agents)
    linked, first_links = np.unique(graph.receiver, return_index=True)

    whole = np.int16 if len(steps) < 2**15 else np.int32
    # counts[t + 1, agent, pattern, source]: how many of the source's readings it has at step t.
    counts: Ints = np.zeros((len(steps) + 1, graph.size, patterns, graph.size), whole)
    in_flight: deque[list[Ints]] = deque()
    for step, time in enumerate(steps):
        held = np.maximum.reduceat(counts[np.maximum(step + 1 - lag, 0), teller], first_tellers)
        held[agents, :, agents] = step + 1
        up = links.schedule[(time - links.delay) % links.period][:, None]
        due = in_flight.popleft() if 0 < links.delay <= step else []
        sent = []
        for turn in range(rounds if linked.size else 0):
            if links.delay:
                sent.append(held.copy())
                if not due:
                    continue
            packets = (due[turn] if due else held)[graph.sender] * up[..., None]
            if turn and not due and (packets <= held[graph.receiver]).all():
                break
            if links.loss:
                packets *= rng.random((*packets.shape[:2], 1)) >= links.loss
            held[linked] = np.maximum(held[linked], np.maximum.reduceat(packets, first_links))
        if links.delay and step + links.delay < len(steps):
            in_flight.append(sent)
        counts[step + 1] = held
    made = np.arange(1, len(steps) + 1).astype(counts.dtype).reshape(-1, 1, 1, 1)
    return (made - counts[1:]).transpose(0, 3, 1, 2)
