"""Regressions of each row on the rows before it, and the rough plants that they give.

This is the subspace method of `fits/subspace.py`, for data with offsets and disturbances. It works
on the mean products of windows of rows, which one pass over the log gathers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lqrnet.learners.fits.likelihood import positive
from lqrnet.learners.logs.predictor import Predictor, radius
from lqrnet.support.arrays import Floats, Ints

_MAX_LAGS, _MAX_REGRESSORS, _ROWS_PER_REGRESSOR = 24, 300, 4
_ROWS_AT_ONCE = 4096
_RIDGE = 1e-11


class Lagged:
    """A window is [z(t), z(t-1), …], where z = [u, d, 1, y]. Only z(t) keeps its constant."""

    def __init__(self, stretches: Sequence[Floats], inputs: int, outputs: int) -> None:
        self._stretches, self._width = stretches, stretches[0].shape[1]
        self._depth = _longest_past(stretches, self._width - 1)
        self.u, self.y = np.arange(inputs), np.arange(self._width - outputs, self._width)
        self.direct = np.arange(inputs, self._width - outputs)
        self._varying = np.delete(np.arange(self._width), self.direct[-1])
        self.rows, self._products = 0, np.zeros(2 * [self._width * (self._depth + 2)])
        for _, _, windows in self._windows():
            self._products += windows.T @ windows
            self.rows += len(windows)
        self._products /= self.rows
        self.lags = self._best_lags()

    def _windows(self) -> Iterator[tuple[int, int, Floats]]:
        """Yield a stretch's number, a row of it, and the windows that end there and later."""
        length = self._depth + 2
        for number, rows in enumerate(self._stretches):
            for end in range(length - 1, len(rows), _ROWS_AT_ONCE):
                views = sliding_window_view(rows[end - length + 1 : end + _ROWS_AT_ONCE], length, 0)
                yield number, end, views.transpose(0, 2, 1)[:, ::-1].reshape(len(views), -1)

    def _past(self, lags: int, back: int = 0) -> Ints:
        return (self._width * np.arange(back + 1, back + lags + 1)[:, None] + self._varying).ravel()

    @property
    def causes(self) -> Ints:
        """The entries of a window that predict y(t)."""
        return np.concatenate([self.direct, self._past(self.lags)])

    def input_sums(self, lags: int) -> Floats:
        """Return (causes, inputs), which adds up each input's coefficients over so many lags."""
        is_input = self.causes[:, None] % self._width == self.u
        return 1.0 * (is_input & (self.causes[:, None] < (lags + 1) * self._width))

    def products(self, entries: Ints) -> Floats:
        """Return the mean products of these entries of a window, made invertible."""
        return self._products[np.ix_(entries, entries)] + _RIDGE * np.eye(len(entries))

    def regress(self, targets: Ints, causes: Ints) -> tuple[Floats, Floats]:
        """Return the coefficients, (targets, causes), and the covariance of the errors."""
        entries = np.eye(len(self._products))
        return self._regress(entries[targets], entries[causes])

    def _regress(self, targets: Floats, causes: Floats) -> tuple[Floats, Floats]:
        """Likewise, for signals that are rows of weights on a window."""
        weighted = causes @ self._products
        given = weighted @ causes.T + _RIDGE * np.eye(len(causes))
        coefficients = np.linalg.solve(given, weighted @ targets.T).T
        errors = targets - coefficients @ causes
        return coefficients, positive(errors @ self._products @ errors.T, 1e-14)

    def _best_lags(self) -> int:
        """Apply Akaike's criterion, corrected for few rows. One factor holds all regressions."""
        order = np.concatenate([self.direct, self._past(self._depth), self.y])
        p = len(self.y)
        loads = np.linalg.cholesky(self.products(order))[-p:]

        def criterion(lags: int) -> float:
            count = len(self.direct) + lags * len(self._varying)
            left = loads[:, count:]
            charge = 2 * p * count / max(self.rows - count - p - 1, 1)
            return float(np.linalg.slogdet(left @ left.T)[1] + charge)

        return min(range(1, self._depth + 1), key=criterion)

    def errors(self) -> list[Floats]:
        """Return each stretch's errors of prediction. Rows without a past get zeros."""
        weights = np.zeros((len(self.y), len(self._products)))
        weights[:, self.y] = np.eye(len(self.y))
        weights[:, self.causes] = -self.regress(self.y, self.causes)[0]
        errors: list[Floats] = [np.zeros((len(rows), len(self.y))) for rows in self._stretches]
        for number, end, windows in self._windows():
            errors[number][end : end + len(windows)] = windows @ weights.T
        return errors

    def candidates(self, highest: int, at_least: int = 1) -> list[Callable[[], Predictor]]:
        """Return a maker of a rough predictor for each order from 1, as far as the past allows."""
        p, width = len(self.y), len(self._varying)
        lags = min(max(self.lags, 2, math.ceil(at_least / p) + 1), self._depth)
        past, entries = self._past(lags), np.eye(len(self._products))
        coefficients, spread = self.regress(self.y, np.concatenate([past, self.direct]))
        white = np.linalg.solve(np.linalg.cholesky(spread), coefficients[:, : len(past)])
        shifted = np.zeros((lags * p, len(past)))
        for lag in range(lags):
            shifted[lag * p : (lag + 1) * p, : (lags - lag) * width] = white[:, lag * width :]
        root = np.linalg.cholesky(self.products(past))
        directions, strengths, _ = np.linalg.svd(shifted @ root, full_matrices=False)
        orders = min(highest, max(int((strengths > 1e-9 * strengths[0]).sum()), 1))
        to_state = directions.T[:orders] @ shifted / strengths[:orders, None]
        later, earlier = to_state @ entries[past], to_state @ entries[self._past(lags, back=1)]
        last_row = entries[self._width : 2 * self._width]

        def of_order(n: int) -> Predictor:
            moves, _ = self._regress(later[:n], np.vstack([earlier[:n], last_row]))
            reads, _ = self._regress(entries[self.y], np.vstack([later[:n], entries[self.direct]]))
            F = moves[:, :n] * min(1.0, 0.999 / max(radius(moves[:, :n]), 1e-9))
            parts = F, moves[:, n:], reads[:, :n], reads[:, n:]
            return Predictor(*map(np.ascontiguousarray, parts))

        return [partial(of_order, n) for n in range(1, orders + 1)]  # few of them are ever needed


def _longest_past(stretches: Sequence[Floats], width: int) -> int:
    lengths = np.array([len(rows) for rows in stretches])
    for lags in range(max(min(_MAX_LAGS, _MAX_REGRESSORS // width), 2), 0, -1):
        windows = np.maximum(lengths - lags - 1, 0).sum()
        if windows >= max(_ROWS_PER_REGRESSOR * lags * width, lengths.sum() / 2):
            return lags
    raise ValueError(
        f"the log is too short for {width} columns: {lengths.sum():,} rows are there to fit on. "
        f"Log for longer, or choose a shorter dt or fewer columns"
    )
