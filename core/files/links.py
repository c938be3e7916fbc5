"""Links and their options from GraphML, from an edge list, or from a table that is a matrix."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lqrnet.files.leftovers import Leftovers
from lqrnet.files.tables import DATA, NUMBER, Fits, Row, Table
from lqrnet.files.text import prefixed, read_text
from lqrnet.graphs import mapping_text
from lqrnet.links.options import ENDS, LinkTable, is_column_of
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import warn

if TYPE_CHECKING:
    import networkx as nx

_EDGE_DATA = re.compile(r"(?m)[ \t,;]\{.*\}[ \t]*$")
_TRUTH = re.compile(r"\b(?:(true)|false)\b", re.IGNORECASE)
_MOST_TITLES = 20


def read_graphml(path: Path, key: str, leftovers: Leftovers) -> "nx.Graph":
    """Return a networkx graph. GraphML has only text for names, so "2" is the number 2."""
    import networkx as nx

    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path))  # it may name another encoding
    with prefixed(f"{path}: cannot be read as GraphML", Exception):
        graph = nx.parse_graphml(text)
    edges = [data for *_, data in graph.edges(data=True)]
    defaults = graph.graph.get("edge_default", {})
    for name in sorted({name for data in (*edges, defaults) for name in data} - {"id"}):
        leftovers.add_column(str(path), name, [data.get(name) for data in edges])
        if key.startswith("link_") and is_column_of(key, name):
            leftovers.column_of[key] = str(path), name
            for data in edges:
                data.setdefault(name, defaults.get(name, 0))
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", node) for node in graph):
        return nx.relabel_nodes(graph, int)
    return graph


def plain_cells(path: Path, text: str, leftovers: Leftovers) -> str:
    """Drop the dict that networkx writes after each link, and write true and false as numbers."""
    entries = re.findall(r"'([^']+)': ([^,}]+)", "".join(_EDGE_DATA.findall(text)))
    for name in sorted(dict(entries))[:_MOST_TITLES]:
        leftovers.add_column(str(path), name, [value for key, value in entries if key == name])
    return _TRUTH.sub(lambda word: "1" if word[1] else "0", _EDGE_DATA.sub("", text))


def read_links(sheet: Table, fits: Fits, leftovers: Leftovers) -> "Floats | nx.Graph":
    """Return pairs, an adjacency matrix, or a graph of names. `fits` knows the adjacency's size."""
    headed = _below_header_of_ends(sheet)
    table = headed.only(_ends(headed.header)) if headed else _pairs_of_names(sheet, fits)
    if table is None:
        return _numbers(sheet.below_header(), leftovers)
    table = _only_links(table, leftovers)
    if _has_numbered_ends(table):
        return table.numbers()

    import networkx as nx

    graph = nx.Graph([tuple(row.cells) for row in table.rows])
    warn(
        f"{table.top}: from here on, below any title and header, names become agents in the order "
        f"in which they appear: {mapping_text(list(graph))}. Write agents' numbers to choose"
    )
    return graph


def read_link_option(
    sheet: Table, key: str, agents: Sequence[Hashable], leftovers: Leftovers
) -> Floats | LinkTable:
    """Return link_delay, link_loss or one_way, from a table with a header or from a matrix."""

    def fits(height: int, width: int) -> bool:
        return height == width == len(agents) or (width == 2 and key == "one_way")

    headed = _below_header_of_ends(sheet)
    if headed is None:
        matrix = _numbers(sheet.below_header(), leftovers, fits, [*map(str, agents)])
        if matrix.size > 1 and not fits(*matrix.shape):
            raise ValueError(
                f"{sheet.top}: {key} needs a header that calls two columns sender and receiver, "
                f"or a {len(agents)}×{len(agents)} matrix [sender, receiver]"
            )
        return matrix
    table = _only_links(headed.only(_ends(headed.header)), leftovers)
    pairs = table.numbers().tolist() if _has_numbered_ends(table) else [r.cells for r in table.rows]
    columns = dict(zip(("sender", "receiver"), zip(*pairs, strict=True), strict=True))
    named = [k for k, name in enumerate(headed.header) if is_column_of(key, name)]
    if len(named) > 1:
        raise ValueError(f"{headed.top}: {len(named)} columns of the header stand for {key}")
    if named and key != "one_way":
        leftovers.column_of[key] = table.top, headed.header[named[0]]
        columns[key] = tuple(_values(headed, table.rows, named[0]).tolist())
    return LinkTable(columns)


def _values(headed: Table, links: list[Row], column: int) -> Floats:
    """Return the numbers that a column has in the rows of these links."""
    whole_rows, width, rows = {row.line: row.cells for row in headed.rows}, len(headed.header), []
    for line, ends, _ in links:
        cells = whole_rows[line] + [""] * width
        link = f"{headed.place} {line}: the link {' -> '.join(ends)}"
        if any(cells[width:]):  # a decimal comma may have split a number
            raise ValueError(f"{link} has more cells than the header")
        if not NUMBER.fullmatch(cells[column]):
            found = repr(cells[column][:40]) if cells[column] else "an empty cell"
            raise ValueError(f"{link} needs a number as its {headed.header[column]}, not {found}")
        rows.append(Row(line, [cells[column]]))
    return replace(headed, rows=rows, columns=[column + 1]).numbers().ravel()


def _only_links(table: Table, leftovers: Leftovers) -> Table:
    """Return the rows of two columns of ends that are links, and hand over all the rest."""
    if _has_numbered_ends(
        table
    ):  # a row of units may go, but one with a number is a link, however spoilt
        first, table = table.rows[0], table.below_header()
        if first != table.rows[0] and any(map(DATA.fullmatch, first.cells)):
            table = replace(table, rows=[first, *table.rows])
    leftovers.add_table(replace(table, header=[]))
    for line, cells, _ in table.rows:
        if len(cells) < 2 or not all(cells):
            raise ValueError(f"{table.place} {line}: a link needs two ends; start a note with #")
    return table


def _has_numbered_ends(table: Table) -> bool:
    return any(_is_numbered(row.cells) for row in table.rows)


def _ends(header: Sequence[str]) -> list[int]:
    return [column for end in ENDS for column, name in enumerate(header) if end.fullmatch(name)]


def _below_header_of_ends(sheet: Table) -> Table | None:
    """Return the rows below a header that calls two columns the ends, wherever they stand."""
    for k, (_, header, _) in enumerate(sheet.rows[:-1][:_MOST_TITLES]):
        ends, rows = _ends(header), sheet.rows[k + 1 :]
        are_agents = (header[c] in row.cells for row in rows for c in ends)
        is_header = len(ends) == 2 and len(header) >= len(rows[0].cells) and not any(are_agents)
        if is_header and not _is_adjacency(rows):
            return replace(sheet, rows=rows, notes=sheet.rows[:k], header=header)
    return None


def _pairs_of_names(sheet: Table, fits: Fits) -> Table | None:
    """Return the first two columns of names. Rows above are titles if they name no agents."""
    last = sheet.rows[-1].cells
    ends = [c for c, cell in enumerate(last) if cell and not DATA.fullmatch(cell)][:2]
    if ends not in ([0, 1], [1, 2]):  # the second is after the row numbers of pandas and R
        return None
    pairs = [row.cells[ends[0] :][:2] for row in sheet.rows]
    if any(_is_numbered(pair) and pair != ["0", "1"] for pair in pairs):  # but for pandas's header
        return None  # the last row is a note
    start = next(k for k, pair in enumerate(pairs) if len(pair) == 2 and all(pair))
    for k in range(start, min(len(pairs), _MOST_TITLES)):
        titles, names = set(chain(*pairs[start:k])), set(chain(*pairs[k:]))
        if fits(len(names), len(names)) and names.isdisjoint(titles):
            start = k
            break
    return replace(sheet, rows=sheet.rows[start:], notes=sheet.rows[:start]).only(ends)


def _is_numbered(pair: list[str]) -> bool:
    return len(pair) == 2 and all(map(DATA.fullmatch, pair))


def _is_adjacency(rows: list[Row]) -> bool:
    """Say whether the last columns are a symmetric matrix with one value on its diagonal."""
    rows = [row for row in rows if DATA.fullmatch(row.cells[-1])]  # not the notes
    square = [tuple(row.cells[-len(rows) :]) for row in rows]
    is_symmetric = len(rows) > 2 and square == list(zip(*square, strict=False))
    return is_symmetric and len({cells[k] for k, cells in enumerate(square)}) == 1


def _could_be_comm(height: int, width: int) -> bool:
    return width == 2 or height == width


def _numbers(
    table: Table, leftovers: Leftovers, fits: Fits = _could_be_comm, nodes: Sequence[str] = ()
) -> Floats:
    """Return the pairs or the matrix in a table whose header names no ends.

    `nodes` are the agents' labels, once comm has settled them.
    """
    first, *rest = table.rows
    if len(set(first.cells)) == len(first.cells) == len(rest) and _is_adjacency(rest):
        table = replace(table, header=first.cells, rows=rest)
    agents = [row.cells[0] for row in table.rows]
    is_labelled = len(table.rows[0].cells) == len(agents) + 1 and _numbers_agents(agents)
    if is_labelled and _is_adjacency(table.rows):
        columns = table.header[-len(agents) :]  # if they have no numbers, they stand as the rows do
        table = replace(table, header=["", *(columns if {*columns} == {*agents} else agents)])
    table = table.without_words(fits)
    header, labels = table.header, table.labels or table.header
    is_square = len(set(header)) == len(table.rows) == len(table.rows[0].cells)
    if is_square and sorted(header) == sorted(labels) and (table.labels or len(header) > 2):
        order = sorted(labels, key=int) if _numbers_agents(labels) else labels
        order = nodes if {*nodes} == {*labels} else order
        notes = [row for row in table.notes if row.cells[-len(header) :] != header]
        leftovers.add_table(replace(table, header=order, labels=order, notes=notes))
        places = ([names.index(agent) for agent in order] for names in (labels, header))
        return table.numbers()[np.ix_(*places)]
    leftovers.add_table(table)
    if len(table.rows[0].cells) == 3 and not header and not table.labels and not nodes:
        return _three_columns(table)
    return table.matrix(fits)


def _numbers_agents(labels: Sequence[str]) -> bool:
    return set(labels) == set(map(str, range(len(labels))))


def _three_columns(table: Table) -> Floats:
    """Tell apart the adjacency of three agents, links with weights, and links with row numbers."""
    numbers = table.numbers()
    if len(numbers) == 3 and (np.isin(numbers, (0, 1)).all() or (numbers == numbers.T).all()):
        return numbers
    first, second, third = numbers.T
    counts = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if counts and not (third % 1).any() and (second != third).all():
        raise ValueError(
            f"{table.top}: these may be links with weights, or links after row numbers. Write two "
            f"columns only, or a header that calls two of them source and target"
        )
    warn(f"{table.top}: the third column is taken as the links' weights, which are not used")
    return numbers[:, :2]
