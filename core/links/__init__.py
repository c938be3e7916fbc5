"""Links: all that lqrnet knows about transport between agents.

`Links` describes them, from the `options` that users give. `channel` carries arrays over them, and
`courier` Python objects. `widths` fits numbers into their bits. `timing` sizes a protocol's buffers
for them, and `news` follows one piece of news for the floor.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqrnet.graphs import Graph
from lqrnet.links import options as reading
from lqrnet.links.options import LinkOptions
from lqrnet.links.patches import paths_within_patches
from lqrnet.network import Network
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.checks import whole_number


@dataclass(frozen=True, eq=False)
class Links:
    """Who can talk to whom, and how well.

    In a round, every agent sends one packet on each of its links that is up. The packet is lost,
    or lands in the same round of a later step: after the link's delay, and up to `jitter` more
    steps. Arrays have an entry for each link and direction, in the order of `graph`.

    Attributes:
        graph: The neighbours. It has both directions even of a one-way link.
        delay: A number if all links are alike, and otherwise an array. `delays` is always one.
        loss: The long-run share of lost packets, likewise.
        schedule: (period, links): step t of an episode has the links of row t % period.
        exists: False for the way back of a one-way link, which is never up.
        burst: The mean steps of an outage, in which a link loses all its packets. With None, each
            packet is lost on its own.
        bits: The most that a link carries in a step, or None.
    """

    graph: Graph
    delay: int | Ints
    loss: float | Floats
    schedule: Bools
    exists: Bools
    jitter: int = 0
    burst: float | None = None
    bits: int | None = None

    @classmethod
    def checked(cls, network: Network, options: LinkOptions) -> "Links":
        def given(name: str) -> object:
            return 0 if (value := options.get(name)) is None else value

        exists = reading.existing_links(network, options.get("one_way"))
        loss = reading.checked_loss(network, given("link_loss"), exists)
        return cls(
            network.graph,
            reading.checked_delay(network, given("link_delay"), exists),
            loss,
            reading.schedule_table(network, options.get("comm_schedule")) & exists,
            exists,
            whole_number("link_jitter", given("link_jitter"), high=reading.MAX_DELAY),
            reading.checked_burst(network, options.get("link_burst"), loss * exists),
            reading.checked_bits(options.get("link_bits")),
        )

    def options(self) -> LinkOptions:
        """Return what `checked` needs to make these links again, as JSON holds it.

        The options from `link_jitter` on are left out where they are not in use.
        """
        graph = self.graph
        ends = np.column_stack([graph.sender, graph.receiver])
        back = graph.ways_back()
        options: LinkOptions = {
            "link_delay": _written(graph, self.delay),
            "link_loss": _written(graph, self.loss),
            "comm_schedule": None,
        }
        if self.period > 1 or (self.schedule != self.exists).any():
            once = graph.receiver < graph.sender
            options["comm_schedule"] = [
                ends[(up | up[back]) & once, ::-1].tolist() for up in self.schedule
            ]
        if self.jitter:
            options["link_jitter"] = self.jitter
        if self.burst is not None:
            options["link_burst"] = self.burst
        if self.has_one_way:
            options["one_way"] = sorted(ends[back[~self.exists]].tolist())
        if self.bits is not None:
            options["link_bits"] = self.bits
        return options

    @property
    def key(self) -> Hashable:
        """Equal for links that behave alike on the same graph, but for their bits."""
        arrays = (self.delays, self.losses, self.schedule)
        return self.jitter, self.burst, *(array.tobytes() for array in arrays)

    def unlimited(self) -> "Links":
        """Return the same links without a limit on bits, over which a linear loop stays linear."""
        return self if self.bits is None else replace(self, bits=None)

    @cached_property
    def delays(self) -> Ints:
        return self.exists * np.int64(1) * self.delay

    @cached_property
    def losses(self) -> Floats:
        return self.exists * np.float64(1) * self.loss

    @property
    def loss_chances(self) -> Floats:
        """(2, links): the chance of a loss in a step, after a step without and with one."""
        losses = self.losses
        if self.burst is None:
            return np.array([losses, losses])
        onset = losses / np.maximum(self.burst * (1 - losses), losses + 1e-300)
        return np.array([onset, np.where(losses < 1, 1 - 1 / self.burst, 1) * (losses > 0)])

    def mean_lateness(self, rounds: int = 1) -> Floats:
        """Return about how much older than its delay a link's newest packet is, on average."""
        losses, lasting = self.losses, self.loss_chances[1]
        by_loss = losses / np.maximum(1 - lasting, 1e-9) / (rounds if self.burst is None else 1)
        return by_loss + self.lateness_by_jitter

    @property
    def lateness_by_jitter(self) -> float:
        # The last k + 1 packets are all late if the one sent j steps ago has a jitter above j.
        return float(np.cumprod(1 - np.arange(1, self.jitter + 1) / (self.jitter + 1)).sum())

    @property
    def count(self) -> int:
        """How many links there are, with each direction counted."""
        return int(self.exists.sum())

    @property
    def period(self) -> int:
        return len(self.schedule)

    @property
    def has_one_way(self) -> bool:
        return not self.exists.all()

    @property
    def is_perfect(self) -> bool:
        """Whether every packet lands, at once and in both directions."""
        return not (self.latency or self.losses.any()) and bool(self.schedule.all())

    @property
    def is_fixed(self) -> bool:
        """Whether every step delivers the same packets, at the same ages."""
        return not self.is_random and bool((self.schedule == self.schedule[0]).all())

    @cached_property
    def is_random(self) -> bool:
        """Whether chance decides what arrives, or when."""
        return bool((self.delivers & ((self.losses > 0) | (self.jitter > 0))).any())

    @property
    def is_even(self) -> bool:
        """Whether all packets take equally long."""
        return not self.jitter and not np.ndim(self.delay)

    @property
    def latency(self) -> int:
        """The most steps that a packet spends on a link."""
        return int(np.max(self.delay)) + self.jitter

    @property
    def longest_wait(self) -> int:
        """The most steps that news waits for a link and spends on it, if nothing is lost."""
        return self.latency + self.period - 1

    @cached_property
    def delivers(self) -> Bools:
        """Which links can ever deliver a packet."""
        return self.schedule.any(axis=0) & (self.losses < 1)

    @cached_property
    def usable(self) -> Graph:
        """The directed graph of the links that can ever deliver a packet."""
        return self.graph.only(self.delivers)

    def unheard(self) -> str | None:
        """Name two agents of which one never hears of the other, if there are any."""
        if (pair := self.usable.unreached()) is None:
            return None
        return f"news from agent_{pair[0]} can never reach agent_{pair[1]}"

    def longest_path(self, radius: int | None) -> int:
        """Return how many links news crosses at the most, if it is passed on within `radius`."""
        if radius is None:
            distances = self.usable.distances()
        elif self.usable.is_two_way:
            return radius
        else:  # the way from a near agent can be a long one
            distances = paths_within_patches(self.graph, self.delivers, radius)
        return int(distances[np.isfinite(distances)].max(initial=radius or 0))

    def ages(self, hops: int, wait: float | Floats = 0) -> Floats:
        """Return [hearer, source]: how old news is when it arrives, if no packet is lost or late.

        It is inf where there is no path. Over the best path, in steps:

            age = sum of the delays + ceil(links / hops) - 1

        Args:
            hops: Links that news can cross in a step.
            wait: Steps that each link takes besides its delay.
        """
        rounds = self.usable.distances(((self.delays + wait) * hops + 1.0)[self.delivers])
        return _in_steps(rounds, hops)

    def oldest(self, hops: int, radius: int | None, wait: int = 0) -> int:
        """Return a bound on the finite `ages`. With a `radius`, that takes only linear time."""
        if radius is None:
            ages = self.ages(hops, wait)
            return int(ages[ages < math.inf].max())
        per_link = (np.max(self.delay) + wait) * hops + 1.0
        return int(_in_steps(self.longest_path(radius) * per_link, hops))


def _in_steps(rounds: Floats, hops: int) -> Floats:
    return np.maximum(np.ceil(rounds / hops) - 1, 0)


def _written(graph: Graph, value: float | Floats | Ints) -> float | dict[str, float]:
    return reading.written_links(graph, value) if isinstance(value, np.ndarray) else value
