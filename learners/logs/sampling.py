"""From rows as they were written to stretches: runs of rows, a step apart, with nothing missing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqrnet.learners.logs.sources import Sheet
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import BadValue

#: A stretch with fewer rows tells of little besides its own first state.
LEAST_ROWS = 6
_JITTER = 0.25  # of a step: stamps within this of an even pace are taken as even
_NEAR_STEP, _SAME_STEP = 0.03, 0.005  # relative differences: may be resampled, and need not be
_GAP, _SHORT_GAP = 1.5, 5.5  # steps between two rows
_LONG_ENOUGH = 50  # rows between gaps, on average, at which none needs to be bridged


class Sampled(NamedTuple):
    stretches: list[Floats]
    dt: float | None
    notes: list[str]
    doubts: list[str]


def sampled(sheets: Sequence[Sheet], dt: float | None, same_row: bool) -> Sampled:
    """Bring all logs to the step `dt`, or else to the longest of their own steps."""
    steps = [_own_step(sheet) for sheet in sheets]
    dt = dt or max((step for step in steps if step), default=None)
    result = Sampled([], dt, [], [])
    for sheet, step in zip(sheets, steps, strict=True):
        if step and dt and dt < step * (1 - _NEAR_STEP):
            raise BadValue.of(
                "dt",
                f"is {dt:g}, but the rows of {sheet.place} are {step:.4g} apart: it cannot be "
                f"less. Fit with a dt of at least {step:.4g}",
            )
        _add(sheet, step or 1.0, dt if step and dt else 1.0, same_row, result)
    if not result.stretches:
        raise ValueError(
            f"the log has no {LEAST_ROWS} steps in a row without a gap or a missing value. "
            f"Check its columns, and dt, which is in the unit of the time column"
        )
    return result


def _own_step(sheet: Sheet) -> float | None:
    if sheet.time is None:
        return None
    intervals = np.abs(np.diff(sheet.time[np.isfinite(sheet.time)]))
    if not len(intervals) or np.mean(intervals == 0) > 0.25:
        raise ValueError(
            f"{sheet.place}: the time column often stands still. If its stamps are coarser than "
            f"the rows, leave time out and give dt"
        )
    usual = float(np.quantile(intervals[intervals > 0], 0.5, method="lower"))
    is_usual = np.abs(intervals / usual - 1) <= _JITTER
    ordinary = intervals[is_usual] if is_usual.mean() > 0.7 else np.array([usual])
    # Jitter is no reason for a step of 0.9998.
    mean, margin = ordinary.mean(), 3 * ordinary.std() / len(ordinary) ** 0.5
    rounded = (float(f"{mean:.{digits}g}") for digits in range(1, 18))
    return next(step for step in rounded if abs(step - mean) <= margin + 1e-9 * mean)


def _add(sheet: Sheet, step: float, dt: float, same_row: bool, result: Sampled) -> None:
    values = sheet.values
    time = np.arange(len(values), dtype=float) if sheet.time is None else sheet.time
    is_known = np.isfinite(values)
    for name, is_filled in zip(sum(sheet.names, ()), map(np.any, is_known.T), strict=True):
        if not is_filled:
            raise ValueError(f"{sheet.place}: the column {name!r} holds no numbers")
    is_whole = is_known.all(axis=1) & np.isfinite(time)
    values, time = values[is_whole], time[is_whole]
    if len(time) < LEAST_ROWS:
        return

    def note(count: int | np.integer, what: str) -> None:
        if count:
            result.notes.append(f"{sheet.place}: {what}: {count:,}")

    note((~is_whole & is_known.any(axis=1)).sum(), "rows left out for a missing value")
    if np.mean(np.diff(time) < 0) > 0.9:  # the newest row is on top
        values, time = values[::-1], time[::-1]
    is_new = np.diff(time, append=np.inf) != 0
    values, time = values[is_new], time[is_new]
    note((~is_new).sum(), "rows left out since the next has the same time")

    if (
        sheet.time is not None
        and step < 0.05
        and 30_000 < time[0] < 60_000
        and round(step, 4) != step
    ):
        result.doubts.append(
            f"{sheet.place}: the times look like a spreadsheet's dates, which count days. The step "
            f"would then be in days, but an export takes it as seconds. Write the times as stamps"
        )
    intervals = np.diff(time) / step
    if np.mean(intervals < 0) > 0.1:
        raise ValueError(f"{sheet.place}: the rows are not in the order of time. Sort them")
    is_break = (intervals < 0) | (intervals > max(_GAP, dt / step))
    if is_break.sum() * _LONG_ENOUGH * dt / step > len(time):
        is_bridged = is_break & (intervals > 0) & (intervals <= max(_SHORT_GAP, dt / step))
        is_break &= ~is_bridged
        if is_bridged.any():
            result.doubts.append(
                f"{sheet.place} has {is_bridged.sum():,} short gaps, too many to cut it at each. "
                f"Straight lines bridge them, which blurs fast dynamics. A longer dt avoids that"
            )
    note(is_break.sum(), "cuts at a gap, or where the time starts again")

    cuts, ratio = np.flatnonzero(is_break) + 1, dt / step
    is_multiple = abs(ratio / round(ratio) - 1) <= _SAME_STEP
    whole_steps = np.round(intervals[~is_break])
    is_even = is_multiple and np.mean(np.abs(intervals[~is_break] - whole_steps) > _JITTER) < 0.02
    if not is_even or round(ratio) > 1:
        result.notes.append(f"{sheet.place}: resampled from about {step:.4g} to steps of {dt:.4g}")
    held = len(sheet.names.inputs) + len(sheet.names.disturbances)
    for rows, stamps in zip(np.split(values, cuts), np.split(time, cuts), strict=True):
        if same_row:  # each input was held since the row before its own
            rows[:-1, : len(sheet.names.inputs)] = rows[1:, : len(sheet.names.inputs)]
        if is_even:
            counts = np.maximum(np.round(np.diff(stamps) / step), 1)
            places = np.concatenate([[0], np.cumsum(counts)]) / round(ratio)
        else:
            places = (stamps - stamps[0]) / dt
        if places[-1] + 1 >= LEAST_ROWS:
            is_ready = is_even and round(ratio) == 1 and places[-1] == len(rows) - 1
            result.stretches.append(rows if is_ready else _resampled(rows, places, held))


def _resampled(rows: Floats, places: Floats, held: int) -> Floats:
    """Return a row for each whole place. The first `held` columns are averaged over each step."""
    grid = np.arange(int(places[-1] + 1e-9) + 2, dtype=float)
    edges = np.append(places, grid[-1])
    columns = []
    for column in rows.T[:held]:
        area = np.concatenate([[0], np.cumsum((column - column[0]) * np.diff(edges))])
        columns.append(column[0] + np.diff(np.interp(grid, edges, area)))
    columns += [np.interp(grid[:-1], places, column) for column in rows.T[held:]]
    return np.column_stack(columns)
