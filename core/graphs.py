"""Graphs on agents, in memory and time linear in their links."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks
from lqrnet.support.arrays import (
    Bools,
    Floats,
    Ints,
    Matrix,
    MatrixLike,
    Sparse,
    as_matrix,
    is_sparse,
    real_array,
)
from lqrnet.support.checks import BadValue, warn

if TYPE_CHECKING:
    import networkx as nx

#: An adjacency matrix, pairs of agents, or a networkx graph.
GraphLike: TypeAlias = "MatrixLike | Iterable[Sequence[int]] | nx.Graph"

_WEIGHT_SUM_TOLERANCE = 1e-6
#: From the warning about a directed `comm`, which a file with the key one_way does not need.
TAKEN_AS_TWO_WAY = "its links are taken as two-way"


class Graph:
    """Links between agents 0 to size - 1: two-way, or from the second of each pair to the first.

    Each link appears once per direction, sorted by receiver and then by sender. Agent i's incoming
    links are `offsets[i]:offsets[i + 1]`. Matrices are indexed [receiver, sender].
    """

    def __init__(self, size: int, pairs: Ints, *, two_way: bool = True) -> None:
        i, j = pairs[pairs[:, 0] != pairs[:, 1]].T
        ends = (np.concatenate([i, j]), np.concatenate([j, i])) if two_way else (i, j)
        self.size = size
        self.adjacency = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))
        self.offsets: Ints = self.adjacency.indptr.astype(np.int64)
        self.sender: Ints = self.adjacency.indices.astype(np.int64)
        self.degree: Ints = np.diff(self.offsets)
        self.receiver: Ints = np.repeat(np.arange(size), self.degree)

    @property
    def pairs(self) -> Ints:
        """Each link once, as a row (i, j) with i < j."""
        return np.column_stack([self.receiver, self.sender])[self.receiver < self.sender]

    @property
    def connected(self) -> bool:
        """Whether there is a path from every agent to every other."""
        return self.unreached() is None

    @property
    def is_two_way(self) -> bool:
        return bool((self.ways_back() >= 0).all())

    def ways_back(self) -> Ints:
        """Return the number of each link's opposite direction, or -1 if it has none."""
        return self.find(self.receiver, self.sender)

    def unreached(self) -> tuple[int, int] | None:
        """Return two agents without a path from the first to the second, if there are any."""
        from scipy.sparse.csgraph import breadth_first_order

        for outward, links in ((True, self.adjacency.T), (False, self.adjacency)):
            reached = breadth_first_order(links, 0, return_predecessors=False)
            if len(reached) < self.size:
                other = int(np.setdiff1d(np.arange(self.size), reached)[0])
                return (0, other) if outward else (other, 0)
        return None

    def only(self, kept: Bools) -> "Graph":
        """Return the directed graph of these links."""
        return Graph(self.size, np.column_stack([self.receiver, self.sender])[kept], two_way=False)

    def find(self, sender: Ints, receiver: Ints) -> Ints:
        """Return the numbers of these links, and -1 for those that are not there."""
        keys = np.append(self.receiver * self.size + self.sender, self.size**2)
        sought = receiver.astype(np.int64) * self.size + sender
        found = np.searchsorted(keys, sought)
        return np.where(keys[found] == sought, found, -1)

    def neighbors(self, agent: int) -> Ints:
        """Return the agents linked to `agent`, in increasing order."""
        return self.sender[self.offsets[agent] : self.offsets[agent + 1]]

    def distances(self, lengths: Floats | None = None) -> Floats:
        """Return the shortest paths between all pairs, or inf. This one is quadratic.

        Args:
            lengths: Of the links. Default: 1.
        """
        from scipy.sparse.csgraph import shortest_path

        if lengths is None:
            return shortest_path(self.adjacency, unweighted=True)
        return shortest_path(self.matrix(lengths))

    def matrix(self, values: Floats) -> Sparse:
        """Return the matrix with these values on the links."""
        parts = (values, self.adjacency.indices, self.adjacency.indptr)
        return sparse.csr_array(parts, shape=self.adjacency.shape)

    def within(self, hops: int) -> Sparse:
        """Return the boolean matrix of who is at most `hops` links from whom."""
        reach = sparse.eye_array(self.size, dtype=bool, format="csr")
        for _ in range(hops):
            wider = reach + reach @ self.adjacency
            if wider.nnz == reach.nnz:
                break
            reach = wider
        reach.sort_indices()
        return reach

    def on_links(self, matrix: Matrix) -> Floats:
        """Return matrix[receiver, sender] for each directed link."""
        if not len(self.sender):
            return np.zeros(0, matrix.dtype)
        return np.asarray(matrix[self.receiver, self.sender])

    def metropolis_weights(self) -> Sparse:
        """Return W with w_ij = 1 / (1 + max(d_i, d_j)) on links, and the rest on the diagonal."""
        weights = 1.0 / (1 + np.maximum(self.degree[self.receiver], self.degree[self.sender]))
        links = sparse.csr_array((weights, self.sender, self.offsets), shape=self.adjacency.shape)
        return sparse.csr_array(links + sparse.diags_array(1 - links.sum(axis=1)))


def coupling_graph(A: Matrix, B: Matrix, states: Blocks, inputs: Blocks) -> Graph:
    """Link two agents where one's state or input moves the other's state."""
    pairs = [
        np.column_stack([states.owner[rows], blocks.owner[columns]])
        for (rows, columns), blocks in ((A.nonzero(), states), (B.nonzero(), inputs))
    ]
    return Graph(len(states), np.concatenate(pairs))


def is_networkx(links: object) -> TypeGuard["nx.Graph"]:
    return hasattr(links, "nodes")  # networkx is slow to import


def node_labels(links: object, size: int) -> Sequence[Hashable]:
    """Return each agent's networkx node: by number if they are 0, 1, ..., and else in order."""
    if not is_networkx(links):
        return range(size)
    nodes = tuple(links.nodes)
    if len(nodes) != size:
        raise BadValue.of("comm", f"has {len(nodes)} nodes, but the network has {size} agents")
    if set(nodes) == set(range(size)):
        return range(size)
    numbered = [re.fullmatch(r"(\D*)(\d{1,18})(\.0)?", str(node)) for node in nodes]
    if len({match and match[1] for match in numbered}) == 1:
        numbers = [int(match[2]) for match in numbered if match]
        if numbers != sorted(numbers):
            warn(
                f"comm's nodes are not the integers 0 to {size - 1}, so they become agents in the "
                f"graph's node order, not by their numbers: {mapping_text(nodes)}"
            )
    return nodes


def mapping_text(labels: Sequence[Hashable]) -> str:
    shown = ", ".join(f"{label!r} -> {agent}" for agent, label in enumerate(labels[:12]))
    return shown + (", ..." if len(labels) > 12 else "")


def as_graph(name: str, links: object, labels: Sequence[Hashable]) -> Graph:
    """Build a graph from pairs of agent numbers, an adjacency matrix, or networkx's on `labels`."""
    size = len(labels)
    if is_networkx(links):
        return Graph(size, _pairs_of_networkx(name, links, labels))
    if is_sparse(links):
        if links.shape == (size, size):
            return Graph(size, _pairs_of_adjacency(name, links))
        raise BadValue.of(name, f"is sparse, so it must be {size}×{size}, got shape {links.shape}")
    if not hasattr(links, "__array__") and isinstance(links, Iterable):
        links = list(links)
    pairs = real_array(name, links)
    if pairs.size == 0:
        pairs = pairs.reshape(0, 2)
    if pairs.shape == (size, size) and (size != 2 or (np.sort(pairs) != (0, 1)).any()):
        return Graph(size, _pairs_of_adjacency(name, pairs))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise BadValue.of(
            name,
            f"must be a list of pairs (i, j), or a {size}×{size} adjacency matrix, "
            f"got shape {pairs.shape}",
        )
    if size == 2 and np.array_equal(pairs, np.eye(2)):
        warn(
            f"{name} is read as the pairs (1, 0) and (0, 1), not as a matrix. For no links, give []"
        )
    wrong = ((pairs != np.round(pairs)) | (pairs < 0) | (pairs >= size)).any(axis=1)
    wrong |= pairs[:, 0] == pairs[:, 1]
    if wrong.any():
        i, j = pairs[wrong][0]
        raise BadValue.of(
            name,
            f"has the link ({i:g}, {j:g}), but a link joins two different agents, "
            f"numbered from 0 to {size - 1}",
        )
    return Graph(size, pairs.astype(np.int64))


def _pairs_of_adjacency(name: str, value: Matrix) -> Ints:
    matrix = sparse.coo_array(as_matrix(name, value))
    linked = sparse.csr_array(matrix != 0)
    i, j = (linked > linked.T).nonzero()
    if len(i):
        _warn_of_direction(f"{name}, as an adjacency matrix,", f"{i[0]} -> {j[0]}")
    if (matrix.data != 1).any():
        if matrix.shape == (2, 2) and matrix.diagonal().any():
            raise BadValue.of(name, "must be pairs of agents numbered from 0, or hold 0 and 1 only")
        warn(f"{name} is read as an adjacency matrix: any entry but 0 is a link, whatever its size")
    return np.column_stack([matrix.row, matrix.col]).astype(np.int64)


def _pairs_of_networkx(name: str, graph: "nx.Graph", labels: Sequence[Hashable]) -> Ints:
    number = {label: agent for agent, label in enumerate(labels)}
    for a, b in graph.edges():
        if a not in number or b not in number:
            raise BadValue.of(name, f"has the link ({a!r}, {b!r}), whose ends are not both agents")
    if one_way := next((ends for ends in graph.edges() if not graph.has_edge(*ends[::-1])), None):
        _warn_of_direction(name, "{!r} -> {!r}".format(*one_way))
    pairs = [(number[a], number[b]) for a, b in graph.edges()]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _warn_of_direction(name: str, link: str) -> None:
    warn(
        f"{name} has the one-way link {link}, but {TAKEN_AS_TWO_WAY}. For them to carry nothing "
        f"back, give the env the option one_way, which also takes a directed graph. A file can "
        f"have one_way as a key"
    )


def mixing_matrix(value: MatrixLike, graph: Graph) -> Matrix:
    """Return a doubly stochastic matrix that is zero wherever `graph` has no link."""
    weights = as_matrix("weights", value, (graph.size, graph.size))
    if weights.min() < 0:
        raise BadValue.of("weights", f"must not be negative, but holds {weights.min():g}")
    rows, columns = (sparse.csr_array(weights != 0) > graph.within(1)).nonzero()
    if len(rows):
        raise BadValue(
            "weights",
            f"weights[{rows[0]}, {columns[0]}] is not zero, but comm does not link these agents",
        )
    for axis, line in ((1, "row"), (0, "column")):
        sums = weights.sum(axis=axis)
        worst = np.abs(sums - 1).argmax()
        if abs(sums[worst] - 1) > _WEIGHT_SUM_TOLERANCE:
            raise BadValue.of(
                "weights",
                f"must be doubly stochastic, but {line} {worst} sums to {sums[worst]:.8g}",
            )
    return weights
