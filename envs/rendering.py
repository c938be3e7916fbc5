"""Pictures of a network and of an episode."""

from collections import deque
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lqrnet.arrays import Floats
from lqrnet.network import Network

_MAX_LABELLED_AGENTS = 16
_MAX_LAID_OUT_AGENTS = 200
_MAX_TRACED_AGENTS = 10
_MAX_TRACED_STEPS = 1000


def layout(network: Network) -> Floats:
    """Place agents by their links where that shows something, and otherwise on a circle."""
    size, graph = network.n_agents, network.graph
    mesh = graph.degree.max() > 2 and len(network.coupling.pairs) <= 3 * size
    if mesh and size <= _MAX_LAID_OUT_AGENTS and graph.connected:
        places = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(graph.adjacency.astype(float)))
        return np.array([places[i] for i in range(size)])
    angles = np.pi / 2 + np.pi / size - 2 * np.pi * np.arange(size) / size
    return np.column_stack([np.cos(angles), np.sin(angles)])


def draw_graphs(network: Network, places: Floats, left: Axes, right: Axes) -> None:
    """Draw the coupling graph and the communication graph, with agents coloured as their traces."""
    size = network.n_agents
    labelled = size <= _MAX_LABELLED_AGENTS
    colors = [f"C{i}" if i < _MAX_TRACED_AGENTS else "0.5" for i in range(size)]
    panels = (
        (left, network.coupling, "coupling", "solid"),
        (right, network.graph, "communication", "dashed"),
    )
    for axes, graph, title, style in panels:
        lines: Any = places[graph.pairs]
        axes.add_collection(LineCollection(lines, colors="0.45", linestyle=style, linewidth=1))
        axes.scatter(places[:, 0], places[:, 1], s=230 if labelled else 12, c=colors, zorder=2)
        for i, (x, y) in enumerate(places if labelled else []):
            axes.text(x, y, str(i), color="white", ha="center", va="center_baseline", fontsize=9)
        axes.set(title=title, aspect="equal", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
        axes.set_axis_off()


def graph_figure(network: Network) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    draw_graphs(network, layout(network), *figure.subplots(1, 2))
    return figure


class Renderer:
    """Keeps an episode's recent states, and draws them beside the graphs."""

    def __init__(self, network: Network, *, window: bool) -> None:
        self._network = network
        self._window = window
        self._traced = int(network.states.offsets[min(network.n_agents, _MAX_TRACED_AGENTS)])
        self._states: deque[Floats] = deque(maxlen=_MAX_TRACED_STEPS)
        self._steps = 0
        self._figure: Any = None

    def record(self, state: Floats, *, first: bool = False) -> None:
        if first:
            self._states.clear()
            self._steps = 0
        self._states.append(state[: self._traced].copy())
        self._steps += 1
        if self._window:
            self.render()

    def render(self) -> Any:
        if self._figure is None:
            self._figure = self._open()
        canvas, axes = self._figure.canvas, self._figure.axes[-1]
        steps = np.arange(self._steps - len(self._states), self._steps)
        traces = np.reshape(self._states, (-1, self._traced)).T
        for line, trace in zip(axes.lines, traces, strict=True):
            line.set_data(steps, trace)
        axes.relim()
        axes.autoscale_view(scalex=False)
        axes.set_xlim(self._steps - len(steps), max(self._steps - 1, 10))
        if not self._window:
            canvas.draw()
            return np.asarray(canvas.buffer_rgba())[..., :3].copy()
        if canvas.required_interactive_framework:  # without a screen there is nothing to show
            self._figure.show()
            canvas.draw()
            canvas.start_event_loop(0.1)
        return None

    def _open(self) -> Figure:
        if self._window:
            from matplotlib import pyplot

            figure = pyplot.figure("lqrnet", figsize=(9.6, 4.8), dpi=100, clear=True)
        else:
            figure = Figure(figsize=(9.6, 4.8), dpi=100)
            FigureCanvasAgg(figure)
        grid = figure.add_gridspec(
            2, 2, width_ratios=(1, 2.4), left=0.01, right=0.98, top=0.93, bottom=0.1
        )
        graphs = (figure.add_subplot(grid[row, 0]) for row in (0, 1))
        draw_graphs(self._network, layout(self._network), *graphs)
        axes, blocks = figure.add_subplot(grid[:, 1]), self._network.states
        for k in range(self._traced):
            style = ("-", "--", ":", "-.")[blocks.place[k] % 4]
            axes.plot([], [], style, color=f"C{blocks.owner[k]}", linewidth=1.3)
        some = self._network.n_agents > _MAX_TRACED_AGENTS
        title = f"states of the first {_MAX_TRACED_AGENTS} agents" if some else "states"
        axes.set(title=title, xlabel="step")
        axes.grid(alpha=0.3)
        return figure

    def close(self) -> None:
        if self._window and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_figure": None}
