"""A policy's episode beside the optimum's on the same noise, as a figure or a GIF."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lqrnet.envs.settings import Settings
from lqrnet.experiments.tables import csv_text
from lqrnet.files.atomic import write_atomically
from lqrnet.links.channel import NOTHING
from lqrnet.scoring.recording import Recording
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.labels import literal

if TYPE_CHECKING:
    from PIL.Image import Image

_MAX_FRAMES = 40


class SideBySide:
    """A row for each quantity of the plant, then one for the costs and the packets."""

    def __init__(self, settings: Settings, name: str, played: Recording, best: Recording) -> None:
        from matplotlib.figure import Figure

        from lqrnet.envs.rendering.panels import PacketFates, Traces, fates, quantities, style

        self._episodes, shown = (played, best), quantities(settings)
        self._has_sensors = settings.has_sensors
        self.steps = max(len(played.costs), len(best.costs))
        self.figure = Figure(figsize=(9.6, 1.7 * len(shown) + 2.3), layout="constrained")
        grid = self.figure.subplots(len(shown) + 1, 2, sharex=True)
        self._traces = [
            (each, (Traces(left, each, f" ({name})"), Traces(right, each, " (optimum)")))
            for each, (left, right) in zip(shown, grid, strict=False)
        ]
        self._cost, self._packets = grid[-1, 0], PacketFates(grid[-1, 1], settings.links)
        self._fates = fates(played.sent, _delays(played))
        style(self._cost, "cost so far")
        for who, episode, color in ((name, played, "firebrick"), ("optimum", best, "black")):
            label = who + f" (blew up at step {len(episode.costs):,})" * episode.diverged
            spent, dashes = np.cumsum([0, *episode.costs]), "--" if episode is best else "-"
            self._cost.plot(spent, color=color, ls=dashes, label=literal(label))
        self._cost.set_yscale("log" if played.costs.sum() > 100 * best.costs.sum() else "linear")
        self._cost.set_ylim(self._cost.get_ylim())
        self._cost.legend(fontsize=8, loc="lower right")
        for axes in grid[-1]:
            axes.set_xlabel("step", fontsize=8)
        self.show(self.steps)

    def show(self, step: int) -> None:
        for quantity, pair in self._traces:
            values = [_by_kind(episode)[quantity.kind] for episode in self._episodes]
            own = [pair[0].reach(array) for array in values]
            # One scale for both, unless that would flatten the optimum to a line.
            reaches = own if own[0] > 20 * own[1] else [max(own)] * 2
            for traces, array, reach in zip(pair, values, reaches, strict=True):
                traces.show(array[: step + 1], 0, reach)
        for line, episode in zip(self._cost.lines, self._episodes, strict=True):
            spent = np.cumsum([0, *episode.costs[:step]])
            line.set_data(np.arange(len(spent)), spent)
        self._packets.show(self._fates[: step + 1], 0)
        self._cost.set_xlim(-0.5, self.steps + 0.5)

    def save(self, path: Path) -> None:
        """Write the picture, and the numbers beside it as CSV."""
        buffer, suffix = io.BytesIO(), path.suffix[1:].lower()
        if suffix == "gif":
            first, *rest = self._frames()
            first.save(buffer, "GIF", save_all=True, append_images=rest, duration=150, loop=0)
        else:
            self.figure.savefig(buffer, format=suffix, dpi=110)
        write_atomically(path, buffer.getvalue())

        letters = {"states": "x", "inputs": "u"} | ({"readings": "y"} if self._has_sensors else {})
        header = ["policy", "step", "cost", "lost_packets"]
        for kind, letter in letters.items():
            header += [f"{letter}{k}" for k in range(_by_kind(self._episodes[0])[kind].shape[1])]
        header += ["sent_packets", "sent_bits", "mean_delay"]
        rows = (
            [who, t, cost, int(episode.lost[t].sum())]
            + [value for kind in letters for value in _by_kind(episode)[kind][t]]
            + _traffic(episode, t)
            for who, episode in zip(("result", "optimum"), self._episodes, strict=True)
            for t, cost in enumerate(episode.costs.tolist())
        )
        write_atomically(path.with_suffix(".csv"), csv_text(header, rows))

    def _frames(self) -> list["Image"]:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL.Image import fromarray

        canvas, frames = FigureCanvasAgg(self.figure), []
        self.figure.set_dpi(80)
        canvas.draw()
        self.figure.set_layout_engine("none")  # or the panels would jitter
        for step in np.unique(np.linspace(1, self.steps, _MAX_FRAMES).round()):
            self.show(int(step))
            canvas.draw()
            frames.append(fromarray(np.array(canvas.buffer_rgba())[..., :3]))
        return frames


def _delays(episode: Recording) -> Ints:
    """Return the steps that each packet takes, or NOTHING."""
    steps = np.arange(len(episode.landed), dtype=episode.landed.dtype)[:, None, None]
    return np.where(episode.landed == NOTHING, NOTHING, episode.landed - steps)


def _traffic(episode: Recording, step: int) -> list[object]:
    """Return the packets and the bits sent at a step, and the mean delay of those that land."""
    landed = episode.landed[step][episode.landed[step] != NOTHING]
    delay = float(np.mean(landed - step)) if landed.size else None
    return [int(episode.sent[step].sum()), int(episode.bits[step].sum()), delay]


def _by_kind(episode: Recording) -> dict[str, Floats]:
    return {"states": episode.states, "readings": episode.readings, "inputs": episode.inputs}
