"""What a log shows before a plant is fitted: faulty values, and inputs that are early or idle."""

from collections.abc import Iterator, Sequence

import numpy as np

from lqrnet.learners.logs.lagged import Lagged
from lqrnet.learners.logs.sampling import LEAST_ROWS
from lqrnet.learners.logs.sources import Names
from lqrnet.support.arrays import Floats, Ints

_JUMP = 6.0  # times the error that 95% of the rows stay within
_LEAST_JUMP = 0.1  # of an output's usual range
_WILD_INPUT = 8  # times its usual range
_STUCK = 20  # times the steps for which an output usually keeps a value at most
_CLEAR = 6.0  # standard errors
_LEAK = 0.4
_FIXED = 1e-3  # of an input's deviation: with less of its own, it only follows the past
_TIED = 0.05  # likewise, beside the other inputs


def jumps(stretches: Sequence[Floats], lagged: Lagged) -> list[Ints]:
    """Return each stretch's rows at which an output leaps: a glitch, or a new experiment."""
    readings = [rows[:, lagged.y] for rows in stretches]
    spans = np.ptp(np.quantile(np.vstack(readings), [0.05, 0.95], axis=0), axis=0)
    errors = [np.abs(each) for each in lagged.errors()]
    changes = [np.abs(np.diff(each, axis=0, prepend=each[:1])) for each in readings]

    def bound(sizes: list[Floats]) -> Floats:
        usual = np.quantile(np.vstack(sizes), 0.95, axis=0)
        return np.maximum(_JUMP * usual, np.where(spans > 0, _LEAST_JUMP * spans, np.inf))

    most_error, found = bound(errors), list[Ints]()
    for error, change, rows in zip(errors, changes, readings, strict=True):
        # A wild value also spoils the predictions after it, but the outputs do not leap there.
        is_leap = (error > most_error) & (change > most_error / 2) & (change > error / 2)
        is_wild = np.abs(rows - np.median(rows, axis=0)) > 20 * np.where(spans > 0, spans, np.inf)
        found.append(np.flatnonzero((is_leap | (is_wild & (change > most_error))).any(axis=1)))
    is_rare = sum(map(len, found)) <= 0.02 * sum(map(len, stretches))
    return found if is_rare else [rows[:0] for rows in found]


def wild_inputs(stretches: Sequence[Floats], names: Names) -> Iterator[str]:
    """Yield a warning for each input or disturbance with a value like a logger's error code."""
    causes = (*names.inputs, *names.disturbances)
    for name, column in zip(causes, np.vstack(stretches).T, strict=False):
        low, middle, high = np.quantile(column, [0.05, 0.5, 0.95])
        furthest = column[np.abs(column - middle).argmax()]
        if 0 < _WILD_INPUT * (high - low) < abs(furthest - middle):
            yield (
                f"{name!r} reaches {furthest:.4g}, but is mostly within {low:.4g} to {high:.4g}. "
                f"If that is an error code, it spoils the fit: leave such cells empty"
            )


def stuck_outputs(stretches: Sequence[Floats], names: Names) -> Iterator[str]:
    """Yield a warning for each output that changes in almost every row, and then for long not."""
    for name, column in zip(
        names.outputs, np.vstack(stretches).T[-len(names.outputs) :], strict=True
    ):
        holds = np.diff(np.flatnonzero(np.diff(column)), append=len(column) - 1)
        if len(holds) and holds.max() >= _STUCK * np.quantile(holds, 0.9):
            yield (
                f"the output {name!r} stands still for {holds.max():,} steps, as if its sensor "
                f"were stuck or at its limit. If so, that spoils the fit: leave those cells empty"
            )


def without_rows(stretches: Sequence[Floats], dropped: Sequence[Ints]) -> list[Floats]:
    """Cut the stretches at those rows."""
    parts = (
        part[bool(k) :]
        for rows, cuts in zip(stretches, dropped, strict=True)
        for k, part in enumerate(np.split(rows, cuts))
    )
    return [part for part in parts if len(part) >= LEAST_ROWS]


def same_row_sign(lagged: Lagged) -> int:
    """Return 1 if inputs seem to act on their own row, -1 if they react to it, and otherwise 0.

    Both tie an input to the surprise in its row's outputs. Feedback opposes the surprise, so
    there the tie has the opposite sign to the input's effect on later rows.
    """
    u, y, causes = lagged.u, lagged.y, lagged.causes
    later, spread = lagged.regress(y, causes)
    with_now, lessened = lagged.regress(y, np.concatenate([u, causes]))
    gain = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(lessened)[1]
    count = len(u) * len(y)
    if (lagged.rows - len(causes)) * gain < count + _CLEAR * np.sqrt(2 * count) + _CLEAR**2 / 2:
        return 0
    at_once, news = with_now[:, : len(u)], lagged.regress(u, causes)[1]
    weights = np.linalg.solve(spread, at_once @ news)
    for lags in (1, lagged.lags):  # an input may take some rows to show
        sums = lagged.input_sums(lags)
        unsure = sums.T @ np.linalg.solve(lagged.products(causes), sums) / lagged.rows
        error = np.sqrt(np.trace(weights.T @ spread @ weights @ unsure))
        if np.vdot(weights, later @ sums) < -_CLEAR / 2 * error:
            return -1
    # Resampling leaks a little of the next row's effect into this one.
    return int(np.vdot(weights, at_once) > _LEAK * np.vdot(weights, later @ lagged.input_sums(1)))


def idle_inputs(lagged: Lagged, names: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each input whose effect cannot be told from others."""
    constant = lagged.direct[-1:]
    tied, fixed = [], []
    for k, name in enumerate(names):
        own = lagged.u[k : k + 1]
        others = np.concatenate([np.delete(lagged.u, k), lagged.direct])
        if lagged.regress(own, constant)[1].item() < _FIXED**2:
            yield f"the input {name!r} never moves, so its effect is unknown. Move it, or drop it"
        elif lagged.regress(own, others)[1].item() < _TIED**2:
            tied.append(repr(name))
        elif lagged.regress(own, np.concatenate([lagged.y, lagged.causes]))[1].item() < _FIXED**2:
            fixed.append(repr(name))
    if tied:
        yield (
            f"{', '.join(tied)} did not move enough apart from the other inputs and disturbances, "
            f"so their effects cannot be told apart. Move each input on its own"
        )
    if fixed:
        yield (
            f"{', '.join(fixed)} did not move enough: the outputs and the past fix each value, as "
            f"under feedback or with a ramp or a single wave. Add random steps to each input"
        )
