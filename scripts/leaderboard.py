"""`lqrnet leaderboard`: where entrants rank on the suite `field`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lqrnet.experiments.board.files import boards, is_reference, label_of, task_cell
from lqrnet.experiments.board.standings import make_board
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import Row
from lqrnet.scripts import options
from lqrnet.scripts.console import cell, note, print_json, print_table, run_commands


def leaderboard(
    reports: Annotated[
        list[Path] | None,
        Argument(help="Reports of `benchmark --suite field`, or the folders that hold them."),
    ] = None,
    stored: Annotated[
        bool, Option(help="Include the reports that come with lqrnet, which are of draw 0.")
    ] = True,
    out: options.Out = Path("out/leaderboard"),
    figure_format: options.Format = None,
    as_json: options.AsJson = False,
) -> None:
    """Rank your entrants among the built-in learners and the baselines."""
    destination = Destination.prepare(out, "leaderboard", figure_format)
    rows = make_board(reports or (), stored, destination)
    if as_json:
        print_json(rows)
    else:
        for budget, board in boards(rows).items():
            _print_board(budget, board)
    note(f"wrote {destination.file('*')}")


def _print_board(budget: int, board: list[Row]) -> None:
    print(f"A budget of {budget:,} steps")
    print_table(
        ["rank", "learner", "IQM", "95% interval", "steps", "CPU seconds", ""],
        (
            [
                *(row["rank"], label_of(row), row["iqm_gap"]),
                row["interval"] and " to ".join(map(cell, row["interval"])),
                *(row["steps"], row["cpu_seconds"] and f"{row['cpu_seconds']:.1f}", _remark(row)),
            ]
            for row in board
        ),
        "The IQM is the mean of the middle half of all runs' gaps. CPU time is a median run's.",
    )
    tasks = list(board[0]["gaps"])
    print_table(
        ["learner", *tasks],
        ([label_of(row), *(task_cell(row, task, _short) for task in tasks)] for row in board),
        "Median gaps. A run that is missing or has a penalty ranks as doing nothing, at best.",
    )


def _short(gap: float) -> str:
    return f"{gap:.2f}" if gap < 100 else f"{gap:,.0f}"


def _remark(row: Row) -> str:
    left_out = [f"not ranked: {row['not_ranked']}"] * (not row["rank"] and not is_reference(row))
    return "; ".join(["yours"] * (not row["stored"]) + left_out)


if __name__ == "__main__":
    run_commands(leaderboard)
