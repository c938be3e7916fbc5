"""A plant as an agent has estimated it, and how far that estimate can be trusted."""

from typing import NamedTuple

import numpy as np

from lqrnet.exact.riccati import cost_to_go, solve_riccati, spectral_radius
from lqrnet.support.arrays import Floats

_PLAUSIBLE_PLANTS = 8
_EPISODE_STEPS = 100


class FittedPlant(NamedTuple):
    """x⁺ = A x + B u + w at the cost x'Q x + u'R u, with [x; u] measured in `units`."""

    A: Floats
    B: Floats
    Q: Floats
    R: Floats
    noise: Floats  # variances
    starts: Floats  # mean squares
    evidence: Floats  # T with T'T = Σ [x; u] [x; u]' over the samples
    units: Floats

    @property
    def model(self) -> Floats:
        return np.hstack([self.A, self.B])

    @property
    def disturbance(self) -> Floats:
        """The variance that enters each state per step, counting starts. It is never zero."""
        variances = self.noise + self.starts / _EPISODE_STEPS
        return variances + 1e-6 * (variances.max() if variances.max() > 1e-20 else 1)

    def in_own_units(self, gain: Floats) -> tuple[Floats, Floats]:
        """Return a gain and the model [A B] in the units that the samples had."""
        states, inputs = np.split(self.units, [len(self.A)])
        return gain * inputs[:, None] / states, self.model * states[:, None] / self.units

    def optimal_gain(self) -> Floats:
        """Return the Riccati gain, or NaN if there is none."""
        try:
            return solve_riccati(self.A, self.B, self.Q, self.R)[0]
        except ValueError:
            return np.full(self.B.T.shape, np.nan)

    def cost(self, gain: Floats) -> float:
        """Return the long-run cost per step of u = -K x."""
        loop = self.A - self.B @ gain
        if not np.isfinite(loop).all() or spectral_radius(loop) >= 1:
            return np.inf
        return float(np.diag(cost_to_go(loop, self.Q + gain.T @ self.R @ gain)) @ self.disturbance)

    def likely_excess(self, gain: Floats) -> float:
        """Return the gain's cost over the optimum, as the upper quartile over plausible plants.

        These are drawn from the least-squares posterior of [A B].
        """
        rng, n, ratios = np.random.default_rng(0), len(self.A), []
        for draws in rng.normal(size=(_PLAUSIBLE_PLANTS, *self.model.T.shape)):
            model = self.model + (np.linalg.solve(self.evidence, draws) * np.sqrt(self.noise)).T
            plant = self._replace(A=model[:, :n], B=model[:, n:])
            cost, least = plant.cost(gain), plant.cost(plant.optimal_gain())
            ratios.append(cost / least if 0 < least < np.inf else np.inf if cost == np.inf else 1)
        return sorted(ratios)[3 * _PLAUSIBLE_PLANTS // 4 - 1]
