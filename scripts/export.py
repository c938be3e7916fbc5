"""`lqrnet export`: a saved result's controller, in a file for other programs."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lqrnet.experiments import plots
from lqrnet.experiments.destination import FIGURE_FORMATS
from lqrnet.experiments.loop_figure import loop_figure
from lqrnet.learners.exporting.closed_loop import closed_loop_of
from lqrnet.learners.exporting.files import Fields, write_controller
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, print_rows, run_commands
from lqrnet.scripts.loop_report import loop_facts, print_loop
from lqrnet.scripts.saved import saved_result

_COLUMNS = {
    "name": "agent",
    "states": "states",
    "readings": "readings",
    "actions": "actions",
    "receives": "signals received",
    "sends": "signals sent",
    "oldest": "greatest age",
}


def export(
    file: options.ResultFile,
    out: Annotated[Path, Option(help="The .mat, .json or .npz file to write.")] = Path(
        "controller.json"
    ),
    figure: Annotated[
        Path | None, Option(help="Draw the poles and margins to this .png, .svg or .pdf.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Write a saved result's controller as one state-space system for each agent."""
    if figure and figure.suffix[1:].lower() not in FIGURE_FORMATS:
        raise ValueError(f"{figure}: --figure must end in .png, .svg or .pdf")
    result = saved_result(file)
    if out.exists() and out.samefile(file):
        raise ValueError(f"{out} is the result itself: give --out another name")
    team, agents = write_controller(result, out)
    note(f"wrote {out}")
    facts = {key: team[key].tolist() for key in ("learner", "version", "dt", "exact", "notes")}
    rows = [_sizes(number, agent) for number, agent in enumerate(agents)]
    loop = closed_loop_of(result) if figure else None
    if figure and loop:
        plots.save_figure(loop_figure(loop), figure, curves=False)
        note(f"wrote {figure}")
        facts |= {"figure": str(figure), "closed_loop": loop_facts(loop)}
    if as_json:
        print_json(facts | {"file": str(out), "agents": rows})
        return
    print_rows(_COLUMNS, rows)
    if loop:
        print_loop(loop)


def _sizes(number: int, agent: Fields) -> dict[str, object]:
    is_received = agent["input_sources"] != number
    return {
        "name": str(agent["name"]),
        "states": len(agent["A"]),
        **{key: len(agent[key]) for key in ("readings", "actions", "sends")},
        "receives": len(set(agent["input_signals"][is_received].tolist())),
        "oldest": int(agent["input_ages"][is_received].max()) if is_received.any() else None,
    }


if __name__ == "__main__":
    run_commands(export)
