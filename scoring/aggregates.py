"""Summaries over runs, and how uncertain they are."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.support.arrays import Floats

_RESAMPLES = 2000
_EPISODE_GROUPS = 20


def median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def interquartile_mean(values: Floats) -> float:
    """Return the mean of the middle half (Agarwal et al., 2021)."""
    return float(_middle_half(values.ravel()).mean())


def _middle_half(values: Floats) -> Floats:
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4]


def margin_of_mean(samples: Floats, level: float = 0.95) -> float:
    """Return half the width of Student's interval for the mean of two or more samples."""
    from scipy.special import stdtrit

    count = len(samples)
    return float(stdtrit(count - 1, (1 + level) / 2) * np.std(samples, ddof=1) / math.sqrt(count))


def _margin_for_skew(samples: Floats) -> float:
    """Gaps are skewed, so Student's interval takes a higher level to cover 95% in simulations."""
    return margin_of_mean(samples, 0.99 if len(samples) < 20 else 0.975)


def jackknife_gaps(costs: Floats, optimal_costs: Floats, floor: float) -> list[float]:
    """Split the episodes into groups, and return the gap that is left without each group."""
    groups = np.arange(len(costs)) % _EPISODE_GROUPS
    rests = [groups != group for group in np.unique(groups)] if len(costs) > 1 else []
    return [float(costs[rest].sum() / optimal_costs[rest].sum() / floor) for rest in rests]


def stratified_interval(values: Floats, level: float = 0.95) -> list[float]:
    """Return where the IQM of (tasks, seeds) lies if each task's seeds are redrawn."""
    tasks, seeds = values.shape
    picks = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, tasks, seeds))
    redrawn = np.take_along_axis(values[None], picks, axis=2).reshape(_RESAMPLES, -1)
    means = _middle_half(redrawn).mean(axis=1)
    return np.quantile(means, [(1 - level) / 2, (1 + level) / 2]).tolist()


def iqm_interval(gaps: Floats, jackknifed: Sequence[Floats]) -> list[float] | None:
    """Return a 95% interval for the IQM that endless seeds and episodes would give.

    All tasks share the seeds and all runs share the episodes, so neither error averages out over
    tasks. Each has its own margin, on a logarithmic scale, and the two add as squares. There is no
    interval from one seed or one episode.

    Args:
        gaps: (tasks, seeds).
        jackknifed: The same without each group of episodes in turn.
    """
    if gaps.shape[1] < 2 or len(jackknifed) < 2:
        return None
    iqm = interquartile_mean(gaps)
    by_seed = np.log([interquartile_mean(column) for column in gaps.T])
    # One seed's IQM trims away a task that fails now and then, where the IQM of all may not.
    redrawn = np.abs(np.log(stratified_interval(gaps, 0.99)) - math.log(iqm))
    of_seeds = np.maximum(_margin_for_skew(by_seed), redrawn)
    # Up to a shift, these are Tukey's pseudo-values.
    by_group = (len(jackknifed) - 1) * np.log([interquartile_mean(rest) for rest in jackknifed])
    of_episodes = _margin_for_skew(by_group)
    down, up = np.hypot(of_seeds, of_episodes)
    # No true gap is below 1, so only the episodes' error may take the interval there.
    lowest = min(1.0, iqm * math.exp(-of_episodes))
    with np.errstate(over="ignore"):
        low, high = (iqm * np.exp([-down, up])).tolist()
    return [max(low, lowest), high] if math.isfinite(high) else None


def performance_profile(values: Floats, limits: ArrayLike) -> Floats:
    """Return the share of values at or below each limit."""
    return np.searchsorted(np.sort(values, axis=None), limits, side="right") / values.size
