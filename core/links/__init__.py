"""Links."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lqrnet.graphs import Graph, as_graph
from lqrnet.network import Network
from lqrnet.support.arrays import Bools
from lqrnet.support.checks import real_number, whole_number


@dataclass(frozen=True, eq=False)
class Links:
    """Who can talk to whom, and how well."""

    graph: Graph
    delay: int
    loss: float
    #: (period, directed links): step t of an episode has the links of row t % period.
    schedule: Bools

    @classmethod
    def checked(cls, network: Network, delay: Any, loss: Any, schedule: Any) -> "Links":
        return cls(
            network.graph,
            whole_number("link_delay", delay, high=10_000),
            real_number("link_loss", loss, high=1.0),
            _schedule_table(network, schedule),
        )

    @property
    def period(self) -> int:
        return len(self.schedule)

    @property
    def usable(self) -> Graph:
        """The graph of the links that can ever deliver a packet."""
        up = self.schedule.any(axis=0) & (self.loss < 1)
        return Graph(self.graph.size, np.column_stack([self.graph.receiver, self.graph.sender])[up])


def _schedule_table(network: Network, schedule: Any) -> Bools:
    graph = network.graph
    if schedule is None:
        return np.ones((1, len(graph.sender)), dtype=bool)
    if not isinstance(schedule, list | tuple | np.ndarray) or len(schedule) == 0:
        raise ValueError(
            "comm_schedule must be a list with the links of each step, which then repeats, "
            "such as [[(0, 1)], [(1, 2), (2, 3)]]"
        )
    rows = []
    for step, links in enumerate(schedule):
        up = as_graph(f"comm_schedule[{step}]", links, network.labels).adjacency
        i, j = (up > graph.adjacency).nonzero()
        if len(i):
            raise ValueError(
                f"comm_schedule[{step}] has the link ({i[0]}, {j[0]}), which is not in comm"
            )
        rows.append(graph.on_links(up))
    return np.array(rows, dtype=bool)
