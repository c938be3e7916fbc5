"""The team's optimal gain by Q-learning on relayed samples."""

import numpy as np

from lqrnet.exact.riccati import spectral_radius
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.lstdq import Bellman, optimal_gains
from lqrnet.learners.fits.regression import MAX_REGRESSED, Q_FUNCTION
from lqrnet.learners.relayed.predictive import Parts
from lqrnet.learners.relayed.whole_network import PlantFitter, WholeNetworkLearner
from lqrnet.support.arrays import Floats

_MOST_GROWTH = 30.0


class QFitter(PlantFitter):
    regression = large_regression = Q_FUNCTION
    longest_episode = 50
    more_precision = "Use certainty-equivalence, or raise steps"
    why_no_design = (
        "Its one-step model can be stabilised, so noise spoilt the Q-function: "
        "use certainty-equivalence, or raise steps"
    )

    def design(self, plant: FittedPlant, coefficients: Floats) -> Parts:
        bellman = Bellman.from_coefficients(coefficients[None], refinements=2)
        return plant.in_own_units(optimal_gains(bellman, plant.model[None])[0])

    def useful_episode(self, run: int) -> float:
        """Return three time constants of the optimal loop, unless the open loop grows too much."""
        plant = self.plants[run][0]
        if plant.is_exact:  # short episodes lose the fewest digits
            return 0
        gain = plant.optimal_gain()
        slowest = spectral_radius(plant.A - plant.B @ gain) if np.isfinite(gain).all() else 1
        growth = np.log(max(spectral_radius(plant.A), 1.001))
        return min(3 / max(1 - slowest, 1e-3), np.log(_MOST_GROWTH) / growth)


class RelayQ(WholeNetworkLearner):
    """The team's optimal gain from neighbour messages, by off-policy LSTDQ on relayed samples.

    Under noise, a slow plant's Q-function shows only once the probing has had time to act. Unless
    `episode_steps` is given, episodes therefore lengthen to suit the fitted plant.
    """

    name = "relay-q"
    fitter_class = QFitter
    advice = "Use team-model, which needs fewer samples and allows for the age of news"
    max_size = MAX_REGRESSED
