"""A plant and its cost as an agent has estimated them from behind sensors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqrnet.exact.systems import System
from lqrnet.exact.team_law import Design, team_law, with_steady_filter
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.hidden_cost import with_cost
from lqrnet.learners.fits.hidden_plant import HiddenPlant, Start
from lqrnet.learners.fits.likelihood import LEAST_VARIANCE
from lqrnet.learners.fits.stretches import Stretches
from lqrnet.learners.fits.subspace import identified
from lqrnet.support.arrays import Floats, Ints

_LEAST_NOISE = 1e-7
_PRICED_STEPS = 128


class SensedPlant(NamedTuple):
    """A hidden plant at the cost x'Q x + u'R u. Only its state is in units of its own.

    Attributes:
        hidden: Its first start is that of an episode.
        unseen: The share of the cost that comes from states which the inputs move, but which the
            plant lacks.
        added: How many of its states only stand in for such states.
    """

    hidden: HiddenPlant
    Q: Floats
    R: Floats
    unseen: float
    added: int

    @property
    def is_exact(self) -> bool:
        """Whether the plant has no noise but round-off."""
        return bool(np.linalg.eigvalsh(self.hidden.W)[-1] < 100 * LEAST_VARIANCE)

    def at_rest(self) -> "SensedPlant":
        """Return the plant whose episodes start at zero."""
        n = len(self.Q)
        return self._replace(hidden=self.hidden._replace(starts=(Start(np.zeros(n), 0 * self.Q),)))

    def covariances(self, episode: int) -> tuple[Floats, Floats]:
        """Return the W and V to design for, which are positive definite."""
        A, _, C, W, V, (start, *_) = self.hidden
        # A start comes once in an episode, which matters if there is little noise.
        W = W + start.mean_square / episode
        W = W + _LEAST_NOISE * np.trace(W) * np.eye(len(A))
        return W, V + _LEAST_NOISE * np.diag(np.diag(C @ W @ C.T))

    def design(self, ages: Ints, episode: int, price: float = 1) -> Design:
        """Return the best law if inputs were `price` times as dear, or raise a ValueError."""
        plant, surprises = with_steady_filter(*self.hidden[:3], *self.covariances(episode))
        with np.errstate(all="ignore"):
            law, _ = team_law(plant, surprises, self.Q, price * self.R, ages)
        if not np.isfinite(law.corrections).all():
            raise ValueError("the plant grows too much while news travels")
        return Design(plant, law)

    def probing_prices(self, controller: System) -> Floats:
        """Return what a unit variance on each input adds to the loop's cost, as a share of it."""
        rest = self.at_rest()
        unprobed, added = rest.costs(controller, [_PRICED_STEPS])[0], []
        for push, price in zip(self.hidden.B.T, self.R.diagonal(), strict=True):
            only_probing = rest.hidden._replace(W=np.outer(push, push), V=0 * self.hidden.V)
            moved = rest._replace(hidden=only_probing).costs(controller, [_PRICED_STEPS])[0]
            added.append(moved + _PRICED_STEPS * price)
        return np.array(added) / unprobed

    def costs(self, controller: System, horizons: Sequence[int]) -> Floats:
        """Return the expected costs of episodes, each rounded up to a power of two steps."""
        (A, B, C, W, V, (start, *_)), (F, G, H, D) = self.hidden, controller
        n, p, size = len(A), len(C), len(A) + len(C) + len(F)
        # Each of these maps [x; v; z] to a quantity of step t.
        x, v, z = np.split(np.eye(size), [n, n + p])
        y = C @ x + v
        u = H @ z + D @ y
        loop = np.vstack([A @ x + B @ u, 0 * v, F @ z + G @ y])
        noise = x.T @ W @ x + v.T @ V @ v
        first = x.T @ start.mean_square @ x + v.T @ V @ v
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
    shown = identified(groups)
    plant, Q, R, unseen, _ = with_cost(shown, groups)
    own_units = plant._replace(
        B=plant.B / inputs, C=plant.C * outputs[:, None], V=plant.V * np.outer(outputs, outputs)
    )
    return SensedPlant(own_units, Q, R / np.outer(inputs, inputs), unseen, len(Q) - len(shown.A))


def as_sensed(plant: FittedPlant) -> SensedPlant:
    """Return the plant as one whose sensors show its scaled states in their own units."""
    n = len(plant.A)
    states, inputs = np.split(plant.units, [n])
    noises, start = (
        (np.diag(plant.noise), np.zeros((n, n))),
        Start(np.zeros(n), np.diag(plant.starts)),
    )
    hidden = HiddenPlant(plant.A, plant.B / inputs, np.diag(states), *noises, (start,))
    Q, R = map(_without_negative_part, (plant.Q, plant.R))
    return SensedPlant(hidden, Q, R / np.outer(inputs, inputs), 0.0, 0)


def _without_negative_part(weight: Floats) -> Floats:
    """Round-off can leave a fitted weight indefinite, which a search would exploit."""
    values, vectors = np.linalg.eigh(weight)
    return weight if values[0] >= 0 else vectors * np.abs(values) @ vectors.T


def _sizes(rows: Floats) -> Floats:
    sizes = np.sqrt(np.mean(rows**2, axis=0))
    return np.where(sizes > 0, sizes, 1)
