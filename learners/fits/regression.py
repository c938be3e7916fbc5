"""Least squares for a whole plant and its cost, on rows [x, u, x⁺, g], in bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.errors import NOT_EXCITED, FitError
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.lstdq import regression_table, regressor_count
from lqrnet.learners.fits.quadratic import feature_count, features, to_matrix
from lqrnet.support.arrays import Floats

_ROWS_AT_ONCE = 4096


class CostRegression(NamedTuple):
    """A way to regress the cost g on squares, for n states and m inputs."""

    #: (n, m) ↦ the number of regressors.
    unknowns: Callable[[int, int], int]
    #: (x, u, x⁺, g) ↦ rows of the regressors, followed by their targets.
    table: Callable[[Floats, Floats, Floats, Floats], Floats]
    #: (coefficients, n) ↦ Q and R.
    weights: Callable[[Floats, int], tuple[Floats, Floats]]


def _separate_weights(coefficients: Floats, n: int) -> tuple[Floats, Floats]:
    Q, R = np.split(coefficients[:, 0], [feature_count(n)])
    return to_matrix(Q), to_matrix(R)


def _joint_weights(coefficients: Floats, n: int) -> tuple[Floats, Floats]:
    both = to_matrix(coefficients[1:, 0])
    return both[:n, :n], both[n:, n:]


#: g = x'Q x + u'R u, and no more.
STAGE_COST = CostRegression(
    lambda n, m: feature_count(n) + feature_count(m),
    lambda x, u, next_x, cost: np.column_stack([features(x), features(u), cost]),
    _separate_weights,
)
#: All that LSTDQ needs.
Q_FUNCTION = CostRegression(regressor_count, regression_table, _joint_weights)


class Summary(NamedTuple):
    """Samples as the triangular QR factors of two tables.

    Normal equations would be as small, but lose half the digits.
    """

    samples: int
    units: Floats  # of [x; u] in both tables, chosen so that all entries are of like size
    linear: Floats  # of [x, u, x⁺]
    quadratic: Floats  # of the cost regression's table


def summarise(
    rows: Floats, earlier: Summary | None, *, n: int, regression: CostRegression
) -> Summary | None:
    """Add rows with n states to an earlier summary, if there is one."""
    if not len(rows):
        return earlier
    size = rows.shape[1] - n - 1
    units = earlier.units if earlier else _typical_sizes(rows[:, :size])
    linear, quadratic = (earlier.linear, earlier.quadratic) if earlier else (None, None)
    for chunk in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
        z, next_x = chunk[:, :size] / units, chunk[:, size:-1] / units[:n]
        linear = _triangle(linear, np.hstack([z, next_x]))
        x, u = z[:, :n], z[:, n:]
        # Errors in squares grow with the state, so unweighted, a few large ones would decide.
        table = regression.table(x, u, next_x, chunk[:, -1]) / _squared_sizes(x, u)
        quadratic = _triangle(quadratic, table)[: regression.unknowns(n, size - n)]
    assert linear is not None and quadratic is not None
    return Summary(len(rows) + (earlier.samples if earlier else 0), units, linear, quadratic)


def fitted_plant(
    summary: Summary, regression: CostRegression, starts: Floats
) -> tuple[FittedPlant, Floats]:
    """Return the plant in the summary's units, and the coefficients of the cost regression.

    Args:
        starts: The mean square of each state at an episode's start.
    """
    n, size = len(starts), len(summary.units)
    coefficients = _coefficients(summary.quadratic, regression.unknowns(n, size - n))
    model = _coefficients(summary.linear, size).T
    residuals = (summary.linear[size:, size:] ** 2).sum(axis=0)
    plant = FittedPlant(
        model[:, :n],
        model[:, n:],
        *regression.weights(coefficients, n),
        noise=residuals / max(summary.samples - size, 1),
        starts=starts / summary.units[:n] ** 2,
        evidence=summary.linear[:size, :size],
        units=summary.units,
    )
    return plant, coefficients


def _squared_sizes(x: Floats, u: Floats) -> Floats:
    """Return a column of |x|² + |u|², with a floor under the smallest."""
    sizes = (x**2).sum(axis=1, keepdims=True) + (u**2).sum(axis=1, keepdims=True)
    return sizes + np.quantile(sizes, 0.05)


def _typical_sizes(z: Floats) -> Floats:
    """Return each column's root mean square, once all rows are scaled to about one length."""
    rough = np.abs(z).mean(axis=0)
    if not rough.all():
        return np.where(rough > 0, rough, 1)
    lengths = np.linalg.norm(z / rough, axis=1, keepdims=True)
    lengths += np.quantile(lengths[lengths > 0], 0.05)
    return np.sqrt(np.mean((z / lengths) ** 2, axis=0))


def _triangle(earlier: Floats | None, table: Floats) -> Floats:
    stacked = table if earlier is None else np.vstack([earlier, table])
    return np.asarray(np.linalg.qr(stacked, mode="r"))


def _coefficients(triangle: Floats, regressors: int) -> Floats:
    """Regress a table's later columns on the first ones, given its triangular factor."""
    from scipy.linalg import solve_triangular

    left, right = triangle[:regressors, :regressors], triangle[:regressors, regressors:]
    if not (np.abs(np.diag(left)) > 1e-12 * np.linalg.norm(left, axis=0)).all():
        raise FitError(NOT_EXCITED)
    return solve_triangular(left, right)
