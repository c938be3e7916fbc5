"""The frames of an env: both graphs, and the episode so far."""

import math
from collections import deque
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from lqrnet.envs.rendering.graph_drawing import draw_graphs, layout
from lqrnet.envs.rendering.panels import NOT_SENT, PacketFates, Traces, fates, quantities, style
from lqrnet.envs.simulator import Moment, Simulator
from lqrnet.links.channel import Round
from lqrnet.support.arrays import Ints

_MAX_SHOWN_STEPS = 1000
_MAX_KEPT_FLOATS = 2**24


class Renderer:
    """Keeps an episode's recent steps, and draws them beside the graphs."""

    def __init__(self, simulator: Simulator, *, window: bool) -> None:
        self._simulator, self._window = simulator, window
        self._network = net = simulator.settings.network
        floats = net.n_states + net.n_outputs + net.n_inputs + len(net.graph.sender)
        kept = min(_MAX_SHOWN_STEPS, max(_MAX_KEPT_FLOATS // floats, 10))
        self._moments: deque[Moment] = deque(maxlen=kept)
        self._fates: deque[Ints] = deque(maxlen=kept)  # each is (rounds, links)
        self._figure: Any = None

    def record(self, rounds: list[Round]) -> None:
        moment = self._simulator.moment()
        if moment.step == 0:
            self._moments.clear()
            self._fates.clear()
        self._moments.append(moment)
        self._fates.append(self._fates_in(rounds))
        if self._window:
            self.render()

    def replace_rounds(self, rounds: list[Round]) -> None:
        self._fates[-1] = self._fates_in(rounds)

    def _fates_in(self, rounds: list[Round]) -> Ints:
        each = np.array([fates(one.sent, one.takes) for one in rounds], np.int16)
        return each.reshape(len(rounds), len(self._network.graph.sender))

    def render(self) -> np.ndarray | None:
        if self._figure is None:
            self._open()
        if self._moments:
            self._draw()
        canvas = self._figure.canvas
        if not self._window:
            canvas.draw()
            return np.asarray(canvas.buffer_rgba())[..., :3].copy()
        if canvas.required_interactive_framework:  # without a screen there is nothing to show
            self._figure.show()
            canvas.draw()
            canvas.start_event_loop(0.1)
        return None

    def _draw(self) -> None:
        steps, x, y, u, spent = zip(*self._moments, strict=True)
        by_kind = {"states": np.array(x), "readings": np.array(y), "inputs": np.array(u)[1:]}
        for quantity, traces in self._traces:
            values = by_kind[quantity.kind]
            traces.show(values, steps[0], traces.reach(values))
        most = max(map(len, self._fates))  # a wrapper's view has rounds of its own
        padded = [
            np.pad(step, ((0, most - len(step)), (0, 0)), constant_values=NOT_SENT)
            for step in self._fates
        ]
        self._packets.show(np.array(padded), steps[0])
        self._cost.lines[0].set_data(steps, spent)
        self._cost.set_ylim(0, 1.05 * max(spent) or 1)
        style(self._cost, f"cost so far: {spent[-1]:.4g}")
        self._cost.set_xlim(steps[0] - 0.5, max(steps[-1], 10) + 0.5)

    def _open(self) -> None:
        if self._window:
            from matplotlib import pyplot

            figure = pyplot.figure("lqrnet", figsize=(9.6, 4.8), dpi=100, clear=True)
        else:
            figure = Figure(figsize=(9.6, 4.8), dpi=100)
            FigureCanvasAgg(figure)
        net, links = self._network, self._simulator.settings.links
        left = figure.add_gridspec(2, 1, left=0.01, right=0.24, top=0.93, bottom=0.04)
        upper, lower = figure.add_subplot(left[0]), figure.add_subplot(left[1])
        draw_graphs(net, layout(net), upper, lower, links)

        shown = quantities(self._simulator.settings)
        count = len(shown) + 2
        margins = {"left": 0.3, "right": 0.92, "top": 0.95, "bottom": 0.09}
        grid = figure.add_gridspec(math.ceil(count / 2), 2, wspace=0.36, hspace=0.3, **margins)
        panels = list(np.ravel(np.asarray(grid.subplots(sharex=True))))
        for axes in panels[count:]:
            axes.remove()
        for axes in panels[count - 2 : count]:
            axes.tick_params(labelbottom=True)
            axes.set_xlabel("step", fontsize=8, labelpad=1)
        self._traces = [(q, Traces(axes, q)) for q, axes in zip(shown, panels, strict=False)]
        self._cost = panels[count - 2]
        self._cost.plot([], [], color="black")
        self._cost.grid(alpha=0.3)
        self._packets = PacketFates(panels[count - 1], links)
        self._figure = figure

    def close(self) -> None:
        if self._window and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | dict.fromkeys(("_figure", "_traces", "_cost", "_packets"))
