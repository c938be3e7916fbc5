"""Model-based learning where each agent collects the whole network's samples."""

from functools import partial

import numpy as np

from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.errors import require_samples
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.regression import STAGE_COST, Summary, fitted_plant, summarise
from lqrnet.learners.protocol import Task, require_at_most
from lqrnet.learners.relayed.archive import Archive
from lqrnet.learners.relayed.fitter import Fitter, Parts
from lqrnet.learners.relayed.learner import RelayLearner
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Floats

MAX_STATES_AND_INPUTS = 64
_TOLERATED_EXCESS = 1.05


class PlantFitter(Fitter):
    """Each agent fits the whole plant to the samples that reached it, and designs a gain for it."""

    regression = STAGE_COST
    more_precision = "Raise steps or episode_steps"
    #: The likely cause of having no gain, although the fitted plant has an optimal one.
    why_no_design = "Raise steps"

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self.unknowns = self.regression.unknowns(self.n, self.m)
        self._archive: Archive[Summary] = Archive(
            shape=(task.runs, task.agents, 2 * self.n + self.m + 1),
            lateness=Timing.of(task.links, view.rounds, None).depth,
            summarise=partial(summarise, n=self.n, regression=self.regression),
        )
        #: Agent 0's last fit in each run, from which the messages are drawn.
        self.plants: dict[int, FittedPlant] = {}

    def add(self, samples: Samples) -> None:
        super().add(samples)
        self._archive.store(samples)

    def fit(self, run: int) -> Parts:
        summaries, starts = self._archive.summaries(run), self.moments.start_variances(run)
        designs: dict[int, Parts] = {}
        for agent, summary in enumerate(summaries):
            require_samples(summary.samples if summary else 0, self.unknowns)
            if summary and id(summary) not in designs:
                plant, coefficients = fitted_plant(summary, self.regression, starts[agent])
                designs[id(summary)] = self.design(plant, coefficients)
                if agent == 0:
                    self.plants[run] = plant
        return tuple(map(np.array, zip(*(designs[id(each)] for each in summaries), strict=True)))

    def design(self, plant: FittedPlant, coefficients: Floats) -> Parts:
        """Return one agent's share of the policy, in the plant's own units."""
        return plant.in_own_units(plant.optimal_gain())

    def why_no_gain(self, run: int) -> str:
        if np.isnan(self.plants[run].optimal_gain()).any():
            return "Check that the network is stabilisable; under noise, raise steps"
        return self.why_no_design

    def doubt(self, run: int, policy: PredictivePolicy) -> str | None:
        plant = self.plants[run]
        states, inputs = np.split(plant.units, [self.n])
        excess = plant.likely_excess(policy.gains[0] * states / inputs[:, None])
        if excess <= _TOLERATED_EXCESS:
            return None
        outcome = f"cost {excess:.3g} times the optimum" if excess < np.inf else "not stabilise"
        return (
            f"the samples leave the gain in doubt: on plants that fit them, it may {outcome}. "
            f"{self.more_precision}"
        )


class WholeNetworkLearner(RelayLearner):
    def check(self, task: Task) -> None:
        require_at_most(self.name, task, MAX_STATES_AND_INPUTS)
        super().check(task)
        if not task.links.usable.connected:
            raise ValueError(
                f"{self.name} cannot learn: the communication graph is disconnected, "
                f"so no agent can collect a complete sample"
            )


class CertaintyEquivalence(WholeNetworkLearner):
    """A baseline: least squares for A, B, Q and R on relayed samples, then the Riccati equation."""

    name = "certainty-equivalence"
    fitter_class = PlantFitter
    advice = "Use team-model, which allows for the age of news, or raise hops"
