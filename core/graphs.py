"""Undirected graphs on agents, in memory and time linear in their links."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks
from lqrnet.support.arrays import (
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


class Graph:
    """Two-way links between agents 0 to size - 1.

    Each link appears once per direction, sorted by receiver and then by sender. Agent i's incoming
    links are `offsets[i]:offsets[i + 1]`.
    """

    def __init__(self, size: int, pairs: Ints) -> None:
        i, j = pairs[pairs[:, 0] != pairs[:, 1]].T
        ends = (np.concatenate([i, j]), np.concatenate([j, i]))
        self.size = size
        self.adjacency = sparse.csr_array((np.ones(2 * len(i), bool), ends), shape=(size, size))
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
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.adjacency, return_labels=False) == 1

    def neighbors(self, agent: int) -> Ints:
        """Return the agents linked to `agent`, in increasing order."""
        return self.sender[self.offsets[agent] : self.offsets[agent + 1]]

    def distances(self) -> Floats:
        """Return the hops between all pairs, inf where there is no path. This one is quadratic."""
        from scipy.sparse.csgraph import shortest_path

        return shortest_path(self.adjacency, unweighted=True)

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


def _is_networkx(links: object) -> TypeGuard["nx.Graph"]:
    return hasattr(links, "nodes")  # networkx is slow to import


def node_labels(links: object, size: int) -> Sequence[Hashable]:
    """Return each agent's networkx node: by number if they are 0, 1, ..., and else in order."""
    if not _is_networkx(links):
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
    if _is_networkx(links):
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
        raise BadValue(
            name,
            f"{name}, as an adjacency matrix, has the one-way link {i[0]} -> {j[0]}, "
            f"but links are two-way",
        )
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
        if not graph.has_edge(b, a):
            raise BadValue.of(name, f"has the one-way link {a!r} -> {b!r}, but links are two-way")
    pairs = [(number[a], number[b]) for a, b in graph.edges()]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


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
