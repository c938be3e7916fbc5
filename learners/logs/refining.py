"""The predictor with the least errors, and its order.

The loss is log det of the errors' covariance, which makes this the likeliest plant under Gaussian
noise, with or without feedback. Levenberg-Marquardt steps lower it. Each stretch's first state is
fitted too, and is eliminated from the normal equations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqrnet.learners.logs.lagged import Lagged
from lqrnet.learners.logs.predictor import Predictor, radius
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import BadValue

MAX_ORDER = 40
_PIECE = 5000  # rows: longer stretches are cut, which bounds the memory for derivatives
_MAX_STEPS, _MAX_TRIES = 40, 8
_SETTLED = 1.0  # a gain in twice the log-likelihood that is not worth another step
_LEAST_VARIANCE = 1e-12
_PATIENCE = 3  # higher orders that are tried after the best one so far


class Estimate(NamedTuple):
    predictor: Predictor
    covariance: Floats  # of the errors
    states: list[Floats]
    errors: list[Floats]

    @property
    def rows(self) -> int:
        return sum(map(len, self.errors))

    @property
    def whitening(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @property
    def loss(self) -> float:
        return self.rows * float(np.linalg.slogdet(self.covariance)[1])

    @property
    def criterion(self) -> float:
        """Schwarz's criterion, corrected for few rows as Akaike's is.

        A first state is charged by the number of rows that it bears on.
        """
        fading = np.minimum(np.abs(np.linalg.eigvals(self.predictor.F)) ** 2, 1 - 1e-9)
        lengths = np.array([[len(piece)] for piece in self.errors])
        firsts = float((2 + np.log((1 - fading**lengths) / (1 - fading))).sum())
        freedom, rows = self.predictor.freedom, self.rows
        spare = max(rows - freedom / len(self.covariance) - len(self.covariance) - 1, 1)
        return self.loss + freedom * math.log(rows) * rows / spare + firsts


def identified(stretches: Sequence[Floats], lagged: Lagged, order: int | None) -> Estimate:
    """Return the best predictor of that order, or of the order that the criterion prefers."""
    pieces = _pieces(stretches)
    candidates = lagged.candidates(order or MAX_ORDER, order or 1)
    spread = lagged.regress(lagged.y, lagged.causes)[1]
    whitening = np.linalg.inv(np.linalg.cholesky(spread))
    if order:
        if len(candidates) < order:
            raise BadValue.of(
                "order", f"is {order}, but this log supports at most {len(candidates)}"
            )
        return _refined(_assessed(candidates[-1](), pieces, whitening), pieces)

    rough: list[float] = []
    best = 0
    for candidate in candidates:
        rough.append(_assessed(candidate(), pieces, whitening).criterion)
        best = int(np.argmin(rough))
        if len(rough) > best + _PATIENCE + len(spread):
            break

    def refine(index: int, rival: float = math.inf) -> Estimate:
        return _refined(_assessed(candidates[index](), pieces, whitening), pieces, rival)

    winner = refine(best)
    # No order predicts much better than the long regression, which bounds what a higher one gains.
    freedom = 1 - len(lagged.causes) / lagged.rows
    least_loss = winner.rows * float(np.linalg.slogdet(spread / freedom)[1])
    for direction in (-1, 1):
        index, misses = best + direction, 0
        while 0 <= index < len(candidates) and misses < 2:
            charge = (winner.predictor.G.shape[1] + len(spread)) * math.log(winner.rows)
            if direction > 0 and winner.loss - least_loss < charge:
                break
            tried = refine(index, winner.criterion)
            if tried.criterion < winner.criterion:
                winner, misses = tried, 0
            else:  # a clear loss ends the way down, but a rough start may just have been poor
                misses += 1 if direction > 0 or tried.criterion < winner.criterion + charge else 2
            index += direction
    return winner


def refitted(estimate: Estimate, stretches: Sequence[Floats]) -> Estimate:
    """Go on from an estimate, on other rows."""
    pieces = _pieces(stretches)
    return _refined(_assessed(estimate.predictor, pieces, estimate.whitening), pieces)


def information_of(estimate: Estimate, stretches: Sequence[Floats]) -> Floats:
    """Return the inverse covariance of the predictor's entries, given the rows behind it."""
    return _normal_equations(estimate, _pieces(stretches))[0]


def _pieces(stretches: Sequence[Floats]) -> list[Floats]:
    return [piece for rows in stretches for piece in np.array_split(rows, -(-len(rows) // _PIECE))]


def _assessed(predictor: Predictor, pieces: Sequence[Floats], whitening: Floats) -> Estimate:
    states = [predictor.states(rows, predictor.first_state(rows, whitening)) for rows in pieces]
    errors = [predictor.errors(*pair) for pair in zip(pieces, states, strict=True)]
    rows, p = sum(map(len, errors)), len(predictor.C)
    free = max(rows - len(pieces) * len(predictor.F) / p, rows / 10)  # first states absorb errors
    covariance = sum(piece.T @ piece for piece in errors) / free + _LEAST_VARIANCE * np.eye(p)
    return Estimate(predictor, covariance, states, errors)


def _normal_equations(estimate: Estimate, pieces: Sequence[Floats]) -> tuple[Floats, Floats]:
    predictor, whitening = estimate.predictor, estimate.whitening
    n, size = len(predictor.F), predictor.size
    information, slope = np.zeros((size, size)), np.zeros(size)
    for rows, states, errors in zip(pieces, estimate.states, estimate.errors, strict=True):
        slopes = predictor.slopes(rows, states, whitening)
        products = slopes.T @ slopes
        first = products[:n, :n] + (1e-9 + 1e-13 * products[:n, :n].trace()) * np.eye(n)
        information += products[n:, n:] - products[n:, :n] @ np.linalg.solve(
            first, products[:n, n:]
        )
        slope += ((errors @ whitening.T).ravel() @ slopes)[n:]
    return information, slope


def _refined(estimate: Estimate, pieces: Sequence[Floats], rival: float = math.inf) -> Estimate:
    """Take steps until they gain little, or too little ever to reach the `rival` criterion."""
    damping, settled = 1e-6, max(_SETTLED, 1e-4 * estimate.rows)
    for taken in range(_MAX_STEPS):
        information, slope = _normal_equations(estimate, pieces)
        scales = np.diag(information.diagonal() + 1e-9 * information.diagonal().mean() + 1e-30)
        if slope @ np.linalg.solve(information + 1e-9 * scales, slope) < settled:
            break
        for _ in range(_MAX_TRIES):
            moved = estimate.predictor.moved(np.linalg.solve(information + damping * scales, slope))
            if radius(moved.F) < 1 + 1 / _PIECE:
                tried = _assessed(moved, pieces, estimate.whitening)
                if tried.loss < estimate.loss:
                    break
            damping *= 10
        else:
            break
        gain, estimate = estimate.loss - tried.loss, tried
        damping = max(damping / 10, 1e-10)
        if gain < settled / 4 or (taken and estimate.criterion - 10 * gain > rival):
            break
    return estimate
