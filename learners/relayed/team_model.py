"""The best policy for the links at hand, on a fitted model."""

import numpy as np

from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.laws import best_law, free_entries
from lqrnet.learners.protocol import Task, TooLarge
from lqrnet.learners.relayed.predictive import HistoryPolicy, Parts
from lqrnet.learners.relayed.whole_network import PlantFitter, WholeNetworkLearner
from lqrnet.support.arrays import Floats, Ints

MAX_STACK = 640


class LawFitter(PlantFitter):
    why_no_design = "Fresh news would do, but not news this old: raise hops, or lower link_delay"

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self._free = free_entries(_ages(task, view))

    def design(self, plant: FittedPlant, coefficients: Floats) -> Parts:
        gain, law = plant.optimal_gain(), np.full(self._free.shape, np.nan)
        if np.isfinite(gain).all():
            law = best_law(plant, gain, self._free)
        gain, model = plant.in_own_units(gain if np.isfinite(law).all() else gain * np.nan)
        stack_units = np.resize(plant.units, len(law.T))
        return gain, model, law * plant.units[self.n :, None] / stack_units

    def policy(self, parts: Parts) -> HistoryPolicy:
        gains, models, *laws = parts
        if not laws:  # the first gain, on the newest states
            laws = [gains @ np.eye(self.n, self._free.shape[1])]
        return HistoryPolicy(gains, models, self.patches, self.wiring).with_laws(*laws)


class TeamModel(WholeNetworkLearner):
    """Fits A, B, Q and R to relayed samples, then optimises a policy on what each agent has heard.

    Agents whose samples differ take the same steps from the same start on nearly the same model,
    so their policies work together.
    """

    name = "team-model"
    fitter_class = LawFitter
    advice = "Raise hops, so that news is fresher, or steps, for a better model"

    def check(self, task: Task) -> None:
        super().check(task)
        stack = (_ages(task, self.view).max() + 1) * (task.states.total + task.inputs.total)
        if stack > MAX_STACK:
            raise TooLarge(
                f"{self.name} is limited to {MAX_STACK} states and inputs over the steps that news "
                f"takes to arrive, and these links need {stack:,}",
                "hops",
                upward=True,
            )


def _ages(task: Task, view: ViewSpec) -> Ints:
    """Return (inputs, states + inputs): how old each entry is when the input's agent hears."""
    owners = np.concatenate([task.states.owner, task.inputs.owner])
    return task.links.ages(view.rounds)[np.ix_(task.inputs.owner, owners)].astype(np.int64)
