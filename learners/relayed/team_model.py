"""The best policy for the links at hand, on a fitted model."""

from typing import Unpack

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.views.relay import relay_fits
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.message_law import checked_messages
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.laws import best_law, free_entries
from lqrnet.learners.fits.sensed_plant import as_sensed
from lqrnet.learners.protocol import BaseLearner, Task, TooLarge
from lqrnet.learners.relayed.filter_fitter import FilterFitter, require_few_signals
from lqrnet.learners.relayed.filtering import record_ages
from lqrnet.learners.relayed.fitter import Fitter
from lqrnet.learners.relayed.learner import RelayOptions
from lqrnet.learners.relayed.messages.learner import MessageLearner
from lqrnet.learners.relayed.predictive import HistoryPolicy, Parts
from lqrnet.learners.relayed.rehearsal import rehearsed_costs
from lqrnet.learners.relayed.whole_network import PlantFitter, WholeNetworkLearner
from lqrnet.support.arrays import Bools, Floats

MAX_STACK = 640
_REHEARSALS, _REHEARSED_STEPS, _CLEARLY_LESS = 8, 128, 0.95


class LawFitter(PlantFitter):
    """Its law is for the earliest news. Under jitter, it ends by trying one for usual news."""

    why_no_design = "Fresh news would do, but not news this old: raise hops, or lower link_delay"

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        earliest, usual = (
            record_ages(task.links, view.rounds, task.states, task.inputs, wait)
            for wait in (0, task.links.lateness_by_jitter)
        )
        self._free, self._free_if_usual = free_entries(earliest), None
        if (usual > earliest).any() and (usual.max() + 1) * (self.n + self.m) <= MAX_STACK:
            self._free_if_usual = free_entries(usual)
        self._stack = (self._free if self._free_if_usual is None else self._free_if_usual).shape[1]

    def design(self, plant: FittedPlant, coefficients: Floats) -> Parts:
        return self._designed(plant, self._free)

    def _designed(self, plant: FittedPlant, free: Bools) -> Parts:
        gain, law = plant.optimal_gain(), np.full(free.shape, np.nan)
        if np.isfinite(gain).all():
            law = best_law(plant, gain, free)
        gain, model = plant.in_own_units(gain if np.isfinite(law).all() else gain * np.nan)
        law = np.pad(law, [(0, 0), (0, self._stack - len(law.T))])
        return gain, model, law * plant.units[self.n :, None] / np.resize(plant.units, self._stack)

    def conclude(self, run: int, *, fitted: bool) -> tuple[LinearController, list[str]]:
        if fitted and self._free_if_usual is not None:
            plants = self.all_plants(run)
            chosen: dict[int, Parts] = {}
            for plant, *own in zip(plants, *self._latest[run].parts, strict=True):
                if id(plant) not in chosen:
                    other = self._designed(plant, self._free_if_usual)
                    chosen[id(plant)] = self._better(plant, tuple(own), other)
            each = (chosen[id(plant)] for plant in plants)
            self._latest[run] = self.policy(tuple(map(np.array, zip(*each, strict=True))))
        return super().conclude(run, fitted=fitted)

    def _better(self, plant: FittedPlant, first: Parts, other: Parts) -> Parts:
        """An agent takes it that the others choose as it does, on nearly the same plant."""
        if not np.isfinite(other[0]).all():
            return first
        teams = (
            self.policy(tuple(np.array([part] * self.task.agents) for part in parts))
            for parts in (first, other)
        )
        costs = rehearsed_costs(self.task, as_sensed(plant), teams, _REHEARSALS, _REHEARSED_STEPS)
        return other if costs[1] < _CLEARLY_LESS * costs[0] else first

    def policy(self, parts: Parts) -> HistoryPolicy:
        gains, models, *laws = parts
        if not laws:  # the first gain, on the newest states
            laws = [gains @ np.eye(self.n, self._stack)]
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
