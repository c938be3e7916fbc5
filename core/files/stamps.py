"""Time stamps that are written as text."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from lqrnet.support.arrays import Floats

_CLOCK = r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE)
_DATE = re.compile(rf"(\d+)[./-](\d\d?)[./-](\d+),?(?:[ T]+{_CLOCK})?", re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"^(\d\d?)[ -]({'|'.join(_MONTHS)})[a-z]*[ -](\d{{4}})", re.IGNORECASE)
_DAY = 86_400


def seconds_of(stamps: Sequence[str], place: str) -> Floats:
    """Return each stamp in seconds, and NaN for an empty one. `place` names their column."""

    def read_all(read: Callable[[str], float]) -> Floats:
        return np.array([read(stamp) if stamp else math.nan for stamp in stamps])

    with suppress(ValueError):
        return read_all(_iso)
    if all(_CLOCK_ALONE.fullmatch(stamp) for stamp in stamps if stamp):
        seconds = read_all(_clock)
        known = np.flatnonzero(~np.isnan(seconds))
        seconds[known[1:]] += _DAY * np.cumsum(np.diff(seconds[known]) < -0.9 * _DAY)  # midnights
        return seconds
    readings, fault = [], ""
    for day_first in (True, False):
        try:
            readings.append(read_all(_day_first if day_first else _month_first))
        except ValueError as error:
            fault = fault or str(error)
    if not readings:
        raise ValueError(f"{place}: {fault}. Write seconds, or stamps like 2024-03-01 14:30:00")
    if not np.array_equal(np.diff(readings[0]), np.diff(readings[-1]), equal_nan=True):
        raise ValueError(
            f"{place}: {next(filter(None, stamps))!r} may have its day or its month first. Write "
            f"stamps like 2024-03-01 14:30:00, or leave time out and give dt"
        )
    return readings[0]


def _iso(stamp: str) -> float:
    moment = datetime.fromisoformat(stamp)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _clock(stamp: str) -> float:
    found = _CLOCK_ALONE.search(stamp)
    if not found:
        return 0.0
    hours, minutes, seconds, half = found.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))


def _day_first(stamp: str, swapped: bool = False) -> float:
    numeric = _NAMED_MONTH.sub(lambda m: f"{m[3]}-{_MONTHS.index(m[2].lower()) + 1}-{m[1]}", stamp)
    with suppress(ValueError):
        if found := _DATE.fullmatch(numeric):
            day, month, year = map(int, found.groups()[:3])
            if len(found[1]) == 4:
                day, year = year, day
            elif swapped:
                day, month = month, day
            date = datetime(year + 2000 * (year < 100), month, day, tzinfo=UTC)
            return date.timestamp() + _clock(stamp)
        return _iso(stamp)
    raise ValueError(f"{stamp[:40]!r} is not a time")


def _month_first(stamp: str) -> float:
    return _day_first(stamp, swapped=True)
