"""Who can know of an event, step by step, if all agents pass it on as fast as the links allow."""

import numpy as np

from lqrnet.links import Links
from lqrnet.support.arrays import Bools, Floats, Ints, gathering

_NEVER = np.iinfo(np.int64).max


class _Luck:
    """Draws the losses and the jitter of several patterns side by side, as (links, patterns).

    A packet's luck is drawn once its link's delay has passed. That shifts each link's outages by a
    fixed time, which leaves their statistics as they are.
    """

    def __init__(self, links: Links, patterns: int, rng: np.random.Generator) -> None:
        self._links, self._rng, self._shape = links, rng, (len(links.losses), patterns)
        self._is_lossy, self._chances = links.losses.any(), links.loss_chances[..., None]
        self._is_out: Bools | None = None

    def next_step(self) -> None:
        if self._links.burst is not None:
            chance = self._links.losses[:, None]
            if self._is_out is not None:
                chance = np.where(self._is_out, self._chances[1], self._chances[0])
            self._is_out = self._rng.random(self._shape) < chance

    def round(self) -> list[Bools]:
        """Return, for each number of steps by which a packet can be late, those that are."""
        kept = np.ones(self._shape, bool)
        if self._is_out is not None:
            kept = ~self._is_out
        elif self._is_lossy:
            kept = self._rng.random(self._shape) >= self._links.losses[:, None]
        if not self._links.jitter:
            return [kept]
        late = self._rng.integers(self._links.jitter + 1, size=self._shape)
        return [kept & (late == steps) for steps in range(self._links.jitter + 1)]


def _useful_rounds(links: Links, hops: int) -> int:
    """Return how many of a step's rounds can bring news. Each is another chance for a packet."""
    if not links.delivers.any():
        return 0
    has_chance = links.jitter or (links.is_random and links.burst is None)
    return hops if has_chance else min(hops, links.graph.size)


class News:
    """Follows several events side by side. Each meets losses and jitter of its own.

    Args:
        times: The step of its episode at which each event happens. Other steps count from there.
    """

    def __init__(self, links: Links, hops: int, times: Ints, rng: np.random.Generator) -> None:
        agents, receiver = links.graph.size, links.graph.receiver
        self._links, self._times, self._luck = links, times, _Luck(links, len(times), rng)
        self._hops = _useful_rounds(links, hops)
        self._inboxes = gathering(receiver, agents)
        #: (agents, events), counted in rounds. The first of a step is a look at the own state.
        #: For news that is on its way, it lies in the future.
        self._since = np.full((agents, len(times)), _NEVER)
        self._step = -1

    @property
    def known(self) -> Bools:
        """(agents, events)."""
        return self.first_steps <= self._step

    @property
    def first_steps(self) -> Ints:
        """(agents, events): when each agent first knew, and a later step where it does not yet."""
        return self._since // (self._hops + 1)

    def advance(self, step: int, witnesses: Bools) -> None:
        """Tell the (agents, events) that see an event at this step, and run the step's rounds."""
        links, graph, since, rounds = self._links, self._links.graph, self._since, self._hops + 1
        self._step = step
        since[witnesses & (since > step * rounds)] = step * rounds
        sent = step - links.delays[:, None]
        if not (links.delivers[:, None] & (sent >= 0)).any():
            return
        self._luck.next_step()
        up = links.schedule[(self._times + sent) % links.period, np.arange(len(sent))[:, None]]
        for turn in range(self._hops):
            now = step * rounds + turn + 1
            carries = up & (since[graph.sender] <= sent * rounds + turn)
            carries &= since[graph.receiver] > now
            if not (links.latency or carries.any()):
                break
            for late, lands in enumerate(self._luck.round()):
                told, then = self._inboxes @ (carries & lands) > 0, now + late * rounds
                since[told & (since > then)] = then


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
    rounds, luck = _useful_rounds(links, hops), _Luck(links, patterns, rng)
    # Each agent also tells itself what it knew a step ago, so none is without a teller.
    lags = np.where(np.eye(graph.size, dtype=bool), 1, lags)
    told, teller = np.nonzero(lags <= len(steps))
    lag, first_tellers = lags[told, teller].astype(int), np.searchsorted(told, agents)
    linked, first_links = np.unique(graph.receiver, return_index=True)

    whole = np.int16 if len(steps) < 2**15 else np.int32
    # counts[t + 1, agent, pattern, source]: how many of the source's readings it has at step t.
    counts: Ints = np.zeros((len(steps) + 1, graph.size, patterns, graph.size), whole)
    delays, each = links.delays, np.arange(len(links.delays))
    has_delay = delays.any()
    # What agents held in each round of the last steps, and what jitter brings in the next ones.
    sent = np.zeros((min(delays.max(initial=0), len(steps)) + 1, rounds, *counts.shape[1:]), whole)
    coming = np.zeros((min(links.jitter, len(steps)) + 1, *sent.shape[1:]), whole)
    for step, time in enumerate(steps):
        held = np.maximum.reduceat(counts[np.maximum(step + 1 - lag, 0), teller], first_tellers)
        held[agents, :, agents] = step + 1
        up = links.schedule[(time - delays) % links.period, each] & (delays <= step)
        is_due, slots = (delays <= step)[links.exists].any(), (step - delays) % len(sent)
        luck.next_step()
        for turn in range(rounds):
            if has_delay:
                sent[step % len(sent), turn] = held
            if not is_due:
                continue
            packets = sent[slots, turn, graph.sender] if has_delay else held[graph.sender]
            packets *= up[:, None, None]
            if turn and not links.latency and (packets <= held[graph.receiver]).all():
                break
            for late, lands in enumerate(luck.round()[: len(coming)]):
                news = np.maximum.reduceat(packets * lands[..., None], first_links)
                then = coming[(step + late) % len(coming), turn] if late else held
                then[linked] = np.maximum(then[linked], news)
            if links.jitter:  # what an earlier step left in this slot is old news
                np.maximum(held, coming[step % len(coming), turn], out=held)
        counts[step + 1] = held
    made = np.arange(1, len(steps) + 1).astype(counts.dtype).reshape(-1, 1, 1, 1)
    return (made - counts[1:]).transpose(0, 3, 1, 2)
