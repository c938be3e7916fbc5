"""The best policy for the links at hand, on a fitted model."""

from typing import Unpack

import numpy as np

from lqrnet.envs.views.relay import relay_fits
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.message_law import checked_messages
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.laws import best_law, free_entries
from lqrnet.learners.protocol import BaseLearner, Task, TooLarge
from lqrnet.learners.relayed.filter_fitter import FilterFitter, require_few_signals
from lqrnet.learners.relayed.filtering import record_ages
from lqrnet.learners.relayed.fitter import Fitter
from lqrnet.learners.relayed.learner import RelayOptions
from lqrnet.learners.relayed.messages.learner import MessageLearner
from lqrnet.learners.relayed.predictive import HistoryPolicy, Parts
from lqrnet.learners.relayed.whole_network import PlantFitter, WholeNetworkLearner
from lqrnet.support.arrays import Floats

MAX_STACK = 640


class LawFitter(PlantFitter):
    why_no_design = "Fresh news would do, but not news this old: raise hops, or lower link_delay"

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self._free = free_entries(record_ages(task.links, view.rounds, task.states, task.inputs))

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
    so their policies work together. Behind sensors, the model has hidden states, whose number it
    finds itself, and the policy filters the readings.

    Args:
        messages: In place of the relay, each agent sends its readings and so many numbers, whose
            meaning is learned too. Where the relay does not fit `link_bits`, the default is the
            most that fit. News then makes one hop a step, whatever `hops` is.
    """

    name = "team-model"
    fitter_class = LawFitter
    advice = "Raise hops, so that news is fresher, or steps, for a better model"
    takes_readings_for_states = False

    def __init__(self, *, messages: int | None = None, **options: Unpack[RelayOptions]) -> None:
        super().__init__(**options)
        self.messages = checked_messages(messages)

    def for_task(self, task: Task) -> BaseLearner:
        fits = relay_fits(task.links, task.states, task.inputs, self.view.rounds, task.spare_bits)
        return self if fits and self.messages is None else MessageLearner(self, task, self.messages)

    def fitter_for(self, task: Task) -> Fitter:
        return FilterFitter(task, self.view) if task.has_sensors else super().fitter_for(task)

    def check(self, task: Task) -> None:
        super().check(task)
        require_few_signals(self.name, task)
        size = task.states.total + task.inputs.total
        ages = record_ages(task.links, self.view.rounds, task.states, task.inputs)
        stack = (ages.max() + 1) * size
        if stack > MAX_STACK:
            raise TooLarge(
                f"{self.name} is limited to {MAX_STACK} states and inputs over the steps that news "
                f"takes to arrive, and these links need {stack:,}",
                "hops",
                upward=True,
            )
