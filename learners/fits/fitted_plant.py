"""A plant as an agent has estimated it, and how far that estimate can be trusted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqrnet.exact.riccati import cost_to_go, solve_riccati, spectral_radius
from lqrnet.support.arrays import Bools, Floats

_PLAUSIBLE_PLANTS = 8
_EPISODE_STEPS = 100


class FittedPlant(NamedTuple):
    """x⁺ = A x + B u + w at the cost x'Q x + u'R u, with [x; u] measured in `units`.

    The arrays may share a leading axis over plants, except where gains and costs are asked for.
    """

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
        return np.concatenate([self.A, self.B], axis=-1)

    @property
    def is_exact(self) -> Bools:
        """Whether the samples had no noise but round-off."""
        return np.asarray(self.noise.max(axis=-1) < 1e-12)

    @property
    def disturbance(self) -> Floats:
        """The variance that enters each state per step, counting starts. It is never zero."""
        variances = self.noise + self.starts / _EPISODE_STEPS
        return variances + 1e-6 * (variances.max() if variances.max() > 1e-20 else 1)

    def in_own_units(self, gain: Floats) -> tuple[Floats, Floats]:
        """Return a gain and the model [A B] in the units that the samples had."""
        states, inputs = np.split(self.units, [len(self.A)])
        return gain * inputs[:, None] / states, self.model * states[:, None] / self.units

    def scaled(self, law: Floats) -> Floats:
        """Return a gain, or a law on [x, u, x, u, …], in `units`."""
        n, size = self.model.shape[-2:]
        return (
            law * self.units[..., None, np.arange(law.shape[-1]) % size] / self.units[..., n:, None]
        )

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

    def draw(self, count: int, widening: float = 1.0) -> Iterator["FittedPlant"]:
        """Yield plants from the least-squares posterior of [A B], with its spread so widened."""
        n, size = self.model.shape[-2:]
        spread, deviations = np.linalg.inv(self.evidence), np.sqrt(self.noise)[..., None]
        for draws in np.random.default_rng(0).normal(size=(count, size, n)):
            model = self.model + widening * (spread @ draws).mT * deviations
            yield self._replace(A=model[..., :n], B=model[..., n:])

    def doubted(self) -> "FittedPlant":
        """Shrink each entry of B, to zero if it is within two standard errors of that.

        A gain exploits the errors of the B that it was designed on, so that B flatters it.
        """
        spread = (np.linalg.inv(self.evidence) ** 2).sum(axis=-1)[..., None, self.A.shape[-1] :]
        doubt = 4 * self.noise[..., None] * spread
        return self._replace(B=self.B * (1 - doubt / np.maximum(self.B**2, doubt + 1e-300)))

    def likely_excess(self, gain: Floats) -> float:
        """Return the gain's cost over the optimum, as the upper quartile over plausible plants."""
        ratios = []
        for plant in self.draw(_PLAUSIBLE_PLANTS):
            cost, least = plant.cost(gain), plant.cost(plant.optimal_gain())
            ratios.append(cost / least if 0 < least < np.inf else np.inf if cost == np.inf else 1)
        return sorted(ratios)[3 * _PLAUSIBLE_PLANTS // 4 - 1]
