"""What a file holds: variables by name, where the field A of a struct sys is named "sys.A"."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

import numpy as np

from lqrnet.files.tables import Sheet
from lqrnet.support.arrays import is_sparse

#: Arrays, sparse matrices, `Sheet`s, `Unreadable`s, or whatever TOML and JSON can hold.
Variables: TypeAlias = Mapping[str, object]

_MOST_LISTED = 40


@dataclass(frozen=True)
class Unreadable:
    """A variable that does no harm unless it is needed."""

    what: str
    advice: str = ""


def listing(variables: Variables) -> str:
    """Return the names with their shapes, such as "A (4×4), name (text)"."""
    shown = [
        f"{name} ({_summary(value)})" for name, value in list(variables.items())[:_MOST_LISTED]
    ]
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


def _summary(value: object) -> str:
    if isinstance(value, Unreadable | Sheet):
        return value.what
    shape = shape_of(value)
    if shape is None:
        return "text" if isinstance(value, str | np.ndarray) else "a list"
    return ("×".join(map(str, shape)) or "a number") + (", sparse" * is_sparse(value))


def optional_library(module: str, extra: str, path: Path) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f'{path}: reading this file needs {module}: pip install "lqrnet[{extra}]"'
        ) from None
