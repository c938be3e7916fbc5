"""Checks of scalar arguments. Each returns the clean value or raises an error that names it."""

import difflib
import math
import numbers
import sys
import traceback
import warnings
from collections.abc import Iterable


class BadValue(ValueError):
    """A fault in the argument `name`. A reader of files uses that to point at the right line."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name.partition("[")[0]  # a fault in x[3] is one in x

    @classmethod
    def of(cls, name: str, complaint: str) -> "BadValue":
        """Return the error whose message is the name and then the complaint."""
        return cls(name, f"{name} {complaint}")

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.name, str(self))


def described(error: BaseException, place: str = "") -> str:
    """Return an error's class and text. To a user, a `BadValue` is a ValueError like any other."""
    name = "ValueError" if isinstance(error, BadValue) else type(error).__name__
    return f"{name}{place and ' at '}{place}: {error}"


def whole_number(name: str, value: object, low: int = 0, high: float = 2**62) -> int:
    """Return `value` as an int in [low, high]. A float such as 1e4 counts as whole."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        number = int(math.floor(value))  # noqa: RUF046 (NumPy's floor gives NumPy's types)
        if low <= number <= high:
            return number
        bound = f"at least {low}" if number < low else f"at most {high:,}"
        raise BadValue.of(name, f"must be {bound}, got {number}")
    raise BadValue.of(name, f"must be a whole number, got {value!r}")


def real_number(name: str, value: object, low: float = 0.0, high: float = 1e30) -> float:
    """Return `value` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise BadValue.of(name, f"must be a finite number, got {value!r}")
    number = float(value)
    if not low <= number <= high:
        bound = f"at least {low:g}" if number < low else f"at most {high:g}"
        raise BadValue.of(name, f"must be {bound}, got {number:g}")
    return number


def positive_number(name: str, value: object, high: float = 1e30) -> float:
    """Return `value` as a finite float in (0, high]."""
    number = real_number(name, value, -math.inf, high)
    if number <= 0:
        raise BadValue.of(name, f"must be above 0, got {number:g}")
    return number


def one_of(what: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`; otherwise suggest the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value), known, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    raise BadValue(what, f"unknown {what} {value!r}: {hint}choose from {', '.join(known)}")


def warn(message: str) -> None:
    """Voice a doubt about the input, as a warning at the user's own line."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = [f.f_globals.get("__name__", "").startswith(("lqrnet.", "contextlib")) for f in frames]
    warnings.warn(message, stacklevel=1 + (1 if all(ours) else ours.index(False)))
