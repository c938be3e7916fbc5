"""The figure of a fitted plant: its free runs beside what was measured."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lqrnet.experiments.plots import add_legend, panels
from lqrnet.files.atomic import write_atomically
from lqrnet.learners.logs.fitting import FreeRun, PlantFit, quality_of
from lqrnet.support.arrays import Floats
from lqrnet.support.labels import literal

_MOST_ROWS = 5000


def draw_fit(fit: PlantFit, path: Path, other: Sequence[FreeRun] = ()) -> None:
    """Draw a panel for each output and input, and a second column for another log."""
    network = fit.scenario.network
    outputs, inputs = network.output_names or (), network.action_names or ()
    shown = {"held-out rows": fit.held_out} | ({"the other log": other} if other else {})
    figure, grid = panels(len(outputs) + len(inputs), len(shown), sharex="col")
    figure.set_size_inches(2 + 5 * len(shown), 0.8 + 1.9 * len(outputs) + 1.1 * len(inputs))
    grid[0, 0].get_gridspec().set_height_ratios([2] * len(outputs) + [1] * len(inputs))
    for column, (title, runs) in zip(grid.T, shown.items(), strict=True):
        applied, measured, simulated = (_joined(parts) for parts in zip(*runs, strict=True))
        time = np.arange(len(measured)) * (fit.dt or 1)
        for k, (name, quality) in enumerate(zip(outputs, quality_of(runs), strict=True)):
            axes = column[k]
            axes.plot(time, measured[:, k], color="0.55", linewidth=1, label="measured")
            low, high = axes.get_ylim()
            reach = 2 * (high - low)  # a run that blows up must not flatten what was measured
            free = np.where(np.abs(simulated[:, k] - low) < reach, simulated[:, k], np.nan)
            axes.plot(time, free, color="C0", label="the fitted plant, from the inputs alone")
            score = f"{quality:.0f}%" if quality > -1000 else "no match"
            axes.set_title(f"{literal(name)}: {score} on {title}", loc="left", fontsize="medium")
        for axes, name, values in zip(column[len(outputs) :], inputs, applied.T, strict=True):
            axes.step(time, values, where="post", color="C1", linewidth=1)
            axes.set_title(literal(name), loc="left", fontsize="medium")
        cut = f", first {_MOST_ROWS:,} rows" if len(time) == _MOST_ROWS else ""
        column[-1].set_xlabel(("time" if fit.dt else "step") + cut)
    add_legend(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower() or "png", dpi=110)
    write_atomically(path, buffer.getvalue())


def _joined(parts: Sequence[Floats]) -> Floats:
    """Put a row of NaN after each part, which breaks the lines there."""
    apart = [np.pad(part, [(0, 1), (0, 0)], constant_values=np.nan) for part in parts]
    return np.vstack(apart)[:_MOST_ROWS]
