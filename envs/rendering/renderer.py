"""The frames of an env: both graphs, and the episode so far."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from lqrnet.envs.losses import Losses
from lqrnet.envs.rendering.graph_drawing import draw_graphs, layout
from lqrnet.envs.rendering.panels import LostPackets, Traces, quantities, style
from lqrnet.envs.views.view import View

_MAX_SHOWN_STEPS = 1000
_MAX_KEPT_FLOATS = 2**24


class Renderer:
    """Keeps an episode's recent steps, and draws them beside the graphs."""

    def __init__(self, view: View, *, window: bool) -> None:
        self._simulator, self._window = view.simulator, window
        self._network = view.simulator.settings.network
        self._losses = Losses(view)
        self._view_losses: tuple[View, Losses] | None = None
        kept = min(_MAX_SHOWN_STEPS, max(_MAX_KEPT_FLOATS // view.simulator.copies.z.size, 10))
        self._steps: deque[list[Any]] = deque(maxlen=kept)
        self._figure: Any = None

    def record(self) -> None:
        copies, step = self._simulator.copies, int(self._simulator.channel.step[0])
        if step == 0:
            self._steps.clear()
        self._steps.append(
            [step, copies.z[0].copy(), copies.episode_cost[0], self._losses.latest()]
        )
        if self._window:
            self.render()

    def show_losses_of(self, view: View, lanes: Sequence[tuple[int, int]]) -> None:
        """Replace the last step's losses by those of a view's own rounds."""
        if self._view_losses is None or self._view_losses[0] is not view:
            self._view_losses = view, Losses(view, lanes)
        self._steps[-1][-1] = self._view_losses[1].latest()

    def render(self) -> Any:
        if self._figure is None:
            self._open()
        if self._steps:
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
        steps, z, spent, lost = zip(*self._steps, strict=True)
        states, inputs = np.hsplit(np.array(z), [self._network.n_states])
        for quantity, traces in self._traces:
            values = inputs[1:] if quantity.of_inputs else states
            traces.show(values, steps[0], traces.reach(values))
        rounds = max(map(len, lost))
        self._lost.show(
            np.array([np.pad(a, ((0, rounds - len(a)), (0, 0))) for a in lost]), steps[0]
        )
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
        net, graph = self._network, self._network.graph
        left = figure.add_gridspec(2, 1, left=0.01, right=0.24, top=0.93, bottom=0.04)
        draw_graphs(net, layout(net), *(figure.add_subplot(left[row]) for row in (0, 1)))

        shown = quantities(net)
        count = len(shown) + 2
        margins = {"left": 0.31, "right": 0.95, "top": 0.95, "bottom": 0.09}
        grid = figure.add_gridspec(math.ceil(count / 2), 2, wspace=0.32, hspace=0.3, **margins)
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
        self._lost = LostPackets(panels[count - 1], np.column_stack([graph.sender, graph.receiver]))
        self._figure = figure

    def close(self) -> None:
        if self._window and self._figure is not None:
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_figure", "_traces", "_cost", "_lost"))
