"""Talking to the user. Results go to stdout; progress, notes and errors go to stderr."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from lqrnet.experiments.tables import json_text
from lqrnet.learners import training
from lqrnet.scripts.columns import Column, print_columns
from lqrnet.scripts.streams import mend_streams
from lqrnet.version import VERSION


def run_commands(*commands: Callable[..., None]) -> None:
    """Run a command line. A user's mistake ends it with one message and exit status 2."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
    for command in commands:
        app.command()(command)
    if len(commands) > 1:
        app.callback()(_overview)
    mend_streams()
    warnings.formatwarning = lambda message, *details, **more: f"warning: {message}\n"
    try:
        try:
            app()
        finally:
            sys.stdout.flush()  # a full disk is an error like any other
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        note(f"error: {error.filename}: {error.strerror}" if named else f"error: {error}")  # type: ignore[union-attr]
        sys.exit(2)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(VERSION)
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Multi-agent learning on networks of linear systems, scored against the exact optimum."""


def note(message: str) -> None:
    print(message, file=sys.stderr)


def print_json(content: object) -> None:
    print(json_text(content), end="")


def cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and not 1000 <= abs(value) < 1e7:
        return f"{value:.4f}" if 0.01 <= abs(value) < 10 else f"{value:.4g}"
    return f"{value:,.0f}" if isinstance(value, int | float) else str(value)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], caption: str | None = None
) -> None:
    rows = list(rows)
    columns = [
        Column(
            name,
            [cell(row[k]) for row in rows],
            is_text=all(isinstance(row[k], str | None) for row in rows) or not name,
        )
        for k, name in enumerate(header)
    ]
    print_columns(columns)
    if caption:
        print(caption)


def print_rows(
    columns: Mapping[str, str], rows: Iterable[Mapping[str, object]], caption: str | None = None
) -> None:
    """Print the keys of `columns`, under their titles."""
    print_table(list(columns.values()), ([*map(row.get, columns)] for row in rows), caption)


@contextmanager
def progress_bars() -> Iterator[Callable[[str], training.Progress]]:
    """Yield a function that adds a bar, and returns the callback `(done, total)` that moves it."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress:

        def add_bar(label: str) -> training.Progress:
            bar = progress.add_task(label, total=None)
            return lambda done, total: progress.update(bar, completed=done, total=total)

        yield add_bar
