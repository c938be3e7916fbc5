"""Taking the chosen columns from whatever a user calls a log."""

import numbers
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.files.binary import read_npz
from lqrnet.files.log_tables import LogTable
from lqrnet.files.stamps import seconds_of
from lqrnet.scoring.recording import Recording
from lqrnet.scoring.recording_files import is_recording, recorded_arrays
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import BadValue


@runtime_checkable
class Frame(Protocol):
    """What is used of a DataFrame."""

    @property
    def index(self) -> ArrayLike: ...
    def items(self) -> Iterable[tuple[Hashable, ArrayLike]]: ...


Log: TypeAlias = str | os.PathLike[str] | Frame | Mapping[str, ArrayLike] | Recording
Logs: TypeAlias = Log | Sequence[Log]
Column: TypeAlias = str | int
Columns: TypeAlias = Column | Iterable[Column]
_ROLES = ("inputs", "disturbances", "outputs")


class Choice(NamedTuple):
    """The columns that a user asked for."""

    inputs: tuple[Column, ...]
    disturbances: tuple[Column, ...]
    outputs: tuple[Column, ...]
    time: Column | None


class Names(NamedTuple):
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]


class Sheet(NamedTuple):
    """One log as it was written."""

    place: str
    names: Names
    values: Floats  # (rows, inputs + disturbances + outputs), with NaN for what is missing
    time: Floats | None
    #: It is a recording, so each reading is known to come before the input in its row.
    is_recorded: bool = False


def listed(columns: Columns | None) -> tuple[Column, ...]:
    if columns is None:
        return ()
    return (
        tuple(columns)
        if isinstance(columns, Iterable) and not isinstance(columns, str)
        else (columns,)
    )


def read_sheets(logs: Logs, choice: Choice) -> list[Sheet]:
    many = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    if not many:
        raise BadValue.of("log", "is an empty list")
    sheets = [
        _read(log, choice, f"log {k}" if len(many) > 1 else "the log") for k, log in enumerate(many)
    ]
    for sheet in sheets:
        require_columns(sheet, sheets[0].names, sheets[0].place)
    return sheets


def require_columns(sheet: Sheet, names: Names, source: str) -> None:
    """Columns may be named otherwise than in `source`, but no name may stand in another's place."""
    if [*map(len, sheet.names)] != [*map(len, names)]:
        raise ValueError(f"{sheet.place} has other columns than {source}")
    expected = sum(names, ())
    for name, other in zip(sum(sheet.names, ()), expected, strict=True):
        if name != other and name in expected:
            raise ValueError(
                f"{sheet.place} has {name!r} where {source} has {other!r}. Choose columns by name"
            )


def _read(log: Log, choice: Choice, place: str) -> Sheet:
    if isinstance(log, Recording):
        return _from_recording(log.inputs, log.readings, choice, place)
    if isinstance(log, Mapping):
        return _from_arrays([(str(name), log[name]) for name in log], choice, place)
    if isinstance(log, str | os.PathLike):
        return _from_file(Path(log), choice)
    if not isinstance(log, Frame):
        raise BadValue.of(
            "log",
            f"must be a table's file, a DataFrame, a dict of arrays, a Recording or a list of "
            f"these, got {type(log).__name__}",
        )
    columns = [(str(name), column) for name, column in log.items()]
    index_name = str(getattr(log.index, "name", None) or "index")
    if choice.time is None and getattr(getattr(log.index, "dtype", None), "kind", "O") in "mM":
        choice = choice._replace(time=index_name)
    if choice.time == index_name and index_name not in dict(columns):
        columns.append((index_name, log.index))
    return _from_arrays(columns, choice, place)


def _from_file(path: Path, choice: Choice) -> Sheet:
    if path.suffix.lower() == ".npz":
        entries = read_npz(path)
        if not is_recording(entries):
            return _from_arrays([*entries.items()], choice, str(path))
        arrays = recorded_arrays(path, entries)
        return _from_recording(arrays["inputs"], arrays["readings"], choice, str(path))
    table = LogTable(path)
    names, chosen, time = _located(choice, table.names, table.names, str(path))
    return Sheet(str(path), names, *table.columns(chosen, time))


def _from_recording(inputs: Floats, readings: Floats, choice: Choice, place: str) -> Sheet:
    held = np.vstack([inputs, inputs[-1:]])  # nothing follows the last reading, so any input does
    choice = choice._replace(inputs=choice.inputs or ("u",), outputs=choice.outputs or ("y",))
    return _from_arrays([("u", held), ("y", readings)], choice, place)._replace(is_recorded=True)


def _from_arrays(arrays: Sequence[tuple[str, ArrayLike]], choice: Choice, place: str) -> Sheet:
    """A matrix `u` gives the columns u0, u1, ..., and its own name stands for them all."""
    columns: list[tuple[str, str, np.ndarray]] = []
    for name, given in arrays:
        if (array := np.asarray(given)).ndim == 2:
            columns += [(f"{name}{k}", name, column) for k, column in enumerate(array.T)]
        else:
            columns.append((name, name, array))
    headers, groups = [column[0] for column in columns], [column[1] for column in columns]
    names, chosen, time = _located(choice, headers, groups, place)
    first, _, reference = columns[chosen[0]]
    for name, _, array in (columns[k] for k in (chosen if time is None else [*chosen, time])):
        if array.ndim != 1 or array.shape != reference.shape:
            raise ValueError(
                f"{place}: columns must be equally long vectors, but {first!r} has the shape "
                f"{reference.shape} and {name!r} has {array.shape}"
            )
    values = np.column_stack([_numbers(columns[k][2], f"{place}, {headers[k]!r}") for k in chosen])
    seconds = None if time is None else _seconds(columns[time][2], f"{place}, {headers[time]!r}")
    return Sheet(place, names, values, seconds)


def _numbers(column: np.ndarray, place: str) -> Floats:
    if column.dtype.kind in "cmM":
        raise ValueError(f"{place}: this column holds {column.dtype}, not real numbers")
    if column.dtype.hasobject:
        column = np.array(
            [np.nan if str(cell) in ("<NA>", "") else cell for cell in column], object
        )
    try:
        return column.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: this column must hold numbers: {error}") from None


def _seconds(column: np.ndarray, place: str) -> Floats:
    if column.dtype.kind in "mM":
        return (column - column[~np.isnat(column)][:1].reshape(-1)) / np.timedelta64(1, "s")
    try:
        return _numbers(column, place)
    except ValueError:
        texts = (str(cell).strip() for cell in column)
        return seconds_of(["" if text in ("nan", "NaT", "None") else text for text in texts], place)


def _located(
    choice: Choice, headers: Sequence[str], groups: Sequence[str], place: str
) -> tuple[Names, list[int], int | None]:
    """Return the chosen columns' names, their positions, and that of the time."""
    shown = ", ".join(f"{k} {name!r}" if name else str(k) for k, name in enumerate(headers[:40]))
    known = f"The columns of {place} are {shown}"

    def find(role: str, column: Column) -> list[int]:
        if isinstance(column, numbers.Integral) and not isinstance(column, bool):
            if -len(headers) <= int(column) < len(headers):
                return [int(column) % len(headers)]
        elif isinstance(column, str):
            for spelling in (str, lambda name: " ".join(name.lower().split())):
                found = [k for k, name in enumerate(headers) if spelling(name) == spelling(column)]
                if len(found) > 1:
                    raise BadValue(
                        role, f"{role}: {column!r} is not unique: give its position. {known}"
                    )
                if found := found or [k for k, name in enumerate(groups) if name == column]:
                    return found
        raise BadValue(role, f"{role}: there is no column {column!r}. {known}")

    if not (choice.inputs and choice.outputs):
        raise BadValue("inputs", f"give inputs and outputs, by name or by position. {known}")
    roles = [
        [k for column in columns for k in find(role, column)]
        for role, columns in zip(_ROLES, choice[:3], strict=True)
    ]
    chosen = [k for role in roles for k in role]
    time = None if choice.time is None else find("time", choice.time)[0]
    for k in chosen:
        if chosen.count(k) > 1 or k == time:
            raise ValueError(f"{place}: the column {headers[k] or k!r} is chosen twice")
    names = (tuple(headers[k] or f"column {k}" for k in role) for role in roles)
    return Names(*names), chosen, time
