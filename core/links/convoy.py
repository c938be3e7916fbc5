"""Moving long vectors between all agents and one of them, the leader, over links of any width.

Time runs in cycles. In a cycle, each link of a tree carries the parts of all agents beyond it, cut
into pieces that fit, and repeated where they may be lost. All agents know the timetable, and a
packet's age says which piece it is, so no bit goes to headers or replies.
"""

import math
from typing import NamedTuple

import numpy as np

from lqrnet.links import Links
from lqrnet.links.courier import Delivery, Parcels
from lqrnet.support.arrays import Floats, Ints

#: In bits. A piece is whole bytes of numbers in single precision.
SHORTEST_PIECE = 8
NUMBER = np.dtype(np.float32)


class _Leg(NamedTuple):
    """A link of the tree."""

    sender: int
    receiver: int
    entries: Ints  # of the vector
    pieces: int
    sends: int  # in the first so many ticks of a cycle


def leader_of(links: Links) -> int:
    """Return the agent that is nearest to all others, there and back."""
    distances = links.usable.distances(_lengths(links))
    return int((distances.max(axis=0) + distances.max(axis=1)).argmin())


def _lengths(links: Links) -> Floats:
    return 1 / (1 - links.losses[links.delivers])


class Route:
    """The tree and the timetable for a vector in which agent i has a part of `sizes[i]` numbers.

    Args:
        inward: Whether the parts go to the leader, or from it.
        risk: The tolerated chance that, of one piece for each agent, any is missing at the end.

    Attributes:
        depths: Each agent's distance from the leader, which is also in cycles.
        cycle: In ticks.
    """

    def __init__(self, links: Links, sizes: Ints, *, inward: bool, risk: float) -> None:
        from scipy.sparse.csgraph import dijkstra

        self.leader, self.starts = leader_of(links), np.cumsum([0, *sizes])
        matrix = links.usable.matrix(_lengths(links))
        nearer = dijkstra(matrix if inward else matrix.T, True, self.leader, True)[1].tolist()
        beyond: dict[int, list[int]] = {}
        self.depths = np.zeros(len(sizes), np.int64)
        for agent in range(len(sizes)):
            passed = agent
            while passed != self.leader:
                beyond.setdefault(passed, []).extend(range(*self.starts[agent : agent + 2]))
                passed, self.depths[agent] = nearer[passed], self.depths[agent] + 1

        self.piece_bytes = int(sizes.sum()) * NUMBER.itemsize
        if links.bits is not None:
            self.piece_bytes = min(self.piece_bytes, links.bits // 8)
        # In so many ticks, a link is up at least once, and no later piece can overtake them all.
        self.hold = 2 * links.period - 1 + links.jitter
        self.legs: dict[int, _Leg] = {}
        each_risk = risk / max(self.depths.sum(), 1)
        for agent, entries in beyond.items():
            sender, receiver = (agent, nearer[agent]) if inward else (nearer[agent], agent)
            link = int(links.graph.find(np.array(sender), np.array(receiver)))
            if pieces := math.ceil(len(entries) * NUMBER.itemsize / self.piece_bytes):
                once = pieces * self.hold
                sends = once * _repeats(links, link, once, each_risk)
                self.legs[link] = _Leg(sender, receiver, np.array(entries), pieces, sends)
        self.cycle = max((leg.sends for leg in self.legs.values()), default=1) + links.latency


def _repeats(links: Links, link: int, gap: int, risk: float) -> int:
    """Return how often to send a piece, `gap` ticks apart, for that risk of losing them all."""
    loss, (onset, lasting) = links.losses[link], links.loss_chances[:, link]
    if loss <= risk:
        return 1
    again = min(loss + (1 - loss) * abs(lasting - onset) ** gap, 0.999)
    return 1 + math.ceil(math.log(risk / loss) / math.log(again))


class Convoy:
    """One copy's traffic on a route.

    Attributes:
        held: (agents, numbers): what each agent has of the vector. What it lacks is NaN.
    """

    def __init__(self, route: Route) -> None:
        self.route = route
        self.held = np.full((len(route.depths), route.starts[-1]), np.nan, NUMBER)

    def begin_cycle(self) -> None:
        size, legs = self.route.piece_bytes, self.route.legs
        self._outgoing = {
            link: np.split(
                self.held[leg.sender, leg.entries].view(np.uint8), size * np.arange(1, leg.pieces)
            )
            for link, leg in legs.items()
        }
        self._incoming: dict[int, dict[int, np.ndarray]] = {link: {} for link in legs}

    def send(self, tick: int) -> Parcels:
        turn = tick // self.route.hold
        return {
            link: self._outgoing[link][turn % leg.pieces]
            for link, leg in self.route.legs.items()
            if tick < leg.sends
        }

    def receive(self, tick: int, delivery: Delivery) -> None:
        route = self.route
        for link, piece in delivery.parcels.items():
            if (sent := tick - delivery.ages.get(link, 0)) >= 0:  # else it is of another convoy
                self._incoming[link][sent // route.hold % route.legs[link].pieces] = piece

    def end_cycle(self) -> None:
        size = self.route.piece_bytes
        for link, leg in self.route.legs.items():
            octets = np.zeros(len(leg.entries) * NUMBER.itemsize, np.uint8)
            is_missing = np.ones(len(octets), bool)
            for number, piece in self._incoming[link].items():
                place = slice(number * size, (number + 1) * size)
                octets[place], is_missing[place] = piece, False
            numbers = octets.view(NUMBER)
            numbers[is_missing.reshape(len(numbers), -1).any(axis=1)] = np.nan
            self.held[leg.receiver, leg.entries] = numbers
