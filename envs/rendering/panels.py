"""Panels that show an episode: a line for each agent of a few, and a row of colour for many."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from lqrnet.blocks import Blocks
from lqrnet.envs.rendering.graph_drawing import MAX_TRACED_AGENTS
from lqrnet.envs.settings import Settings
from lqrnet.links import Links
from lqrnet.links.channel import NOTHING
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.labels import literal

_MAX_STATE_PANELS = 4
_MAX_NAMED_LINES = 8
_MAX_ROWS = 400
_MAX_SHADES = 6
#: A packet's fate is the steps that it takes, or one of these.
NOT_SENT, LOST = -2, NOTHING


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
            steps = range(first, first + len(values))
            _fill(self._image, shown, steps, self._owners[0], self._owners[-1])


def fates(sent: Bools, takes: Ints) -> Ints:
    return np.where(sent, takes, NOT_SENT).astype(np.int16)


class PacketFates:
    """A row for each link, with a cell for each round of each step."""

    def __init__(self, axes: Axes, links: Links) -> None:
        self.axes, self._count = axes, links.count
        live = np.flatnonzero(links.exists)
        self._shown = live[:: -(-max(len(live), 1) // _MAX_ROWS)]
        shortest = int(links.delays[live].min(initial=links.latency))
        span = -(-(links.latency + 1 - shortest) // _MAX_SHADES)
        delays = range(shortest, links.latency + 1, span)
        #: The least fate of each colour.
        self._edges = [NOT_SENT, LOST, *delays]
        shades = colormaps["Blues"](np.linspace(0.3, 1.0 if len(delays) > 2 else 0.7, len(delays)))
        colors = ListedColormap(["white", "orangered", *shades])
        self._image = axes.imshow(
            [[0]], colors, vmin=-0.5, vmax=colors.N - 0.5, aspect="auto", interpolation="nearest"
        )
        if not len(live):
            axes.set_yticks([])
            return
        names = [_steps(least, min(least + span - 1, links.latency)) for least in delays]
        bar = axes.figure.colorbar(self._image, cax=axes.inset_axes((1.01, 0, 0.025, 1)))
        bar.set_ticks(range(colors.N), labels=["not sent", "lost", *names])
        bar.ax.tick_params(labelsize=6, length=0, pad=2)
        if len(live) <= 2 * _MAX_NAMED_LINES:
            ends = zip(links.graph.sender[live], links.graph.receiver[live], strict=True)
            axes.set_yticks(range(len(live)), [f"{sender}→{to}" for sender, to in ends])
            for row in range(1, len(live)):
                axes.axhline(row - 0.5, color="white", linewidth=1)
        else:
            axes.set_ylabel("link", fontsize=7, labelpad=1)

    def show(self, fates: Ints, first: int) -> None:
        """`fates` is (steps, rounds, links)."""
        sent, lost = np.count_nonzero(fates != NOT_SENT), np.count_nonzero(fates == LOST)
        if sent:
            style(self.axes, f"packets' delays ({lost:,} of {sent:,} lost)")
        else:
            style(self.axes, "no packets were sent" if self._count else "there are no links")
        self.axes.tick_params("y", labelsize=6)
        steps, rounds, _ = fates.shape
        if not rounds:
            fates, rounds = np.full((steps, 1, fates.shape[2]), NOT_SENT), 1
        cells = fates[:, :, self._shown].reshape(steps * rounds, len(self._shown)).T
        colors = np.searchsorted(self._edges, cells, side="right") - 1
        _fill(self._image, colors, range(first, first + steps), 0, self._count - 1)


def _steps(least: int, most: int) -> str:
    return f"{least}–{most} steps" if least < most else f"{least} step{'s' * (least != 1)}"


def _fill(image: AxesImage, rows: Floats | Ints, steps: range, top: int, bottom: int) -> None:
    image.set_visible(rows.size > 0)
    if rows.size:
        image.set_data(rows)
        image.set_extent((steps.start - 0.5, steps.stop - 0.5, bottom + 0.5, top - 0.5))
