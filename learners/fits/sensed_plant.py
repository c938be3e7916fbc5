"""A plant and its cost as an agent has estimated them from behind sensors."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lqrnet.exact.team_law import Design, team_law, with_steady_filter
from lqrnet.learners.fits.errors import NOT_EXCITED, FitError, require_samples
from lqrnet.learners.fits.hidden_plant import HiddenPlant, Start, filtered
from lqrnet.learners.fits.likelihood import positive
from lqrnet.learners.fits.moments import regress
from lqrnet.learners.fits.quadratic import feature_count, features, to_matrix
from lqrnet.learners.fits.stretches import Stretches
from lqrnet.learners.fits.subspace import identified
from lqrnet.support.arrays import Floats, Ints

#: Shares of the largest weight. Errors of the fit would otherwise make some direction free.
_LEAST_WEIGHT = 1e-8
_LEAST_NOISE = 1e-7
#: The check for states that no sensor shows averages past inputs, keeping these shares a step.
_MEMORIES = np.array([0.0, 0.7, 0.95])
_CHANCE = 10  # times what so many regressors would explain of independent errors


class SensedPlant(NamedTuple):
    """A hidden plant at the cost x'Q x + u'R u. Only its state is in units of its own.

    Attributes:
        hidden: Its first start is that of an episode.
        unseen: The share of the cost that comes from states which the inputs move, but which no
            sensor shows.
    """

    hidden: HiddenPlant
    Q: Floats
    R: Floats
    unseen: float

    def design(self, ages: Ints, episode: int, price: float = 1) -> Design:
        """Return the best law if inputs were `price` times as dear, or raise a ValueError."""
        A, B, C, W, V, (start, *_) = self.hidden
        # The filter expects a start once in an episode, which matters if there is little noise.
        W = W + (start.covariance + np.outer(start.mean, start.mean)) / episode
        W = W + _LEAST_NOISE * np.trace(W) * np.eye(len(A))
        V = V + _LEAST_NOISE * np.diag(np.diag(C @ W @ C.T))
        plant, surprises = with_steady_filter(A, B, C, W, V)
        with np.errstate(all="ignore"):
            law, _ = team_law(plant, surprises, self.Q, price * self.R, ages)
        if not np.isfinite(law.corrections).all():
            raise ValueError("the plant grows too much while news travels")
        return Design(plant, law)

    def costs(self, controller: Sequence[Floats], horizons: Sequence[int]) -> Floats:
        """Return the expected costs of episodes, each rounded up to a power of two steps.

        Args:
            controller: (A, B, C, D) of a system from the readings to the inputs.
        """
        (A, B, C, W, V, (start, *_)), (F, G, H, D) = self.hidden, controller
        n, p, size = len(A), len(C), len(A) + len(C) + len(F)
        # Each of these maps [x; v; z] to a quantity of step t.
        x, v, z = np.split(np.eye(size), [n, n + p])
        y = C @ x + v
        u = H @ z + D @ y
        loop = np.vstack([A @ x + B @ u, 0 * v, F @ z + G @ y])
        noise = x.T @ W @ x + v.T @ V @ v
        first = x.T @ (start.covariance + np.outer(start.mean, start.mean)) @ x + v.T @ V @ v
        to_go, by_noise, totals = x.T @ self.Q @ x + u.T @ self.R @ u, 0 * noise, []
        doublings = [(steps - 1).bit_length() for steps in horizons]
        with np.errstate(all="ignore"):
            for done in range(max(doublings) + 1):
                totals.append(np.vdot(to_go, first) + np.vdot(by_noise, noise))
                by_noise = by_noise + 2**done * to_go + loop.T @ by_noise @ loop
                to_go, loop = to_go + loop.T @ to_go @ loop, loop @ loop
        costs = np.array(totals)[doublings]
        return np.where(costs >= 0, costs, np.inf)


def sensed_plant(groups: Sequence[Stretches]) -> SensedPlant:
    """Fit a plant and its cost, or raise a FitError. The first group has the episodes' starts."""
    outputs = _sizes(np.vstack([data.readings for data in groups]))
    inputs = _sizes(np.vstack([data.inputs for data in groups]))
    groups = [data.in_units(outputs, inputs) for data in groups]
    plant = identified(groups)
    Q, R, unseen = _fitted_cost(plant, groups)
    own_units = plant._replace(
        B=plant.B / inputs, C=plant.C * outputs[:, None], V=plant.V * np.outer(outputs, outputs)
    )
    return SensedPlant(own_units, Q, R / np.outer(inputs, inputs), unseen)


def _sizes(rows: Floats) -> Floats:
    sizes = np.sqrt(np.mean(rows**2, axis=0))
    return np.where(sizes > 0, sizes, 1)


def _fitted_cost(plant: HiddenPlant, groups: Sequence[Stretches]) -> tuple[Floats, Floats, float]:
    """Return Q, R and the unseen share, from the regression that `_cost_tables` describes."""
    (n, m), samples = plant.B.shape, sum(data.counts[1:].sum() for data in groups)
    known = feature_count(n) + feature_count(m) + 1
    require_samples(samples, 2 * (known + len(_MEMORIES) * m))
    tables = (_cost_tables(plant, *pair) for pair in zip(plant.starts, groups, strict=True))
    sums = np.sum([sum(table.T @ table for table in some) for some in tables], axis=0)
    if not np.isfinite(sums).all():
        raise FitError(NOT_EXCITED)

    def regressed(regressors: int) -> tuple[Floats, float]:
        weights = regress(sums[None], regressors)[0, -1]
        return weights, float(sums[-1, -1] - weights @ sums[:regressors, -1])

    (weights, left), (_, left_at_last) = regressed(known), regressed(len(sums) - 1)
    by_chance = _CHANCE * (len(sums) - known) / samples * left_at_last
    unseen = math.sqrt(max(left - left_at_last - by_chance, 0) / (sums[-1, -1] or 1))
    Q, R = map(to_matrix, np.split(weights[:-1], [feature_count(n)]))
    least = _LEAST_WEIGHT * max(np.trace(Q) + np.trace(R), 1e-100)
    return positive(Q, least), positive(R, least), unseen


def _cost_tables(plant: HiddenPlant, start: Start, data: Stretches) -> Iterator[Floats]:
    """Yield rows for E[g] = x̂'Q x̂ + tr(Q P) + u'R u + constant, where x̂ errs with covariance P.

    Then come the squares of averages of past inputs, and last g. Those squares explain nothing more
    unless the inputs move a state that costs something and is missing from the plant.
    """
    forward, (a, b) = filtered(plant, start, data), np.tril_indices(len(plant.A))
    averages = np.zeros((data.counts[0], len(_MEMORIES), plant.B.shape[1]))
    for step, rows, count in zip(forward.steps, data.steps, data.counts[1:], strict=False):
        x, u, g = (part[rows][:count] for part in (forward.estimates, data.inputs, data.costs))
        squares = [features(x) + step.posterior[a, b], features(u), np.ones(count)]
        table = np.column_stack([*squares, averages[:count].reshape(count, -1) ** 2, g])
        # The error of g grows with x, so unweighted, a few large states would decide.
        yield table / np.sqrt(1 + np.mean(x**2, axis=1, keepdims=True))
        averages = _MEMORIES[:, None] * averages[:count] + u[:, None]
