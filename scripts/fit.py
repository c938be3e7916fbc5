"""`lqrnet fit`: a scenario from measured data."""

import re
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from lqrnet.experiments.destination import prepare_folder
from lqrnet.experiments.fit_figure import draw_fit
from lqrnet.files.network_formats import SUFFIXES
from lqrnet.learners.logs.fitting import fit_plant, quality_of
from lqrnet.learners.logs.sources import Column
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, print_table, run_commands

Several = list[str] | None
_FIGURES = (".png", ".pdf", ".svg")
_COLUMNS = "Names or positions from 0, with commas between them."


def fit(
    logs: Annotated[list[Path], Argument(help="Tables of measured data, or saved recordings.")],
    inputs: Annotated[Several, Option(help=f"What a controller may set. {_COLUMNS}")] = None,
    outputs: Annotated[Several, Option(help="The columns that sensors read.")] = None,
    disturbances: Annotated[Several, Option(help="Measured causes that cannot be set.")] = None,
    time: Annotated[str | None, Option(help="The column of times.")] = None,
    dt: Annotated[float | None, Option(help="The step. Default: the log's own.")] = None,
    order: Annotated[int | None, Option(help="States to fit. Default: chosen.")] = None,
    q: Annotated[
        str | None, Option("--Q", "--q", help="Cost of the outputs: a number, or one for each.")
    ] = None,
    r: Annotated[str | None, Option("--R", "--r", help="Likewise for the inputs.")] = None,
    action_owners: Annotated[str | None, Option(help="Each input's agent, as 0,0,1.")] = None,
    output_owners: Annotated[str | None, Option(help="Each output's agent.")] = None,
    comm: Annotated[str | None, Option(help="The links, as 0-1,1-2. Default: all.")] = None,
    same_row: Annotated[
        bool | None, Option(help="Whether inputs act on their own row. Default: judged.")
    ] = None,
    check: Annotated[Path | None, Option(help="Another log, to test the fit on.")] = None,
    out: Annotated[
        Path | None, Option(help="The scenario's file. Default: the log's name, with .toml.")
    ] = None,
    figure: Annotated[Path | None, Option(help="Default: the scenario's name, with .png.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Fit a plant to measured data, test it on held-out rows, draw it, and save it."""
    out = out or Path(f"{logs[0].stem}.toml")
    figure = figure or out.with_suffix(".png")
    for flag, path, endings in (("--out", out, SUFFIXES), ("--figure", figure, _FIGURES)):
        if path.suffix.lower() not in endings:
            raise ValueError(f"{flag} must end in one of {', '.join(endings)}, got {path}")
        if any(path.resolve() == log.resolve() for log in [*logs, *filter(None, [check])]):
            raise ValueError(f"{flag} would overwrite the log {path}")
        prepare_folder(path.parent)
    fitted = fit_plant(
        logs,
        _columns(inputs),
        _columns(outputs),
        time=None if time is None else _column(time),
        dt=dt,
        disturbances=_columns(disturbances),
        order=order,
        Q=_numbers("--Q", q),
        R=_numbers("--R", r),
        action_owners=_numbers("--action-owners", action_owners),
        output_owners=_numbers("--output-owners", output_owners),
        comm=None if comm is None else _links(comm),
        same_row=same_row,
    )
    other = fitted.free_runs(check) if check else ()
    fitted.scenario.save(out)
    draw_fit(fitted, figure, other)
    note(f"wrote {out} and {figure}")

    network, point = fitted.scenario.network, fitted.operating_point
    per_output = {
        "outputs": list(network.output_names or ()),
        "quality": fitted.quality().tolist(),
        "one_step_quality": fitted.one_step_quality.tolist(),
        **({"check_quality": quality_of(other).tolist()} if other else {}),
        "operating_outputs": point.outputs.tolist(),
        "sensor_std": np.asarray(fitted.scenario.sensor_std).tolist(),
    }
    names = network.action_names or ()
    if as_json:
        print_json(
            {
                **{"order": fitted.order, "dt": fitted.dt, "rows": fitted.rows},
                **{"inputs": names, "operating_inputs": point.inputs.tolist(), **per_output},
                **{"notes": fitted.notes, "warnings": fitted.warnings},
                **{"file": str(out), "figure": str(figure)},
            }
        )
        return
    checked = ["other log, %"] if other else []
    header = ["output", "free run, %", "one step, %", *checked, "at rest", "sensor noise"]
    at_rest = ", ".join(f"{k} = {value:.4g}" for k, value in zip(names, point.inputs, strict=True))
    step = f" of {fitted.dt:g}" if fitted.dt else ""
    caption = [
        f"Order {fitted.order}, from {fitted.rows:,} steps{step}. The last quarter was held out "
        f"for the test.",
        f"The inputs at rest are {at_rest}.",
        *(f"note: {text}" for text in fitted.notes),
    ]
    print_table(header, zip(*per_output.values(), strict=True), "\n".join(caption))


def _column(text: str) -> Column:
    return int(text) if re.fullmatch(r"\s*-?[0-9]+\s*", text) else text.strip()


def _columns(flags: Several) -> list[Column]:
    """Commas within brackets belong to a name, as in "T (room, K)"."""
    return [_column(part) for text in flags or () for part in re.split(r",(?![^(\[]*[)\]])", text)]


def _numbers(flag: str, text: str | None) -> float | list[float] | None:
    if text is None:
        return None
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes numbers with commas between them, got {text!r}") from None
    return numbers if len(numbers) > 1 else numbers[0]


def _links(text: str) -> list[tuple[int, int]]:
    found = [re.fullmatch(r"\s*([0-9]+)-([0-9]+)\s*", part) for part in text.split(",") if part]
    if not all(found):
        raise ValueError(f"--comm takes links like 0-1,1-2, got {text!r}")
    return [(int(link[1]), int(link[2])) for link in found if link]


if __name__ == "__main__":
    run_commands(fit)
