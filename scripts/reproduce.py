"""`lqrnet reproduce`: the experiments of Wang, Lin, Jafarkhani and Zhang (2020)."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lqrnet.experiments.destination import Destination
from lqrnet.experiments.paper import run_experiments
from lqrnet.scripts import options
from lqrnet.scripts.console import note, print_json, print_rows, progress_bars, run_commands

_COLUMNS = {
    "experiment": "experiment",
    "distance_to_optimal": "to K*",
    "distance_to_nash": "to Nash",
    "distance_to_dqg": "to DQG",
    "cost_ratio": "cost/optimum",
    "gap": "gap",
    "diverged": "diverged",
    "unstable": "unstable",
}


def reproduce(
    seeds: options.SeedCount = 5,
    iterations: Annotated[int, Option(min=1, help="Policy iterations per run.")] = 50,
    out: options.Out = Path("out/reproduce"),
    figure_format: options.Format = None,
    as_json: options.AsJson = False,
) -> None:
    """Run and draw the paper's experiments, from its fixed start and without noise."""
    destination = Destination.prepare(out, "", figure_format)
    with progress_bars() as add_bar:
        rows, files = run_experiments(seeds, iterations, destination, add_bar)
    note(f"wrote {len(files)} figures and their curves to {destination.folder}")
    if as_json:
        print_json({"seeds": seeds, "experiments": rows, "figures": list(map(str, files))})
    else:
        caption = f"Medians of {seeds} seeds and {iterations} iterations."
        caption += " Costs are exact, behind the view.\n"
        caption += "A safeguarded learner gets as many steps, and spends them in its own way."
        print_rows(_COLUMNS, rows, caption)


if __name__ == "__main__":
    run_commands(reproduce)
