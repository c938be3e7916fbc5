"""A sweep's tables and plots."""

import json
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from lqrnet.experiments import plots
from lqrnet.experiments.runs import LEARNING_KEYS, Row, marks_of
from lqrnet.experiments.sweeps.jobs import Job, Record
from lqrnet.experiments.tables import csv_text
from lqrnet.files.atomic import write_atomically
from lqrnet.files.network_formats import LINK_KEYS

_CURVE_COLUMNS = (
    "samples",
    "gain_error",
    "cost_ratio",
    "cost_ratio_low",
    "cost_ratio_high",
    "episodes_diverged",
    "policy_traffic",
)
#: They follow the others, for the sake of programs that read columns by position.
_FLOOR_COLUMNS = ("floor", "gap", "local", "policy_bits")
#: The column of the sweep's key `resets`, a name that a learner's own option may have too.
_RESETS = "with_resets"
_PLOTTED = {
    "gain_error": "relative gain error, ‖K − K*‖ / ‖K*‖",
    "cost_ratio": "cost over the optimum",
    "gap": "gap: cost over the floor",
}


class Report:
    """The runs in the grid's order. A setting is a column that tells runs apart."""

    def __init__(self, jobs: Sequence[Job], records: dict[str, Record]) -> None:
        env = list(dict.fromkeys(key for job in jobs for key in job.env))
        options = list(dict.fromkeys(key for job in jobs for key in job.options))
        self.settings = ["scenario", *env, "learner", *options, "steps"]
        self.rows: list[Row] = [
            dict.fromkeys(self.settings)
            | {"scenario": job.scenario_name, "learner": job.learner, "steps": job.steps}
            | {**job.env, **job.options, "seed": job.seed, **records[job.key]}
            | {"marks": marks_of([records[job.key]]), _RESETS: job.resets}
            for job in jobs
        ]
        self.varying = [
            key
            for key in (*env, *options, "steps", _RESETS)
            if len({repr(row[key]) for row in self.rows if row[key] is not None}) > 1
        ]
        self._varying_env = [key for key in self.varying if key in env]

    def write(self, folder: Path, format: str) -> list[str]:
        """Write all files, remove the plots of an earlier grid, and return the names."""
        keys = [*self.settings, "seed"]
        final = [*keys, "status", *_CURVE_COLUMNS, "traffic", "message", *_FLOOR_COLUMNS]
        final += ["stable", "warnings", "release", "marks", "long_run_gap", _RESETS, *LEARNING_KEYS]
        history = [*keys, *_CURVE_COLUMNS, *_FLOOR_COLUMNS, "below_floor", _RESETS]
        points = (row | point for row in self.rows for point in row["curve"])
        for name, columns, rows in (("results", final, self.rows), ("history", history, points)):
            text = csv_text(columns, ([_cell(row.get(key)) for key in columns] for row in rows))
            write_atomically(folder / f"{name}.csv", text)

        names = []
        for name, figure in self._figures():
            names.append(f"{name}.{format}")
            plots.save_figure(figure, folder / names[-1], curves=False)
        _replace_listing(folder, names)
        return ["results.csv", "history.csv", *names]

    def _figures(self) -> Iterator[tuple[str, "plots.Figure"]]:
        # Runs without a score stay among the rows, so that the legends count them.
        facets = _grouped(self.rows, ["scenario", *self._varying_env])
        facets = {title: rows for title, rows in facets.items() if _measures(rows)}
        others = [key for key in self.varying if key not in self._varying_env]
        for number, (title, rows) in enumerate(facets.items(), 1):
            slug = re.sub(r"[^\w.]+", "-", title).strip("-.")[:60]
            yield f"curves-{number}-{slug}", _curves_figure(title, rows, others)
            if regrets := plots.regret_figure(_grouped(rows, ["learner", *others])):
                regrets.suptitle(plots.literal(title[:100]))
                yield f"regret-{number}-{slug}", regrets
        for key in (key for key in self.varying if key != _RESETS):
            rows = [row for row in self.rows if row[key] is not None]
            is_numeric = all(isinstance(row[key], int | float) for row in rows)
            if _measures(rows) and (is_numeric or key in LINK_KEYS):
                rest = [other for other in self.varying if other != key]
                yield key, _axis_figure(key, rows, rest)


def _cell(value: object) -> object:
    """Write values per link as JSON, which is how lists are written."""
    return json.dumps(value) if isinstance(value, dict) else value


def _grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """Group rows under labels such as "st-q, mixing_rounds=5"."""
    groups = defaultdict(list)
    for row in rows:
        words = [f"{key}={_brief(row[key])}" for key in keys[1:] if row[key] is not None]
        groups[", ".join([row[keys[0]], *words])].append(row)
    return groups


def _brief(value: object) -> str:
    """Keep a matrix from filling the legend, yet tell it from another."""
    text = str(value)
    return text if len(text) <= 30 else f"{text[:16]}… #{zlib.crc32(text.encode()):08x}"


def _measures(rows: list[Row]) -> dict[str, str]:
    return {
        key: name for key, name in _PLOTTED.items() if any(r.get(key) is not None for r in rows)
    }


def _curves_figure(title: str, rows: list[Row], keys: list[str]) -> "plots.Figure":
    measures, series = _measures(rows), _grouped(rows, ["learner", *keys])
    figure, (panels,) = plots.panels(1, len(measures))
    for axes, (measure, name) in zip(panels, measures.items(), strict=True):
        for label, color in plots.colors(series).items():
            plots.draw_runs(axes, series[label], measure, label, color)
        axes.set(xscale="log", xlabel="plant steps", ylabel=name)
    figure.suptitle(plots.literal(title[:100]))
    return figure


def _even_places(key: str, rows: list[Row]) -> dict[str, int]:
    """Return a place for each value, if some have none on a scale, as inf and lists have not."""
    values = [row[key] for row in rows]
    if all(isinstance(value, int | float) for value in values):
        values = [] if all(map(math.isfinite, values)) else sorted(values)
    return {label: place for place, label in enumerate(dict.fromkeys(map(_brief, values)))}


def _axis_figure(key: str, rows: list[Row], others: list[str]) -> "plots.Figure":
    places = _even_places(key, rows)
    if places:
        rows = [row | {key: places[_brief(row[key])]} for row in rows]
    scenarios, measures = _grouped(rows, ["scenario"]), _measures(rows)
    figure, grid = plots.panels(len(scenarios), len(measures))
    series = _grouped(rows, ["learner", *others])
    colors = plots.colors(series)
    for label, runs in series.items():
        if not _measures(runs):
            grid[0, 0].plot(
                [], [], color=colors[label], label=plots.literal(plots.explained(label, runs))
            )
    for panels, (scenario, some) in zip(grid, scenarios.items(), strict=True):
        for axes, (measure, name) in zip(panels, measures.items(), strict=True):
            known = [row for row in some if row.get(measure) is not None]
            for label, runs in _grouped(known, ["learner", *others]).items():
                x = sorted({run[key] for run in runs})
                samples = [[run[measure] for run in runs if run[key] == value] for value in x]
                explained = plots.explained(label, series[label])
                plots.draw_band(axes, x, samples, explained, marker="o", color=colors[label])
                bad = [(run[key], run[measure]) for run in runs if plots.went_wrong(run)]
                plots.mark_failures(axes, bad, colors[label])
            axes.set(title=plots.literal(scenario), xlabel=key, ylabel=name)
            if places:
                slant = {"rotation": 20, "ha": "right"} if len("".join(places)) > 36 else {}
                axes.set_xticks(range(len(places)), [*map(plots.literal, places)], **slant)
    return figure


def _replace_listing(folder: Path, names: list[str]) -> None:
    """Only plots that a sweep listed as its own are ever deleted."""
    listing = folder / "runs" / "plots.json"
    try:
        earlier = set(json.loads(listing.read_bytes())["plots"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        earlier = set()
    for path in list(folder.iterdir()):
        if path.name in earlier and path.name not in names:
            path.unlink()
    write_atomically(listing, json.dumps({"version": 1, "plots": names}))
