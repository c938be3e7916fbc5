"""Drawing. Matplotlib is imported only when a figure is made."""

from __future__ import annotations

import colorsys
import io
import itertools
import math
import textwrap
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.experiments.runs import Row, cautions, trouble
from lqrnet.experiments.tables import csv_text
from lqrnet.files.atomic import write_atomically
from lqrnet.learners.specs import LEARNERS
from lqrnet.scoring.aggregates import margin_of_mean
from lqrnet.support.arrays import Floats
from lqrnet.support.labels import as_drawn
from lqrnet.support.labels import literal as literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType, LineStyleType

Colors = dict[str, "ColorType"]
Curve = tuple[Sequence[float], Sequence[float]]
_FLOOR = 1e-16  # a logarithmic axis has no place for zero
_MAX_LOG = 300
_FAILURE = "a run that diverged, ended unstable or blew up"
#: Darker shades of the first three colours. The safeguarded learners get them, and are dashed.
_DASHED = ("navy", "#a84b00", "darkgreen")
#: Grey is kept for the references.
_PALETTE = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9", *_DASHED)
_REFERENCES: dict[str, tuple[ColorType, LineStyleType]] = {
    "optimum": ("0.5", "--"),
    "floor at one hop a step": ("0.0", "-."),
    "zero": ("0.65", ":"),
    "doing nothing": ("0.5", ":"),
    "static": ("0.3", (0, (6, 2))),
    "design": ("0.3", (0, (2, 2))),
    "Nash gain": ("0.4", ":"),
}
SPELLED = {
    "design": "design, from the known plant",
    "static": "best static gain",
    "zero": "doing nothing",
}


_FLOOR_DASHES: tuple[LineStyleType, ...] = ("-.", (0, (8, 3)), (0, (5, 2, 1, 2, 1, 2)), (0, (2, 2)))


class Spread(NamedTuple):
    """The runs at one point: their median, and their extremes."""

    x: float
    median: float
    low: float
    high: float
    went_wrong: bool


class _Record(NamedTuple):
    """What the CSV tells of a line, beyond its points."""

    name: str
    low: Sequence[float | None]
    high: Sequence[float | None]
    notes: str = ""


_records: weakref.WeakKeyDictionary[Artist, _Record] = weakref.WeakKeyDictionary()


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.4 * columns + 0.6, 3.2 * rows + 0.6), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def colors(labels: Iterable[str]) -> Colors:
    """Give each label a colour of its own. A built-in learner has the same one in every figure."""
    fixed = dict(zip(LEARNERS, _PALETTE, strict=False))
    labels = list(dict.fromkeys(labels))
    hues = (
        colorsys.hsv_to_rgb(0.1 + k * 0.618034, 0.75, (0.55, 0.85)[k % 2])
        for k in itertools.count()
    )
    spare: Iterator[ColorType] = itertools.chain(
        (c for c in _PALETTE if c not in map(fixed.get, labels)), hues
    )
    return {label: fixed.get(label) or next(spare) for label in labels}


def draw_reference(axes: Axes, name: str, level: float, *, upright: bool = False) -> None:
    """The legend spells the name out, and the CSV has it as it is."""
    (grey, dashes), draw = _REFERENCES[name], axes.axvline if upright else axes.axhline
    line = draw(level, color=grey, linestyle=dashes, linewidth=1.1, label=SPELLED.get(name, name))
    _records[line] = _Record(name, [None], [None])


def draw_floors(axes: Axes, floors: Mapping[float, float]) -> None:
    """Draw {hops a step: floor}. Floors that coincide share a line."""
    levels: dict[float, list[float]] = {}
    for hops, floor in sorted(floors.items()):
        levels.setdefault(round(floor, 6), []).append(hops)
    for (level, shared), dashes in zip(levels.items(), itertools.cycle(_FLOOR_DASHES)):
        counts = " or ".join("unlimited" if hops == math.inf else f"{hops:g}" for hops in shared)
        label = f"floor at {counts} hop{'s' * (shared != [1])} a step"
        axes.axhline(level, color="black", linestyle=dashes, linewidth=1, label=label, zorder=1)


def draw_spreads(
    axes: Axes,
    points: Sequence[Spread],
    name: str,
    notes: Sequence[str],
    color: ColorType,
    marker: str,
) -> None:
    """Draw medians in their bands, within the axes' present limits.

    A point that lies above or to the left of those goes on the edge, with an arrow and its value.
    """
    left, top = axes.get_xlim()[0], axes.get_ylim()[1]
    x = np.maximum([point.x for point in points], left)
    y, low, high = np.minimum([[p.median, p.low, p.high] for p in points], top).T
    style = {"marker": marker, "markersize": 6, "fillstyle": "none", "clip_on": False}
    inside = [point.x >= left and point.median <= top for point in points]
    draw_line(axes, x, y, name, notes, color=color, markevery=inside, **style)
    axes.fill_between(x, low, high, color=color, alpha=0.12, linewidth=0)
    axes.vlines(x, low, high, color=color, alpha=0.5, linewidth=1)
    for point, at in zip(points, zip(x, y, strict=True), strict=True):
        if point.median > top:
            _mark_edge(axes, at, "^", f"{point.median:.3g}", color)
        elif point.x < left:
            _mark_edge(axes, at, "<", f"at {point.x:.3g}", color)
        elif point.went_wrong:
            mark_failures(axes, [at], color)


def _mark_edge(
    axes: Axes, at: tuple[float, float], arrow: str, text: str, color: ColorType
) -> None:
    axes.scatter(*at, marker=arrow, color=color, clip_on=False, zorder=3)
    # The values of points that share a spot stand above each other.
    earlier = sum(np.allclose(spot, at, rtol=0.1) for spot in _annotated_spots(axes))
    axes.annotate(text, at, (5, 3 + 8 * earlier), "data", "offset points", color=color, fontsize=7)


def _annotated_spots(axes: Axes) -> list[tuple[float, float]]:
    from matplotlib.text import Annotation

    return [text.xy for text in axes.texts if isinstance(text, Annotation)]


def held_at(curves: Sequence[Curve], steps: Floats) -> Floats:
    """Return (curves, steps): the last value of each curve at or before each step."""
    rows = [np.asarray(y)[np.maximum(np.searchsorted(x, steps, "right") - 1, 0)] for x, y in curves]
    return np.array(rows, dtype=float)


def draw_line(
    axes: Axes, x: ArrayLike, y: ArrayLike, name: str, notes: Sequence[str] = (), **style: Any
) -> Line2D:
    """Draw a line. The legend has its `notes` after its name, and the CSV has them in a column."""
    dashes = {"ls": "--"} if style.get("color") in _DASHED else {}
    label = literal(with_notes(name, notes))
    (line,) = axes.plot(x, y, label=label, **{"markersize": 4, **dashes, **style})
    no_band = [None] * np.size(x)
    _records[line] = _Record(as_drawn(literal(name)), no_band, no_band, "; ".join(notes))
    return line


def draw_band(
    axes: Axes, x: ArrayLike, samples: Sequence[ArrayLike], label: str, **style: Any
) -> Line2D:
    """Draw the geometric mean of `samples[k]` at each x[k], in Student's 95% interval for it.

    One sample has no interval.
    """
    logs = [np.log(np.maximum(values, _FLOOR)) for values in samples]
    means = np.array([values.mean() for values in logs])
    margins = np.array([margin_of_mean(values) if len(values) > 1 else np.nan for values in logs])
    line = draw_line(axes, x, np.exp(means), label, **style)
    low, high = np.exp(np.clip([means - margins, means + margins], -_MAX_LOG, _MAX_LOG))
    edges = [[None if np.isnan(y) else y for y in edge.tolist()] for edge in (low, high)]
    _records[line] = _records[line]._replace(low=edges[0], high=edges[1])

    # The band of a few runs that disagree spans many decades, so the runs set the axis instead.
    limits = axes.dataLim.frozen()
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.dataLim.set(limits)
    for at, values in zip(np.asarray(x), logs, strict=True):
        axes.update_datalim([(at, np.exp(values.min())), (at, np.exp(values.max()))])
    axes.set_yscale("log")
    return line


def draw_runs(
    axes: Axes,
    runs: Sequence[Row],
    measure: str,
    label: str,
    color: ColorType,
    *,
    in_legend: Sequence[str] | None = None,
) -> None:
    """Draw the runs' curves as one band, and a cross where each bad one ended.

    Step 0 is left out, for the sake of a logarithmic axis. The legend counts the runs that went
    wrong and names their marks. A caller that shows those elsewhere says what is left `in_legend`.
    """
    notes = cautions(runs)
    name = explained(label, runs) if in_legend is None else label
    drawn = [r for r in runs if r["curve"] and None not in (p.get(measure) for p in r["curve"])]
    if drawn:
        curves = [
            ([p["samples"] for p in r["curve"]], [p[measure] for p in r["curve"]]) for r in drawn
        ]
        ends = [max(run["samples"], 1) for run in drawn]
        steps = np.unique(np.concatenate([ends, *(x for x, _ in curves)]))
        steps = steps[(steps > 0) & (steps >= max(x[0] for x, _ in curves))]
        marker = "o" if len(steps) <= 15 else None
        line = draw_band(
            axes, steps, list(held_at(curves, steps).T), name, color=color, marker=marker
        )
        last = [(end, y[-1]) for end, (_, y) in zip(ends, curves, strict=True)]
        mark_failures(axes, list(itertools.compress(last, map(went_wrong, drawn))), color)
    elif notes:
        line = draw_line(axes, [], [], name, color=color, scalex=False, scaley=False)
    else:
        return
    line.set_label(literal(with_notes(name, in_legend or ())))
    _records[line] = _records[line]._replace(notes="; ".join(notes))


def regret_figure(series: Mapping[str, Sequence[Row]]) -> Figure | None:
    """Draw the median regret of each label's runs, between their extremes, if any run has one.

    Regret may be negative, so it has no geometric mean. A run that has ended keeps its last value.
    """
    drawn = {k: [run for run in runs if _has_regret(run)] for k, runs in series.items()}
    if not any(drawn.values()):
        return None
    figure, ((axes,),) = panels(1, 1)
    figure.set_size_inches(6.5, 4.2)
    lowest, finals = math.inf, list[float]()
    for label, color in colors(series).items():
        if not (runs := drawn[label]):
            continue
        curves = [(run["regret_curve"]["steps"], run["regret_curve"]["regret"]) for run in runs]
        steps = np.unique(np.concatenate([x for x, _ in curves]))
        held = np.array([np.interp(steps, x, y) for x, y in curves])
        low, middle, high = np.quantile(held, [0, 0.5, 1], axis=0)
        line = draw_line(axes, steps, middle, label, cautions(series[label]), color=color)
        _records[line] = _records[line]._replace(low=low.tolist(), high=high.tolist())
        axes.fill_between(steps, low, high, color=color, alpha=0.12, linewidth=0)
        ends = [(x[-1], y[-1]) for x, y in curves]
        mark_failures(axes, list(itertools.compress(ends, map(went_wrong, runs))), color)
        lowest, finals = min(lowest, low.min()), [*finals, abs(middle[-1])]
    if lowest > 0:
        axes.set_yscale("log")
    else:  # linear around zero, as far as luck has taken any run below it
        reach = max(-lowest, 1e-6 * min(finals)) or 1.0
        axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(reach)))
        axes.set_ylim(bottom=-1.1 * reach)
    axes.set(xscale="log", xlabel="plant steps", ylabel="regret: cost so far, less the optimum's")
    return figure


def _has_regret(run: Row) -> bool:
    regrets = (run.get("regret_curve") or {}).get("regret", [None])
    return all(value is not None and math.isfinite(value) for value in regrets)


def went_wrong(run: Row) -> bool:
    return trouble(run) is not None


def with_notes(label: str, notes: Sequence[str]) -> str:
    return f"{label} ({', '.join(notes)})" if notes else label


def explained(label: str, runs: Sequence[Row]) -> str:
    return with_notes(label, cautions(runs))


def write_below(axes: Axes, lines: Iterable[str], width: int = 66) -> None:
    """Put notes under a panel's x label."""
    wrapped = (
        part
        for line in lines
        for part in textwrap.wrap(line, width, subsequent_indent="    ", break_on_hyphens=False)
    )
    text = "\n".join(map(literal, wrapped))
    corner = (axes.transAxes, axes.xaxis.label)  # the panel's left, and the label's bottom
    axes.annotate(text, (0, 0), (0, -4), corner, "offset points", va="top", fontsize=7.5)


def mark_failures(axes: Axes, points: Sequence[tuple[float, float]], color: ColorType) -> None:
    if points:
        x, y = np.maximum(np.transpose(points), [[-np.inf], [_FLOOR]])
        cross = partial(axes.scatter, marker="X", s=60, edgecolors="white")
        cross(x, y, color=color, linewidths=0.5, zorder=3)
        if _FAILURE not in axes.get_legend_handles_labels()[1]:
            cross([], [], color="black", label=_FAILURE)


def plain_log_ticks(axes: Axes) -> None:
    """Label a logarithmic axis of under two decades with ordinary numbers."""
    from matplotlib import ticker

    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 100 * low:
            narrow = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
            axis.set_major_locator(narrow if high < 4 * low else ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            axis.set_minor_locator(ticker.NullLocator())


def add_legend(figure: Figure) -> None:
    """Put one legend for all panels below them."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        for label, handle in zip(labels, handles, strict=True):
            entries.setdefault(label, handle)
    if _FAILURE in entries:
        entries[_FAILURE] = entries.pop(_FAILURE)
    if entries:
        fitting = int(figure.get_figwidth() / (0.075 * max(map(len, entries)) + 0.7))
        columns = max(min(len(entries), fitting), 1)
        figure.set_figheight(figure.get_figheight() + 0.22 * (len(entries) // columns))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )


def save_figure(figure: Figure, path: Path, curves: Path | bool = True) -> None:
    """Write the figure, and its curves as CSV: to `curves`, or else under the figure's own name."""
    rows = [row for number, axes in enumerate(figure.axes, 1) for row in _curve_rows(number, axes)]
    for axes in figure.axes:
        plain_log_ticks(axes)
        drawn = (line.get_label() for line in axes.lines if np.size(line.get_xdata()))
        if axes.axison and all(label in (*_REFERENCES, *SPELLED.values()) for label in drawn):
            axes.text(0.5, 0.6, "no run has this measure", ha="center", transform=axes.transAxes)
    add_legend(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower() or "png", dpi=110)
    write_atomically(path, buffer.getvalue())
    if rows and curves:
        header = ["panel", "title", "x_axis", "y_axis", "curve", "x", "y", "low", "high", "notes"]
        table = path.with_suffix(".csv") if curves is True else curves
        write_atomically(table, csv_text(header, rows))


def _curve_rows(number: int, axes: Axes) -> Iterator[list[object]]:
    for line in axes.lines:
        x, y = (np.asarray(values).tolist() for values in line.get_data())
        x, y = ([None], y[:1]) if line.get_transform() != axes.transData else (x, y)  # a level
        place = map(as_drawn, (axes.get_title(), axes.get_xlabel(), axes.get_ylabel()))
        plain = _Record(as_drawn(str(line.get_label())), [None] * len(x), [None] * len(x))
        name, low, high, notes = _records.get(line, plain)
        start = [number, *place, name]
        yield from ([*start, *point, notes] for point in zip(x, y, low, high, strict=True))
