"""Pictures of a network's two graphs."""

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lqrnet.links import Links
from lqrnet.network import Network
from lqrnet.support.arrays import Floats

_MAX_LABELLED_AGENTS = 16
_MAX_LAID_OUT_AGENTS = 200
MAX_TRACED_AGENTS = 10


def layout(network: Network) -> Floats:
    """Place agents by their links where that shows something, and otherwise on a circle."""
    size, graph = network.n_agents, network.graph
    mesh = graph.degree.max() > 2 and len(network.coupling.pairs) <= 3 * size
    if mesh and size <= _MAX_LAID_OUT_AGENTS and graph.connected:
        places = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(graph.adjacency.astype(float)))
        return np.array([places[i] for i in range(size)])
    angles = np.pi / 2 + np.pi / size - 2 * np.pi * np.arange(size) / size
    return np.column_stack([np.cos(angles), np.sin(angles)])


def draw_graphs(
    network: Network, places: Floats, left: Axes, right: Axes, links: Links | None = None
) -> None:
    """Draw the coupling graph and the communication graph, with agents coloured as their traces."""
    size = network.n_agents
    labelled = size <= _MAX_LABELLED_AGENTS
    colors = [f"C{i}" if size <= MAX_TRACED_AGENTS else "0.4" for i in range(size)]
    panels = (
        (left, network.coupling, "coupling", "solid"),
        (right, network.graph, "communication", "dashed"),
    )
    for axes, graph, title, style in panels:
        lines = list(places[graph.pairs])
        axes.add_collection(LineCollection(lines, colors="0.45", linestyle=style, linewidth=1))
        axes.scatter(places[:, 0], places[:, 1], s=230 if labelled else 12, c=colors, zorder=2)
        for i, (x, y) in enumerate(places if labelled else []):
            axes.text(x, y, str(i), color="white", ha="center", va="center_baseline", fontsize=9)
        axes.set(title=title, aspect="equal", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
        axes.set_axis_off()
    if links is not None and links.has_one_way:
        _draw_arrows(right, places, links, inches=0.12 if labelled else 0.06)


def _draw_arrows(axes: Axes, places: Floats, links: Links, inches: float) -> None:
    """Put a head halfway along each one-way link, where no agent covers it."""
    graph, is_dead = links.graph, ~links.exists
    starts, ends = places[graph.receiver[is_dead]], places[graph.sender[is_dead]]
    directions = (ends - starts) / np.linalg.norm(ends - starts, axis=1, keepdims=True)
    axes.quiver(
        *np.transpose((starts + ends) / 2),
        *directions.T,
        angles="xy",
        pivot="middle",
        units="inches",
        scale_units="inches",
        scale=1 / inches,
        width=inches / 5,
        headwidth=4,
        color="black",
        zorder=3,
    )


def graph_figure(network: Network, links: Links | None = None) -> Figure:
    """Draw both graphs. With `links`, the one-way ones are arrows."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_graphs(network, layout(network), left, right, links)
    return figure
