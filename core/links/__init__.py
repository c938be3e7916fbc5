"""Links: all that lqrnet knows about transport between agents.

`Links` describes them. `channel` carries arrays over them, and `courier` Python objects. `timing`
sizes a protocol's buffers for them, and `news` follows one piece of news for the floor.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.graphs import Graph, as_graph
from lqrnet.network import Network
from lqrnet.support.arrays import Bools, Floats
from lqrnet.support.checks import BadValue, real_number, whole_number


class LinkOptions(TypedDict, total=False):
    link_delay: int
    link_loss: float
    comm_schedule: Sequence[object] | np.ndarray | None


@dataclass(frozen=True, eq=False)
class Links:
    """Who can talk to whom, and how well.

    In a round, every agent sends one packet on each of its links that is up. Each copy of the
    packet is lost with probability `loss`, and otherwise lands `delay` plant steps later.
    """

    graph: Graph
    delay: int
    loss: float
    #: (period, directed links): step t of an episode has the links of row t % period.
    schedule: Bools

    @classmethod
    def checked(cls, network: Network, options: LinkOptions) -> "Links":
        return cls(
            network.graph,
            whole_number("link_delay", options.get("link_delay", 0), high=10_000),
            real_number("link_loss", options.get("link_loss", 0.0), high=1.0),
            _schedule_table(network, options.get("comm_schedule")),
        )

    def options(self) -> LinkOptions:
        """Return what `checked` needs to make these links again, as JSON holds it."""
        ends = np.column_stack([self.graph.receiver, self.graph.sender])
        once = ends[:, 0] < ends[:, 1]
        always_up = self.period == 1 and self.schedule.all()
        schedule = None if always_up else [ends[up & once].tolist() for up in self.schedule]
        return {"link_delay": self.delay, "link_loss": self.loss, "comm_schedule": schedule}

    @property
    def key(self) -> Hashable:
        """Equal for links that behave alike on the same graph."""
        return self.delay, self.loss, self.schedule.tobytes()

    @property
    def period(self) -> int:
        return len(self.schedule)

    @property
    def is_perfect(self) -> bool:
        """Whether every packet lands, at once."""
        return self.is_reliable and not self.delay

    @property
    def is_reliable(self) -> bool:
        """Whether every link is always up, and every packet lands."""
        return not self.loss and bool(self.schedule.all())

    @property
    def is_random(self) -> bool:
        """Whether chance decides what arrives."""
        return 0 < self.loss < 1

    @property
    def longest_wait(self) -> int:
        """The most steps that news waits for a link and spends on it, if nothing is lost."""
        return self.delay + self.period - 1

    @property
    def usable(self) -> Graph:
        """The graph of the links that can ever deliver a packet."""
        up = self.schedule.any(axis=0) & (self.loss < 1)
        return Graph(self.graph.size, np.column_stack([self.graph.receiver, self.graph.sender])[up])

    def longest_path(self, radius: int | None) -> int:
        """Return how many links news crosses at the most, if it is passed on within `radius`."""
        if radius is not None:
            return radius
        distances = self.usable.distances()
        return int(distances[np.isfinite(distances)].max())

    def ages(
        self, hops: int, distances: ArrayLike | None = None, wait: int | None = None
    ) -> Floats:
        """Return how old news is when it arrives, in steps, if no packet is lost.

            age = distance · wait + ceil(distance / hops) - 1

        Args:
            hops: Links that news can cross in a step.
            distances: In links. Default: (agents, agents), with inf where there is no path.
            wait: The steps that each link takes. Default: the delay.
        """
        apart = self.usable.distances() if distances is None else np.asarray(distances, float)
        on_links = np.where(np.isfinite(apart), apart, 0) * (self.delay if wait is None else wait)
        return on_links + np.maximum(np.ceil(apart / hops) - 1, 0)


def _schedule_table(network: Network, schedule: object) -> Bools:
    graph = network.graph
    if schedule is None:
        return np.ones((1, len(graph.sender)), dtype=bool)
    if not isinstance(schedule, list | tuple | np.ndarray) or len(schedule) == 0:
        raise BadValue.of(
            "comm_schedule",
            "must be a list with the links of each step, which then repeats, "
            "such as [[(0, 1)], [(1, 2), (2, 3)]]",
        )
    rows = []
    for step, links in enumerate(schedule):
        up = as_graph(f"comm_schedule[{step}]", links, network.labels).adjacency
        i, j = (up > graph.adjacency).nonzero()
        if len(i):
            raise BadValue(
                "comm_schedule",
                f"comm_schedule[{step}] has the link ({i[0]}, {j[0]}), which is not in comm",
            )
        rows.append(graph.on_links(up))
    return np.array(rows, dtype=bool)
