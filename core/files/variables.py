"""What a file holds: variables by name, where the field A of a struct sys is named "sys.A"."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

_MOST_LISTED = 40


@dataclass(frozen=True)
class Unreadable:
    """A variable that does no harm unless it is needed."""

    what: str
    advice: str = ""


def listing(variables: Mapping[str, Any]) -> str:
    """Return the names with their shapes, such as "A (4×4), name (text)"."""
    shown = [
        f"{name} ({_described(value)})" for name, value in list(variables.items())[:_MOST_LISTED]
    ]
    more = len(variables) - len(shown)
    return (", ".join(shown) or "nothing") + (f" and {more:,} more" if more else "")


def shape_of(value: Any) -> tuple[int, ...] | None:
    """Return the shape of an array of numbers, and None for anything else."""
    if sparse.issparse(value):
        return tuple(value.shape)
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.shape if array.dtype.kind in "biufc" else None


def _described(value: Any) -> str:
    shape = shape_of(value)
    if shape is None:
        return getattr(value, "what", "text" if isinstance(value, str | np.ndarray) else "a list")
    return ("×".join(map(str, shape)) or "a number") + (", sparse" * sparse.issparse(value))


def optional_library(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f'{path}: reading this file needs {module}: pip install "lqrnet[{extra}]"'
        ) from None
