"""Off-policy LSTDQ and policy iteration, for a stack of independent problems.

LSTDQ solves Σ y (y · θ - γ V(x⁺) - g) = 0 for Q(x, u) = θ · y([x; u]), where V is the policy's
value. The equation is linear in g and V, so one regression of g and of y(x⁺) on y serves every
policy and discount, and evaluating a policy then costs only a small linear system.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.moments import solve_each
from lqrnet.learners.fits.quadratic import feature_count, features, to_matrix, to_parameters
from lqrnet.learners.fits.stacked_riccati import riccati_gains
from lqrnet.support.arrays import Bools, Floats

_MAX_DISCOUNT_STEPS = 200
_MAX_IMPROVEMENTS = 60


def regression_table(x: Floats, u: Floats, next_x: Floats, cost: Floats) -> Floats:
    """Return rows [1, y([x; u]), g, y(x⁺)]. The constant takes up the noise's variance."""
    parts = (features(np.concatenate([x, u], axis=-1)), cost[..., None], features(next_x))
    return np.concatenate([np.ones_like(cost)[..., None], *parts], axis=-1)


def regressor_count(n: int, m: int) -> int:
    """Return how many leading columns of the table are regressors. The rest are targets."""
    return 1 + feature_count(n + m)


class Bellman(NamedTuple):
    """The fitted backup: a value with parameters p has H = cost + Σ_j p_j successor_j."""

    cost: Floats  # (problems, n + m, n + m)
    successor: Floats  # (problems, value features, n + m, n + m)
    refinements: int  # of each policy's value

    @classmethod
    def from_coefficients(cls, coefficients: Floats, refinements: int = 0) -> "Bellman":
        """Read the (problems, regressors, targets) solution of the regression."""
        forms = to_matrix(coefficients[:, 1:].swapaxes(1, 2))
        return cls(forms[:, 0], forms[:, 1:], refinements)

    def in_units(self, sizes: Floats) -> "Bellman":
        """Return the backup for [x; u] / sizes."""
        squares = sizes[:, :, None] * sizes[:, None]
        next_squares = features(sizes)[:, : self.successor.shape[1], None, None]
        return self._replace(
            cost=self.cost * squares, successor=self.successor * (squares[:, None] / next_squares)
        )

    def subset(self, problems: Bools) -> "Bellman":
        if problems.all():
            return self
        return self._replace(cost=self.cost[problems], successor=self.successor[problems])

    def _backed_up(self, values: Floats) -> Floats:
        return self.cost + np.einsum("pj,pjab->pab", values, self.successor)

    def improve(self, gains: Floats, discounts: Floats) -> Floats:
        """Evaluate each gain under its discount, and return K = H_uu⁻¹ H_ux."""
        n = gains.shape[-1]
        lift = _lift(gains)
        backup = to_parameters(lift.mT[:, None] @ self.successor @ lift[:, None]).mT
        system = np.eye(backup.shape[-1]) - discounts[:, None, None] * backup
        values = solve_each(system, to_parameters(lift.mT @ self.cost @ lift)[..., None])[..., 0]
        # On a plant that is hard to control, that solve loses most digits. Residuals in extended
        # precision win them back.
        for _ in range(self.refinements):
            H = self._backed_up(discounts[:, None] * values.astype(np.longdouble))
            residual = (to_parameters(lift.mT @ H @ lift) - values).astype(np.float64)
            values = values + solve_each(system, residual[..., None])[..., 0]
        H = self._backed_up(discounts[:, None] * values)
        return solve_each(H[:, n:, n:], H[:, n:, :n])


def _lift(gains: Floats) -> Floats:
    """Return the maps from x to [x; -K x]."""
    count, _, n = gains.shape
    return np.concatenate([np.broadcast_to(np.eye(n), (count, n, n)), -gains], axis=1)


def _radii(models: Floats, gains: Floats) -> Floats:
    """Return the spectral radii of A - B K, and inf for a gain that is not finite."""
    loops = models @ _lift(gains)
    finite, radii = np.isfinite(loops).all(axis=(1, 2)), np.full(len(loops), np.inf)
    radii[finite] = np.abs(np.linalg.eigvals(loops[finite])).max(axis=1)
    return radii


def optimal_gains(bellman: Bellman, models: Floats) -> Floats:
    """Run policy iteration from K = 0. A gain that does not settle, or not stabilise, is NaN.

    The one-step `models` [A B] tell how stable a gain is. Where noise derails the way up from
    K = 0, they also give a stabilising gain to start again from.
    """
    n = models.shape[1]
    with np.errstate(all="ignore"):
        gains = _iterate(bellman, models, _stabilise(bellman, models))
        failed = np.isnan(gains.sum(axis=(1, 2)))
        if failed.any():
            A, B = models[failed, :, :n], models[failed, :, n:]
            unit = np.tile(np.eye(models.shape[2]), (len(A), 1, 1))
            start = riccati_gains(A, B, unit[:, :n, :n], unit[:, n:, n:])
            gains[failed] = _iterate(bellman.subset(failed), models[failed], start)
    return gains


def _iterate(bellman: Bellman, models: Floats, gains: Floats) -> Floats:
    """Improve the finite gains without a discount, until they settle."""
    working, change = np.isfinite(gains.sum(axis=(1, 2))), np.full(len(gains), np.inf)
    for _ in range(_MAX_IMPROVEMENTS):
        if not working.any():
            break
        old = gains[working]
        gains[working] = new = bellman.subset(working).improve(old, np.ones(len(old)))
        moved = np.abs(new - old).max(axis=(1, 2)) / np.abs(new).max(axis=(1, 2))
        # Convergence is quadratic, until round-off keeps the steps from shrinking.
        going = (moved > 1e-9) & ((moved > 1e-4) | (moved < change[working]))
        change[working] = moved
        working[working] = going
    gains[working | (_radii(models, gains) >= 1)] = np.nan
    return gains


def _stabilise(bellman: Bellman, models: Floats) -> Floats:
    """Improve each gain under a discount that rises from 0. It is NaN unless that reaches 1.

    A gain of spectral radius ρ has a finite value for discounts below 1 / ρ², and each step goes
    halfway there. This stage uses a unit cost, so the scale of the real one cannot slow it down.
    """
    count, n, size = models.shape
    unit = bellman._replace(cost=np.broadcast_to(np.eye(size), bellman.cost.shape))
    gains, discounts = np.zeros((count, size - n, n)), np.zeros(count)
    working = np.ones(count, bool)
    for _ in range(_MAX_DISCOUNT_STEPS):
        bound = _radii(models[working], gains[working]) ** -2
        discounts[working] = np.minimum((np.minimum(discounts[working], bound) + bound) / 2, 1)
        working &= (discounts > 0) & (discounts < 1)
        if not working.any():
            break
        gains[working] = unit.subset(working).improve(gains[working], discounts[working])
    gains[discounts != 1] = np.nan
    return gains
