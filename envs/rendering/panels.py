"""Panels that show an episode: a line for each agent of a few, and a row of colour for many."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from lqrnet.blocks import Blocks
from lqrnet.envs.rendering.graph_drawing import MAX_TRACED_AGENTS
from lqrnet.envs.settings import Settings
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.labels import literal

_MAX_STATE_PANELS = 4
_MAX_NAMED_LINES = 8
_MAX_ROWS = 400


class Quantity(NamedTuple):
    """Entries of the states, of the readings or of the inputs that share a panel."""

    title: str
    kind: Literal["states", "readings", "inputs"]
    entries: Ints
    split: Blocks
    names: Sequence[str] | None


def quantities(settings: Settings) -> list[Quantity]:
    """Give the states of each name a panel, since their units differ."""
    net = settings.network
    states = Quantity("states", "states", net.states.order, net.states, net.state_names)
    readings = Quantity("readings", "readings", net.outputs.order, net.outputs, net.output_names)
    inputs = Quantity("inputs", "inputs", net.inputs.order, net.inputs, net.action_names)
    return [
        *_by_name(states, "", _MAX_STATE_PANELS),
        *(_by_name(readings, "reading: ", 1) if settings.has_sensors else ()),
        *_by_name(inputs, "input: ", 1),
    ]


def _by_name(whole: Quantity, prefix: str, most: int) -> list[Quantity]:
    measured = np.array([name.partition(" at ")[0] for name in whole.names or ()])
    titles, order = dict.fromkeys(measured.tolist()), whole.entries
    if not 0 < len(titles) <= most:
        return [whole]
    return [
        Quantity(prefix + title, whole.kind, order[measured[order] == title], whole.split, None)
        for title in titles
    ]


def style(axes: Axes, title: str) -> None:
    axes.set_title(literal(title), fontsize=9, pad=3)
    axes.tick_params(labelsize=7)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.spines[["top", "right"]].set_visible(False)


class Traces:
    def __init__(self, axes: Axes, quantity: Quantity, suffix: str = "") -> None:
        self.axes, split = axes, quantity.split
        self._entries = quantity.entries[:: -(-len(quantity.entries) // _MAX_ROWS)]
        self._owners, self._image = split.owner[self._entries], None
        style(axes, quantity.title + suffix)
        if len(split) > MAX_TRACED_AGENTS:
            self._image = axes.imshow(
                [[0.0]], cmap="RdBu_r", aspect="auto", interpolation="nearest"
            )
            bar = axes.figure.colorbar(self._image, cax=axes.inset_axes((1.01, 0, 0.025, 1)))
            bar.ax.tick_params(labelsize=6)
            axes.set_ylabel("agent", fontsize=7, labelpad=1)
            return
        for k, (entry, owner) in enumerate(zip(self._entries, self._owners, strict=True)):
            dashes = ("-", "--", ":", "-.")[(self._owners[:k] == owner).sum() % 4]
            label = literal(quantity.names[entry]) if quantity.names else f"agent {owner}"
            axes.plot([], [], dashes, color=f"C{owner}", linewidth=1, label=label)
        if quantity.names and len(self._entries) <= _MAX_NAMED_LINES:
            axes.legend(fontsize=6, loc="upper right", ncols=2)
        axes.grid(alpha=0.3)

    def reach(self, values: Floats) -> float:
        return float(np.abs(values[:, self._entries]).max(initial=0)) or 1.0

    def show(self, values: Floats, first: int, reach: float) -> None:
        shown = values[:, self._entries].T
        if self._image is None:
            for line, trace in zip(self.axes.lines, shown, strict=True):
                line.set_data(first + np.arange(len(trace)), trace)
            self.axes.set_ylim(-1.05 * reach, 1.05 * reach)
        else:
            self._image.set_norm(Normalize(-reach, reach))
            _fill(self._image, shown, first, self._owners[0], self._owners[-1])


class LostPackets:
    def __init__(self, axes: Axes, links: Ints) -> None:
        self.axes, self._count = axes, max(len(links), 1)
        colors = ListedColormap(["white", "firebrick"])
        self._image = axes.imshow(
            [[0]], colors, vmin=0, vmax=1, aspect="auto", interpolation="nearest"
        )
        if len(links) <= 2 * _MAX_NAMED_LINES:
            axes.set_yticks(range(len(links)), [f"{sender}→{to}" for sender, to in links])
        else:
            axes.set_ylabel("link", fontsize=7, labelpad=1)

    def show(self, lost: Bools, first: int) -> None:
        """`lost` is (steps, rounds, links)."""
        style(self.axes, f"lost packets: {lost.sum():,}")
        self.axes.tick_params("y", labelsize=6)
        rows = np.transpose(lost.any(axis=1))[:: -(-self._count // _MAX_ROWS)]
        _fill(self._image, rows, first, 0, self._count - 1)


def _fill(image: AxesImage, rows: Floats | Bools, first: int, top: int, bottom: int) -> None:
    image.set_visible(rows.size > 0)
    if rows.size:
        image.set_data(rows)
        image.set_extent((first - 0.5, first + rows.shape[1] - 0.5, bottom + 0.5, top - 0.5))
