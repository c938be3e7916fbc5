"""The figure of a closed loop's poles and margins."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lqrnet.learners.exporting.closed_loop import ClosedLoop
from lqrnet.support.arrays import Floats
from lqrnet.support.labels import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 16
#: Gains beyond this factor, either way, run off the panel.
_WIDEST_GAIN = 100.0


def loop_figure(loop: ClosedLoop) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    if loop.is_idealised:
        figure.suptitle("On links that lose nothing", fontsize="medium")
    circle, gains, phases, delays = figure.subplots(1, 4, width_ratios=[1.3, 1, 1, 1])
    _draw_poles(circle, loop.poles)
    if not loop.margins:
        for axes in (gains, phases, delays):
            axes.set_axis_off()
        phases.text(0.5, 0.5, "The loop is not stable, so it has no margins.", ha="center")
        return figure

    lowest, highest, phase, delay = np.array(loop.margins).T
    _draw_gains(gains, lowest, highest)
    _draw_bars(phases, phase, "phase margin", "degrees")
    _draw_bars(delays, delay * (loop.dt or 1), "delay margin", "seconds" if loop.dt else "steps")
    for axes in (gains, phases, delays):
        axes.set_ylim(len(phase) - 0.3, -0.7)
    phases.set_yticks([])
    delays.set_yticks([])
    if len(phase) <= _MOST_NAMED:
        gains.set_yticks(range(len(phase)), [literal(name) for name in loop.action_names])
    else:
        gains.set_ylabel("input")
    return figure


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _draw_poles(axes: Axes, poles: np.ndarray) -> None:
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(turn.real, turn.imag, color="0.6", linewidth=1)
    axes.scatter(poles.real, poles.imag, marker="x", c=np.where(np.abs(poles) < 1, "C0", "C3"))
    title = f"poles: the largest modulus is {abs(poles[0]):.4g}"
    axes.set(title=title, xlabel="real part", ylabel="imaginary part", aspect="equal")


def _draw_gains(axes: Axes, lowest: Floats, highest: Floats) -> None:
    rows = np.arange(len(lowest))
    low, high = np.clip([lowest, highest], 1 / _WIDEST_GAIN, _WIDEST_GAIN)
    axes.barh(rows, high - low, height=0.5, left=low, color="lightskyblue")
    for row in range(len(rows)) if len(rows) <= _MOST_NAMED else ():
        most = _number(highest[row]) if np.isfinite(highest[row]) else "no limit"
        axes.text(1 / _WIDEST_GAIN, row, f" {_number(lowest[row])} to {most}", va="center")
    axes.plot([1, 1], [-1, len(rows)], color="0.2", linewidth=1)
    axes.set(title="gains that keep it stable", xlabel="factor on the input", xscale="log")
    axes.set_xlim(1 / _WIDEST_GAIN, _WIDEST_GAIN)


def _draw_bars(axes: Axes, margins: Floats, title: str, unit: str) -> None:
    """An unlimited margin is a pale bar across the whole panel."""
    is_finite = np.isfinite(margins)
    edge = 1.25 * margins[is_finite].max() if is_finite.any() else 1.0
    colors = np.where(is_finite, "C0", "0.88").tolist()
    axes.barh(np.arange(len(margins)), np.minimum(margins, edge), height=0.5, color=colors)
    for row, margin in enumerate(margins if len(margins) <= _MOST_NAMED else ()):
        start, text = (margin, _number(margin)) if is_finite[row] else (0, "no limit")
        axes.text(start, row, f" {text}", va="center")
    axes.axvline(0, color="0.2", linewidth=1)
    axes.set(title=title, xlabel=unit, xlim=(0, edge))
    if not is_finite.any():
        axes.set_xticks([])
