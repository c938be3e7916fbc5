"""Summaries over runs."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.support.arrays import Floats

_RESAMPLES = 2000


def median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def interquartile_mean(values: Floats) -> float:
    """Return the mean of the middle half (Agarwal et al., 2021)."""
    ordered, cut = np.sort(values, axis=None), values.size // 4
    return float(ordered[cut : values.size - cut].mean())


def stratified_interval(values: Floats) -> list[float]:
    """Return a 95% interval for that mean of (tasks, seeds), by redrawing each task's seeds."""
    picks = np.random.default_rng(0).integers(values.shape[1], size=(_RESAMPLES, *values.shape))
    means = [interquartile_mean(np.take_along_axis(values, pick, axis=1)) for pick in picks]
    return np.quantile(means, [0.025, 0.975]).tolist()


def performance_profile(values: Floats, limits: ArrayLike) -> Floats:
    """Return the share of values at or below each limit."""
    return np.searchsorted(np.sort(values, axis=None), limits, side="right") / values.size
