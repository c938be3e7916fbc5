"""What a file holds: variables by name, where the field A of a struct sys is named "sys.A"."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

import numpy as np

from lqrnet.files.tables import Table
from lqrnet.support.arrays import is_sparse

#: Arrays, sparse matrices, `Table`s, `Unreadable`s, or whatever TOML and JSON can hold.
Variables: TypeAlias = Mapping[str, object]

MAX_DEPTH = 6
#: The shapes in which files hold a single number.
ONE_NUMBER = ((), (1,), (1, 1))
_MOST_LISTED = 40


@dataclass(frozen=True)
class Unreadable:
    """A variable that does no harm unless it is needed."""

    what: str
    advice: str = ""


MATLAB_OBJECT = Unreadable(
    "a MATLAB object",
    "Only MATLAB can read those. For a model sys, save its matrices: [A, B, C, D] = ssdata(sys)",
)
CELL_ARRAY = Unreadable("a cell array", "Save each matrix as a variable of its own")


def cell_array(cells: Iterable[object]) -> np.ndarray | Unreadable:
    """Return MATLAB's cell array if it holds only texts."""
    texts = []
    for cell in cells:
        if not isinstance(cell, np.ndarray) or cell.dtype.kind != "U":
            return CELL_ARRAY
        texts.append("".join(cell.flat))
    return np.array(texts)


def field_of(name: str) -> str:
    """Return the A of "sys.A" or of "plant.mat:A"."""
    return re.split("[.:]", name)[-1].strip()


def listing(variables: Variables) -> str:
    """Return the names with their shapes, such as "A (4×4), name (text)"."""
    shown = [summary(*variable) for variable in list(variables.items())[:_MOST_LISTED]]
    more = len(variables) - len(shown)
    return (", ".join(shown) or "nothing") + (f" and {more:,} more" if more else "")


def shape_of(value: object) -> tuple[int, ...] | None:
    """Return the shape of an array of numbers, and None for anything else."""
    if is_sparse(value):
        return tuple(value.shape)
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.shape if array.dtype.kind in "biufc" else None


def summary(name: str, value: object) -> str:
    shape = shape_of(value)
    if isinstance(value, Unreadable | Table):
        return f"{name} ({value.what})"
    if shape is None:
        return f"{name} ({'text' if isinstance(value, str | np.ndarray) else 'a list'})"
    return f"{name} ({'×'.join(map(str, shape)) or 'a number'}{', sparse' * is_sparse(value)})"


def optional_library(module: str, extra: str, path: Path) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f'{path}: reading this file needs {module}: pip install "lqrnet[{extra}]"'
        ) from None
