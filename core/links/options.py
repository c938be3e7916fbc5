"""Reading the options that describe links, in every form that users give them."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypedDict

import numpy as np
from scipy import sparse

from lqrnet.graphs import Graph, GraphLike, as_graph, is_networkx
from lqrnet.network import Network
from lqrnet.support.arrays import Bools, Floats, Ints, MatrixLike, is_number, is_sparse, real_array
from lqrnet.support.checks import BadValue, real_number, whole_number

if TYPE_CHECKING:
    import networkx as nx

#: A number, {(sender, receiver): value}, a matrix [sender, receiver], a graph, or a DataFrame.
PerLink: TypeAlias = "MatrixLike | Mapping[tuple[int, int], float] | Mapping[str, float] | nx.Graph"

MAX_DELAY = 10_000
#: The headers of a link's two ends in a table.
ENDS = [
    re.compile(rf"({words})([ _]?(bus|node|agent|id))?|(v|node_?|endnodes_){k}", re.IGNORECASE)
    for k, words in enumerate(("source|from|src|sender|[uif]", "target|to|dst|receiver|[vjt]"), 1)
]
_WRITTEN_LINK = re.compile(r"\(?\s*(\d{1,18})\s*(?:->|,)\s*(\d{1,18})\s*\)?")


class LinkOptions(TypedDict, total=False):
    link_delay: "PerLink | None"
    link_loss: "PerLink | None"
    comm_schedule: Sequence[object] | np.ndarray | None
    link_jitter: int | None
    link_burst: float | None
    one_way: "GraphLike | None"
    link_bits: float | None


LINK_OPTIONS = tuple(LinkOptions.__annotations__)


@dataclass(frozen=True)
class LinkTable:
    """A file's table of links. The options read it as they read a DataFrame."""

    columns: Mapping[str, Sequence[Hashable]]

    def __getitem__(self, header: str) -> Sequence[Hashable]:
        return self.columns[header]


class _Listed(NamedTuple):
    """Links that an option names, and their values."""

    sender: Ints
    receiver: Ints
    values: Floats
    #: Each also stands for its way back, unless that is listed too.
    both_ways: bool = False

    def entry(self, name: str, k: int) -> str:
        return f"{name}[{self.sender[k]} -> {self.receiver[k]}]"


def link_name(graph: Graph, link: int) -> str:
    return f"{graph.sender[link]} -> {graph.receiver[link]}"


def is_column_of(name: str, header: object) -> bool:
    """Say whether a column or an edge's attribute holds this option, as "delay" does link_delay."""
    return str(header).strip().lower() in (name, name.removeprefix("link_"))


def written_links(graph: Graph, values: Floats | Ints) -> dict[str, float]:
    """Return the values that are not 0 as JSON holds them, in a form that the options take."""
    some = np.flatnonzero(values)
    rows = zip(*(a[some].tolist() for a in (graph.sender, graph.receiver, values)), strict=True)
    return {f"{sender}->{receiver}": value for sender, receiver, value in sorted(rows)}


def checked_delay(network: Network, given: object, exists: Bools) -> int | Ints:
    """Return one delay for all links that exist if they are alike, and else one for each."""
    if _is_single(given):
        return whole_number("link_delay", given, high=MAX_DELAY)
    listed = _listed("link_delay", given, network)
    steps = listed.values
    for k in np.flatnonzero(~((steps >= 0) & (steps <= MAX_DELAY) & (steps == steps.round())))[:1]:
        whole_number(listed.entry("link_delay", k), steps[k].item(), high=MAX_DELAY)
    delays = _per_link("link_delay", listed, network, exists)
    return int(delays.max(initial=0)) if _are_alike(delays[exists]) else delays.astype(np.int64)


def checked_loss(network: Network, given: object, exists: Bools) -> float | Floats:
    """Return one loss for all links that exist if they are alike, and else one for each."""
    if _is_single(given):
        return real_number("link_loss", given, high=1.0)
    listed = _listed("link_loss", given, network)
    for k in np.flatnonzero(~((listed.values >= 0) & (listed.values <= 1)))[:1]:
        real_number(listed.entry("link_loss", k), listed.values[k].item(), high=1.0)
    losses = _per_link("link_loss", listed, network, exists)
    return float(losses.max(initial=0)) if _are_alike(losses[exists]) else losses


def checked_burst(network: Network, given: object, losses: Floats) -> float | None:
    """A step without loss follows each burst, so short bursts cannot make up a large loss."""
    if given is None:
        return None
    burst = real_number("link_burst", given, low=1.0, high=1e6)
    too_short = (losses < 1) & (losses > burst * (1 - losses) + 1e-12)
    for link in np.flatnonzero(too_short)[:1]:
        loss = losses[link]
        raise BadValue.of(
            "link_burst",
            f"must be at least loss / (1 - loss), which is {loss / (1 - loss):g} on the link "
            f"{link_name(network.graph, link)} with its loss of {loss:g}; got {burst:g}",
        )
    return burst


def checked_bits(given: object) -> int | None:
    if given is None or (isinstance(given, float) and given == math.inf):
        return None
    return whole_number("link_bits", given, low=1)


def existing_links(network: Network, one_way: object) -> Bools:
    """Return which directed links are left, once the way back of each one-way link is gone."""
    graph = network.graph
    exists = np.ones(len(graph.sender), bool)
    if one_way is None:
        return exists
    # A graph, a table or a matrix holds all links, so those that it has both ways stay two-way.
    holds_all = True
    if is_networkx(one_way) and not one_way.is_directed():
        raise BadValue.of("one_way", "is an undirected graph: give a DiGraph, or pairs")
    if is_networkx(one_way) or _is_table(one_way):
        rows = _rows_of("one_way", one_way, None)
        sender, receiver, *_ = _numbered("one_way", rows, network, by_label=True)
    elif _is_adjacency(one_way, graph.size):
        sender, receiver, *_ = _entries("one_way", one_way, graph.size)
        sender, receiver = sender[sender != receiver], receiver[sender != receiver]
    else:
        holds_all = False
        sender, receiver, *_ = _numbered("one_way", _pairs(one_way), network, by_label=False)
    forward = _found("one_way", network, sender, receiver)
    back = graph.find(receiver, sender)
    both = np.isin(back, forward)
    if both.any() and not holds_all:
        link = link_name(graph, forward[both][0])
        raise BadValue.of("one_way", f"has the link {link}, and also its way back")
    exists[back[~both]] = False
    return exists


def schedule_table(network: Network, schedule: object) -> Bools:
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


def _is_single(given: object) -> bool:
    return is_number(given) or not (
        isinstance(given, Iterable) or is_sparse(given) or _is_table(given)
    )


def _are_alike(values: Floats) -> bool:
    return bool((values == values[:1]).all())


def _listed(name: str, given: object, network: Network) -> _Listed:
    if isinstance(given, Mapping):
        return _numbered(name, _items(name, given), network, by_label=False)
    if is_networkx(given) or _is_table(given):
        rows = _rows_of(name, given, name.removeprefix("link_"))
        both_ways = not (is_networkx(given) and given.is_directed())
        return _numbered(name, rows, network, by_label=True)._replace(both_ways=both_ways)
    return _entries(name, given, network.n_agents)


def _per_link(name: str, given: _Listed, network: Network, exists: Bools) -> Floats:
    """Return a value for each directed link, with 0 where none is given."""
    graph = network.graph
    values = np.zeros(len(graph.sender))
    sender, receiver, listed, both_ways = given
    links = _found(name, network, sender, receiver)
    if both_ways:
        values[graph.find(receiver, sender)] = listed
    values[links] = listed
    for k in np.flatnonzero(values[links] != listed)[:1]:
        raise BadValue.of(
            name,
            f"has the link {link_name(graph, links[k])} twice, with {listed[k]:g} and "
            f"{values[links[k]]:g}",
        )
    in_vain = ~exists[links] & (listed != 0) & (values[graph.find(receiver, sender)] == 0)
    for link in links[in_vain][:1]:
        raise BadValue.of(
            name, f"has the link {link_name(graph, link)}, but one_way leaves only the other way"
        )
    return np.where(exists, values, 0)


def _found(name: str, network: Network, sender: Ints, receiver: Ints) -> Ints:
    links = network.graph.find(sender, receiver)
    for k in np.flatnonzero(links < 0)[:1]:
        raise BadValue.of(name, f"has the link {sender[k]} -> {receiver[k]}, which is not in comm")
    return links


_Row: TypeAlias = tuple[Hashable, Hashable, object]


def _ends(name: str, link: object) -> tuple[Hashable, Hashable]:
    if isinstance(link, str) and (written := _WRITTEN_LINK.fullmatch(link.strip())):
        return int(written[1]), int(written[2])
    ends = link.tolist() if isinstance(link, np.ndarray) else link
    if isinstance(ends, list | tuple) and len(ends) == 2:
        sender, receiver = ends
        if isinstance(sender, Hashable) and isinstance(receiver, Hashable):
            return sender, receiver
    raise BadValue.of(
        name, f'must name each link as (sender, receiver) or as "0->1", got {link!r:.60}'
    )


def _items(name: str, given: Mapping[object, object]) -> Iterator[_Row]:
    return ((*_ends(name, link), value) for link, value in given.items())


def _pairs(one_way: object) -> Iterator[_Row]:
    is_one_pair = isinstance(one_way, list | tuple) and any(type(end) is int for end in one_way)
    if is_one_pair or isinstance(one_way, Mapping) or is_sparse(one_way) or _is_single(one_way):
        raise BadValue.of(
            "one_way", f"must list pairs (sender, receiver), as in [(0, 1)], got {one_way!r:.60}"
        )
    assert isinstance(one_way, Iterable)
    return ((*_ends("one_way", link), 0) for link in one_way)


def _is_adjacency(given: object, agents: int) -> bool:
    """Tell a matrix from pairs. Two rows of two are pairs, unless a row's ends are the same."""
    if is_sparse(given):
        return bool(given.shape == (agents, agents))
    rows = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(rows, list | tuple) or len(rows) != agents:
        return False
    is_square = all(isinstance(row, list | tuple) and len(row) == agents for row in rows)
    return is_square and (agents != 2 or any(first == second for first, second in rows))


def _is_table(given: object) -> bool:
    return hasattr(given, "columns")  # pandas is slow to import, and there are other DataFrames


def _rows_of(name: str, given: "nx.Graph", column: str | None) -> Iterable[_Row]:
    """Return the links of a graph or a DataFrame, each with its attribute or column so named."""
    is_graph = is_networkx(given)
    headers = {key for *_, data in given.edges(data=True) for key in data} if is_graph else set()
    headers = headers if is_graph else set(given.columns)
    named = [h for h in headers if is_column_of(name, h)] if column else []
    if len(named) > 1:
        raise BadValue.of(name, f"has both {' and '.join(sorted(map(repr, named)))}: keep one")
    if column and not named:
        kind = (
            "a graph, so its edges need an attribute"
            if is_graph
            else "a table, so it needs a column"
        )
        raise BadValue.of(name, f"is {kind} {column!r}")
    if is_graph:
        return given.edges(data=named[0] if named else "", default=0)
    ends = [h for end in ENDS for h in headers if end.fullmatch(str(h).strip())]
    if len(ends) != 2:
        raise BadValue.of(name, "is a table, so it needs the columns 'sender' and 'receiver'")
    values = list(given[named[0]]) if named else [0] * len(given[ends[0]])
    return zip(given[ends[0]], given[ends[1]], values, strict=True)


def _numbered(name: str, rows: Iterable[_Row], network: Network, *, by_label: bool) -> _Listed:
    """An end is an agent's number or its node in `comm`. `by_label` prefers the node."""
    numbers: dict[Hashable, int] = {agent: agent for agent in range(network.n_agents)}
    labels = {label: agent for agent, label in enumerate(network.labels)}
    agents = numbers | labels if by_label else labels | numbers
    listed = []
    for sender, receiver, value in rows:
        if sender not in agents or receiver not in agents:
            raise BadValue.of(
                name,
                f"has the link {_as_given(sender, receiver)}, whose ends are not both among the "
                f"{network.n_agents:,} agents. Give their numbers, counted from 0",
            )
        if type(value) not in (int, float):
            value = real_number(f"{name}[{_as_given(sender, receiver)}]", value, -math.inf)
        listed.append((agents[sender], agents[receiver], value))
    table = np.array(listed, float).reshape(-1, 3)
    return _Listed(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2])


def _as_given(*ends: Hashable) -> str:
    return " -> ".join(str(end).removesuffix(".0") for end in ends)  # files hold them as floats


def _entries(name: str, given: object, agents: int) -> _Listed:
    matrix = given if is_sparse(given) else real_array(name, given)
    if matrix.shape != (agents, agents):
        raise BadValue.of(
            name,
            f"must be a number, {{(sender, receiver): value}}, or a {agents}×{agents} matrix "
            f"[sender, receiver], got shape {matrix.shape}",
        )
    entries = sparse.coo_array(sparse.csr_array(matrix))
    values = real_array(name, entries.data)
    return _Listed(entries.row[values != 0], entries.col[values != 0], values[values != 0])
