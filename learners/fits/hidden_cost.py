"""The cost of a hidden plant, regressed on what its Kalman filter makes of the readings:

    E[g] = x̂'Q x̂ + tr(Q P) + u'R u + c(t),   where x̂ errs with the covariance P

A state that no sensor shows can still cost something. Its start and its noise only add to c(t),
but the inputs' effect on it matters. Fading sums of past inputs stand in for such states.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.errors import NOT_EXCITED, FitError, require_samples
from lqrnet.learners.fits.hidden_plant import Filtered, HiddenPlant, Start, filtered
from lqrnet.learners.fits.likelihood import LEAST_VARIANCE, positive
from lqrnet.learners.fits.moments import regress
from lqrnet.learners.fits.quadratic import feature_count, features, to_matrix
from lqrnet.learners.fits.stretches import Stretches
from lqrnet.learners.fits.subspace import MAX_ORDER
from lqrnet.support.arrays import Floats

#: Shares of the states' cost: one that is worth more states, and one that chance seldom explains.
_NOTABLE_UNSEEN, _BY_CHANCE = 0.01, 0.1
#: The shares that fading sums keep in a step, where they only look for such states.
_TESTED = np.array([0, 0.5, 0.9, 0.99])
#: Sums that are added for each input, and in all unless that leaves an input fewer.
_FEWEST_SUMS, _MOST_SUMS, _ADDED_STATES = 4, 6, 16
#: c(t) is a mix of the powers of these.
_DECAYS = np.array([1, 0.4, 0.8, 0.95])
_SURE = 4  # standard errors
#: A share of the largest weight. Errors of the fit would otherwise make some direction free.
_LEAST_WEIGHT = 1e-8
_ROUND_OFF, _COST_PRECISION = 1e-8, 1e-6
_TOLERATED_SCATTER = 1.5


class PricedPlant(NamedTuple):
    plant: HiddenPlant
    Q: Floats
    R: Floats
    unseen: float  # the share of the states' cost that comes from those which the plant lacks
    scatter: float  # the squared errors of g, over the most that the filter's errors cause


def with_cost(plant: HiddenPlant, groups: Sequence[Stretches]) -> PricedPlant:
    """Fit Q and R, after adding states to the plant if its own do not explain the cost."""
    priced, (n, m) = _priced(plant, groups), plant.B.shape
    sums = int(np.clip(_ADDED_STATES // m, _FEWEST_SUMS, _MOST_SUMS))
    order = n + sums * m
    # A state that the inputs move much as they move a seen one passes the tests. Its noise shows.
    is_too_noisy = priced.scatter > _TOLERATED_SCATTER
    if priced.unseen <= _NOTABLE_UNSEEN and not is_too_noisy:
        return priced
    if order > MAX_ORDER or _samples(groups) < 2 * _regressors(order, m):
        return priced._replace(unseen=1.0) if is_too_noisy else priced
    return _priced(_whitened(_with_fading_sums(plant, sums), groups), groups)


def _samples(groups: Sequence[Stretches]) -> int:
    return sum(len(data.leading) for data in groups)


def _regressors(n: int, m: int) -> int:
    return feature_count(n) + feature_count(m) + len(_DECAYS) + len(_TESTED) * m


class _Group(NamedTuple):
    """Filtered stretches, and what each of their rows is divided by in the regression."""

    data: Stretches
    forward: Filtered
    sizes: Floats

    def variances(self, Q: Floats) -> Floats:
        """Return a bound on each row's var(g) = 4 x̂'Q P Q x̂ + 2 tr(Q P Q P).

        It takes the P from before the reading, since samples hardly tell how good a good sensor is.
        """
        variances = np.empty(len(self.sizes))
        for step, rows in zip(self.forward.steps, self.data.steps, strict=True):
            x, spread = self.forward.estimates[rows], Q @ step.prior @ Q
            variances[rows] = 4 * np.vecdot(x @ spread, x) + 2 * np.vdot(spread, step.prior)
        return np.maximum(variances, 0)

    def weighted(self, variances: Floats) -> "_Group":
        round_off = (_COST_PRECISION * self.data.costs) ** 2 + 1e-100
        return self._replace(sizes=np.sqrt(variances + np.quantile(variances, 0.05) + round_off))

    def tables(self) -> Iterator[Floats]:
        """Yield each step's rows: the regressors for Q, R and c(t), the tests, and g."""
        data, estimates = self.data, self.forward.estimates
        fading = np.zeros((data.counts[0], len(_TESTED), data.inputs.shape[1]))
        lower = np.tril_indices(estimates.shape[1])
        steps = zip(self.forward.steps, data.steps, data.counts[1:], strict=False)
        for t, (step, rows, count) in enumerate(steps):
            x, u, g = (part[rows][:count] for part in (estimates, data.inputs, data.costs))
            of_states, decays = features(x) + step.posterior[lower], np.tile(_DECAYS**t, (count, 1))
            tests = fading[:count].reshape(count, -1) ** 2
            table = np.column_stack([of_states, features(u), decays, tests, g])
            yield table / self.sizes[rows][:count, None]
            fading = _TESTED[:, None] * fading[:count] + u[:, None]


def _priced(plant: HiddenPlant, stretches: Sequence[Stretches]) -> PricedPlant:
    n, m = plant.B.shape
    require_samples(_samples(stretches), 2 * _regressors(n, m))
    of_inputs = slice(feature_count(n), feature_count(n) + feature_count(m))
    known = of_inputs.stop + len(_DECAYS)
    groups = [
        _Group(data, filtered(plant, start, data), np.ones(len(data.costs)))
        for start, data in zip(plant.starts, stretches, strict=True)
    ]
    # The error of g grows with the state's cost, so a first Q gives the weights for a second.
    variances = [np.mean(group.forward.estimates**2, axis=1) for group in groups]
    for _ in range(2):
        groups = [group.weighted(own) for group, own in zip(groups, variances, strict=True)]
        sums = np.zeros((_regressors(n, m) + 1,) * 2)
        for table in (table for group in groups for table in group.tables()):
            sums += table.T @ table
        if not np.isfinite(sums).all():
            raise FitError(NOT_EXCITED)
        coefficients = regress(sums[None], known)[0]  # of the tests, and last of g
        Q = to_matrix(coefficients[-1, : of_inputs.start])
        variances = [group.variances(Q) for group in groups]
    R = to_matrix(coefficients[-1, of_inputs])

    state_cost = np.zeros(len(sums))  # g - u'R u, as a mix of the columns
    state_cost[of_inputs], state_cost[-1] = -coefficients[-1, of_inputs], 1
    round_off = _ROUND_OFF * sums[-1, -1] + 1e-300
    whole = state_cost @ sums @ state_cost + round_off
    proven, found = (math.sqrt(part / whole) for part in _explained(groups, coefficients))
    unseen = max(proven, found - _BY_CHANCE)  # few stretches prove nothing, however plain it is

    errors = sums[-1, -1] - coefficients[-1] @ sums[:known, -1]
    pairs = zip(groups, variances, strict=True)
    expected = sum((own / group.sizes**2)[group.data.leading].sum() for group, own in pairs)
    least = _LEAST_WEIGHT * max(np.trace(Q) + np.trace(R), 1e-100)
    scatter = float(errors / (expected + round_off))
    return PricedPlant(plant, positive(Q, least), positive(R, least), unseen, scatter)


def _explained(groups: Sequence[_Group], coefficients: Floats) -> tuple[float, float]:
    """Return the squared errors of g that the tests explain beyond chance, and in all.

    Errors are alike within a stretch, so chance is measured by how the stretches differ.
    """
    to_errors = np.hstack([-coefficients, np.eye(len(coefficients))])
    agreements, squares = [], np.full(len(coefficients) - 1, 1e-300)
    for group in groups:
        agreements.append(np.zeros((group.data.counts[0], len(squares))))
        for table in group.tables():
            tests, errors = np.hsplit(table @ to_errors.T, [-1])
            agreements[-1][: len(table)] += tests * errors
            squares += (tests**2).sum(axis=0)
    each = np.vstack(agreements)
    found = each.sum(axis=0) ** 2
    proven = np.maximum(found - _SURE**2 * len(each) * each.var(axis=0), 0)
    by_input = (np.array([proven, found]) / squares).reshape(2, len(_TESTED), -1).max(axis=1)
    return float(by_input[0].sum()), float(by_input[1].sum())


def _with_fading_sums(plant: HiddenPlant, sums: int) -> HiddenPlant:
    # Spaced so, the sums can mimic any fading state about equally well.
    kept = np.tanh(np.linspace(0.1, 1.5 + 0.15 * sums, sums))
    A, B, C, W, V, starts = plant
    m = B.shape[1]
    added = (0, sums * m)
    fading = np.diag(np.pad(np.repeat(kept, m), (len(A), 0)))
    # The added states start at zero. Those of a stretch that begins later are not known.
    unknown = np.kron(1 / (1 - np.outer(kept, kept)), np.eye(m))
    spreads = [0 * unknown] + [unknown] * (len(starts) - 1)
    return HiddenPlant(
        np.pad(A, added) + fading,
        np.vstack([B, np.tile(np.eye(m), (sums, 1))]),
        np.pad(C, [(0, 0), added]),
        np.pad(W, added),
        V,
        tuple(
            Start(np.pad(mean, added), np.pad(covariance, added) + np.pad(spread, (len(A), 0)))
            for (mean, covariance), spread in zip(starts, spreads, strict=True)
        ),
    )


def _whitened(plant: HiddenPlant, groups: Sequence[Stretches]) -> HiddenPlant:
    """Change to states that are uncorrelated in the samples, so that Q's errors are alike."""
    A, B, C, W, V, starts = plant
    x = np.vstack([filtered(plant, *pair).estimates for pair in zip(starts, groups, strict=True)])
    root = np.linalg.cholesky(positive(x.T @ x / len(x), 1e4 * LEAST_VARIANCE))
    T = np.linalg.inv(root)
    starts = tuple(Start(T @ mean, T @ covariance @ T.T) for mean, covariance in starts)
    return HiddenPlant(T @ A @ root, T @ B, C @ root, T @ W @ T.T, V, starts)
