"""The team's optimal gain from relayed samples: by Q-learning, or through a model."""

import numpy as np

from lqrnet.exact.riccati import spectral_radius
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.lstdq import Bellman, optimal_gains, regression_table, regressor_count
from lqrnet.learners.fits.quadratic import feature_count, features, to_matrix
from lqrnet.learners.protocol import Task, Update
from lqrnet.learners.relayed.whole_network import WholeNetworkLearner
from lqrnet.support.arrays import Floats

_LONGEST_EPISODE = 50
_MOST_GROWTH = 30.0


class RelayQ(WholeNetworkLearner):
    """The team's optimal gain from neighbour messages, by off-policy LSTDQ on relayed samples.

    Under noise, a slow plant's Q-function shows only once the probing has had time to act. Unless
    `episode_steps` is given, episodes therefore lengthen to suit the fitted plant.
    """

    name = "relay-q"
    advice = "Use team-model, which needs fewer samples and allows for the age of news"
    more_precision = "Use certainty-equivalence, or raise steps"

    def start(self, task: Task) -> list[Update]:
        updates = super().start(task)
        self._shortest = self.episode_steps
        self.episode_lengths = np.full(task.runs, self._shortest)
        self.episode_steps = self.given_episode_steps or max(_LONGEST_EPISODE, self._shortest)
        return updates

    def fit(self, run: int) -> tuple[Floats, ...]:
        parts, wanted = super().fit(run), _useful_episode(self.plants[run])
        self.episode_lengths[run] = np.clip(wanted, self._shortest, self.episode_steps)
        return parts

    def unknowns(self) -> int:
        return regressor_count(self.task.states.total, self.task.inputs.total)

    def table(self, x: Floats, u: Floats, next_x: Floats, cost: Floats) -> Floats:
        # Errors in y(x⁺) grow with the state, so unweighted, a few large ones would decide the fit.
        return regression_table(x, u, next_x, cost) / _squared_sizes(x, u)

    def cost_weights(self, coefficients: Floats) -> tuple[Floats, Floats]:
        n, both = self.task.states.total, to_matrix(coefficients[1:, 0])
        return both[:n, :n], both[n:, n:]

    def solve(self, plant: FittedPlant, coefficients: Floats) -> Floats:
        bellman = Bellman.from_coefficients(coefficients[None], refinements=2)
        return optimal_gains(bellman, plant.model[None])[0]


class CertaintyEquivalence(WholeNetworkLearner):
    """A baseline: least squares for A, B, Q and R on relayed samples, then the Riccati equation."""

    name = "certainty-equivalence"
    advice = "Use team-model, which allows for the age of news, or raise hops"

    def unknowns(self) -> int:
        n, m = self.task.states.total, self.task.inputs.total
        return feature_count(n) + feature_count(m)

    def table(self, x: Floats, u: Floats, next_x: Floats, cost: Floats) -> Floats:
        return np.column_stack([features(x), features(u), cost]) / _squared_sizes(x, u)

    def cost_weights(self, coefficients: Floats) -> tuple[Floats, Floats]:
        Q, R = np.split(coefficients[:, 0], [feature_count(self.task.states.total)])
        return to_matrix(Q), to_matrix(R)

    def solve(self, plant: FittedPlant, coefficients: Floats) -> Floats:
        return plant.optimal_gain()


def _useful_episode(plant: FittedPlant) -> float:
    """Return three time constants of the optimal loop, unless the open loop grows too much."""
    if plant.noise.max() < 1e-12:  # short episodes lose the fewest digits
        return 0
    gain = plant.optimal_gain()
    slowest = spectral_radius(plant.A - plant.B @ gain) if np.isfinite(gain).all() else 1
    growth = np.log(max(spectral_radius(plant.A), 1.001))
    return min(3 / max(1 - slowest, 1e-3), np.log(_MOST_GROWTH) / growth)


def _squared_sizes(x: Floats, u: Floats) -> Floats:
    """Return a column of |x|² + |u|², with a floor under the smallest."""
    sizes = (x**2).sum(axis=1, keepdims=True) + (u**2).sum(axis=1, keepdims=True)
    return sizes + np.quantile(sizes, 0.05)
