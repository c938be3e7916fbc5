"""Links from GraphML, from an edge list, or from a table that is an adjacency matrix."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lqrnet.files.tables import Row, Table
from lqrnet.files.text import prefixed, read_text
from lqrnet.graphs import mapping_text
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import warn

if TYPE_CHECKING:
    import networkx as nx

_ENDS = re.compile(
    r"source target|from to|src dst|u v|i j|v1 v2|node_?1 node_?2|endnodes_1 endnodes_2"
)


def read_graphml(path: Path) -> "nx.Graph":
    """Return a networkx graph. GraphML has only text for names, so "2" is the number 2."""
    import networkx as nx

    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path))  # it may name another encoding
    with prefixed(f"{path}: cannot be read as GraphML", Exception):
        graph = nx.parse_graphml(text)
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", node) for node in graph):
        return nx.relabel_nodes(graph, int)
    return graph


def without_edge_data(text: str) -> str:
    """Drop the dict that networkx writes after each link."""
    return re.sub(r"(?m)[ \t,;]\{.*\}[ \t]*$", "", text)


def named_links(place: str, rows: list[Row]) -> "nx.Graph | None":
    """Return the networkx graph of an edge list whose ends are names, or None if it is not one."""
    if not rows:
        return None
    skip = int(not rows[0].cells[0])  # the row numbers of pandas and R
    ends = [row.cells[skip : skip + 2] for row in rows]
    ends = ends[bool(skip or _ENDS.fullmatch(" ".join(ends[0]).lower())) :]
    if not ends or not all(
        len(pair) == 2 and all(re.match(r"[^\W\d]", name) for name in pair) for pair in ends
    ):
        return None

    import networkx as nx

    graph = nx.Graph([tuple(pair) for pair in ends])
    warn(
        f"{place} {rows[0].line}: names become agents in the order in which they appear: "
        f"{mapping_text(list(graph))}. Write agents' numbers to choose"
    )
    return graph


def numbered_links(table: Table) -> Floats:
    """Return the pairs or the adjacency matrix in a table."""
    names, width = [name.lower() for name in table.header], len(table.rows[0].cells)
    for start in (0, 1):
        if len(names) == width and _ENDS.fullmatch(" ".join(names[start:][:2])):
            return _columns(table, start, 2)
    if width == 3 and not names and table.rows[0].cells[0].isdecimal():
        return _three_columns(table)
    return table.matrix(lambda height, width: width == 2 or height == width)


def _columns(table: Table, start: int, count: int) -> Floats:
    """Return columns whose meaning is settled."""
    rows = [Row(row.line, row.cells[start:][:count]) for row in table.rows]
    return replace(table, header=["end"] * count, rows=rows).matrix(lambda *_: True)


def _three_columns(table: Table) -> Floats:
    """Tell apart the adjacency of three agents, links with weights, and links with row numbers."""
    if any(len(row.cells) != 3 for row in table.rows):
        return table.matrix(lambda *_: True)  # which names the row
    numbers = _columns(table, 0, 3)
    square = numbers[1:] if len(numbers) == 4 and (numbers[0] == (0, 1, 2)).all() else numbers
    if len(square) == 3 and (np.isin(square, (0, 1)).all() or (square == square.T).all()):
        return square
    if all(row.labelled for row in table.rows):
        return numbers[:, 1:]
    first, second, third = numbers.T
    counts = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if counts and not (third % 1).any() and (second != third).all():
        raise ValueError(
            f"{table.top}: these may be links with weights, or links after row numbers. Write two "
            f"columns only, or a header that calls two of them source and target"
        )
    warn(f"{table.top}: the third column is taken as the links' weights, which are not used")
    return numbers[:, :2]
