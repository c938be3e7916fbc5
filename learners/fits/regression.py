"""Least squares for a whole plant and its cost, on rows [x, u, x⁺, g], in bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.errors import NOT_EXCITED, FitError
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.large_costs import fit_weights
from lqrnet.learners.fits.lstdq import regression_table, regressor_count
from lqrnet.learners.fits.quadratic import feature_count, features, to_matrix
from lqrnet.support.arrays import Floats

#: The most states and inputs for which the cost is regressed on all their products.
MAX_REGRESSED = 64
_ROWS_AT_ONCE = 4096
_KEPT_FLOATS = 2**24


class FittedCost(NamedTuple):
    Q: Floats
    R: Floats
    coefficients: Floats  # of a regression on all products; otherwise empty
    unexplained: float = 0.0  # the share of the cost, where Q and R may be underdetermined


class CostRegression(NamedTuple):
    """A way to regress the cost g on squares, for n states and m inputs."""

    #: (n, m) ↦ the fewest samples for a fit.
    unknowns: Callable[[int, int], int]
    #: (what was kept so far, x, u, x⁺, g) ↦ what to keep now.
    keep: Callable[[Floats | None, Floats, Floats, Floats, Floats], Floats]
    #: (what was kept, n, m) ↦ the fit.
    solve: Callable[[Floats, int, int], FittedCost]


def _on_all_products(
    unknowns: Callable[[int, int], int],
    table: Callable[[Floats, Floats, Floats, Floats], Floats],
    weights: Callable[[Floats, int], tuple[Floats, Floats]],
) -> CostRegression:
    """Return the regression that keeps a table's triangular factor.

    Args:
        table: (x, u, x⁺, g) ↦ rows of the regressors, followed by their targets.
        weights: (coefficients, n) ↦ Q and R.
    """

    def keep(earlier: Floats | None, x: Floats, u: Floats, next_x: Floats, cost: Floats) -> Floats:
        # Errors in squares grow with the state, so unweighted, a few large ones would decide.
        rows = table(x, u, next_x, cost) / _squared_sizes(x, u)
        return triangular_factor(earlier, rows)[: unknowns(x.shape[1], u.shape[1])]

    def solve(triangle: Floats, n: int, m: int) -> FittedCost:
        coefficients = _coefficients(triangle, unknowns(n, m))
        return FittedCost(*weights(coefficients, n), coefficients)

    return CostRegression(unknowns, keep, solve)


def _newest_rows(earlier: Floats | None, x: Floats, u: Floats, _: Floats, cost: Floats) -> Floats:
    rows = np.column_stack([x, u, cost])
    rows = rows if earlier is None else np.vstack([earlier, rows])
    return rows[-(_KEPT_FLOATS // rows.shape[1]) :]


def _fit_on_rows(rows: Floats, n: int, _: int) -> FittedCost:
    Q, R, unexplained = fit_weights(rows[:, :-1], rows[:, -1], n)
    return FittedCost(Q, R, np.zeros(0), unexplained)


def _separate_weights(coefficients: Floats, n: int) -> tuple[Floats, Floats]:
    Q, R = np.split(coefficients[:, 0], [feature_count(n)])
    return to_matrix(Q), to_matrix(R)


def _joint_weights(coefficients: Floats, n: int) -> tuple[Floats, Floats]:
    both = to_matrix(coefficients[1:, 0])
    return both[:n, :n], both[n:, n:]


#: g = x'Q x + u'R u, and no more.
STAGE_COST = _on_all_products(
    lambda n, m: feature_count(n) + feature_count(m),
    lambda x, u, next_x, cost: np.column_stack([features(x), features(u), cost]),
    _separate_weights,
)
#: The same, for a plant with too many products.
LARGE_STAGE_COST = CostRegression(lambda n, m: 2 * (n + m), _newest_rows, _fit_on_rows)
#: All that LSTDQ needs.
Q_FUNCTION = _on_all_products(regressor_count, regression_table, _joint_weights)


class Summary(NamedTuple):
    """Samples as the triangular QR factors of two tables.

    Normal equations would be as small, but lose half the digits.
    """

    samples: int
    units: Floats  # of [x; u] in both tables, chosen so that all entries are of like size
    linear: Floats  # of [x, u, x⁺]
    quadratic: Floats  # of the cost regression's table, or whatever else that keeps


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
        linear = triangular_factor(linear, np.hstack([z, next_x]))
        quadratic = regression.keep(quadratic, z[:, :n], z[:, n:], next_x, chunk[:, -1])
    assert linear is not None and quadratic is not None
    return Summary(len(rows) + (earlier.samples if earlier else 0), units, linear, quadratic)


def fitted_plant(
    summary: Summary, regression: CostRegression, starts: Floats
) -> tuple[FittedPlant, FittedCost]:
    """Return the plant in the summary's units, and the fit of its cost.

    Args:
        starts: The mean square of each state at an episode's start.
    """
    n, size = len(starts), len(summary.units)
    model = _coefficients(summary.linear, size).T
    cost = regression.solve(summary.quadratic, n, size - n)
    residuals = (summary.linear[size:, size:] ** 2).sum(axis=0)
    plant = FittedPlant(
        model[:, :n],
        model[:, n:],
        cost.Q,
        cost.R,
        noise=residuals / max(summary.samples - size, 1),
        starts=starts / summary.units[:n] ** 2,
        evidence=summary.linear[:size, :size],
        units=summary.units,
    )
    return plant, cost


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


def triangular_factor(earlier: Floats | None, table: Floats) -> Floats:
    """Return the QR factor of the table, below the rows behind an earlier factor."""
    stacked = table if earlier is None else np.vstack([earlier, table])
    return np.asarray(np.linalg.qr(stacked, mode="r"))


def _coefficients(triangle: Floats, regressors: int) -> Floats:
    """Regress a table's later columns on the first ones, given its triangular factor."""
    from scipy.linalg import solve_triangular

    left, right = triangle[:regressors, :regressors], triangle[:regressors, regressors:]
    if not (np.abs(np.diag(left)) > 1e-12 * np.linalg.norm(left, axis=0)).all():
        raise FitError(NOT_EXCITED)
    return solve_triangular(left, right)
