"""The best policy for the links at hand, on a fitted model."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import View
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.laws import best_law, free_entries
from lqrnet.learners.protocol import Task, Update
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.learners.relayed.relay_q import CertaintyEquivalence
from lqrnet.links.timing import age_of_news
from lqrnet.support.arrays import Floats, Ints, finite_array

MAX_STACK = 640


class TeamPolicy(PredictivePolicy):
    """u_i = -L_i s, where s stacks the recent states and inputs, newest first.

    Each agent has the whole team's law (agents, inputs, stack), which reads only what the links
    deliver in time. It predicts what was lost from its model and from the others' rows of the law.
    `gain` is the fitted plant's optimal gain, which the team would use if all news were fresh.
    """

    kind = "team"
    laws: Floats

    def with_laws(self, laws: Floats) -> Self:
        self.laws = laws
        return self

    @property
    def parts(self) -> tuple[Floats, ...]:
        return self.gains, self.models, self.laws

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"laws": self.laws}

    @classmethod
    def restored(
        cls, arrays: Mapping[str, Any], states: Blocks, inputs: Blocks, view: ViewSpec, size: int
    ) -> Self:
        row = states.total + inputs.total
        stack = max(np.shape(arrays["laws"])[-1] // row, 1) * row
        laws = finite_array("laws", arrays["laws"], (len(states), inputs.total, stack))
        return super().restored(arrays, states, inputs, view, size).with_laws(laws)

    def fits(self, view: View) -> bool:
        return super().fits(view) and self.reads(view.observations.shape[-1])

    def reads(self, features: int) -> bool:
        steps = self.laws.shape[-1] // self.models.shape[-1]
        return super().reads(features) and features >= steps * self.patches.row_size

    def act(self, observations: Floats) -> Floats:
        copies, agents, features = observations.shape
        (n, row), length = self.models.shape[1:], self.laws.shape[-1]
        at = features // self.patches.row_size * row
        stack = np.zeros((agents, at + length, copies))
        planned = np.zeros((agents, row - n, copies))
        for seen_x, has_x, seen_u, has_u in self._rows(observations):
            u = np.where(has_u, seen_u, planned)
            predicted = self.models @ np.concatenate([stack[:, at : at + n], u], axis=1)
            at -= row
            stack[:, at : at + n] = np.where(has_x, seen_x, predicted)
            stack[:, at + n : at + row] = u
            planned = -self.laws @ stack[:, at : at + length]
        return self.inputs.pad(planned[self._own].T)


class TeamModel(CertaintyEquivalence):
    """Fits A, B, Q and R to relayed samples, then optimises a policy on what each agent has heard.

    Agents whose samples differ take the same steps from the same start on nearly the same model,
    so their policies work together.
    """

    name = "team-model"
    advice = "Raise hops, so that news is fresher, or steps, for a better model"

    def check(self, task: Task) -> None:
        super().check(task)
        stack = (self._ages(task).max() + 1) * (task.states.total + task.inputs.total)
        if stack > MAX_STACK:
            raise ValueError(
                f"{self.name} is limited to {MAX_STACK} states and inputs over the steps that news "
                f"takes to arrive, and these links need {stack:,}. Raise hops, lower link_delay, "
                f"or use certainty-equivalence"
            )

    def start(self, task: Task) -> list[Update]:
        self._free = free_entries(self._ages(task))
        return super().start(task)

    def parts(self, plant: FittedPlant, gain: Floats) -> tuple[Floats, ...]:
        law = np.full(self._free.shape, np.nan)
        if np.isfinite(gain).all():
            law = best_law(plant, gain, self._free)
        gain, model = super().parts(plant, gain if np.isfinite(law).all() else gain * np.nan)
        stack_units = np.resize(plant.units, len(law.T))
        return gain, model, law * plant.units[len(plant.A) :, None] / stack_units

    def policy(self, *parts: Floats) -> TeamPolicy:
        task, (gains, models, *laws) = self.task, parts
        if not laws:  # the first gain, on the newest states
            laws = [gains @ np.eye(task.states.total, self._free.shape[1])]
        return TeamPolicy(
            gains, models, self.patches, task.states, task.inputs, self.view, task.message_size
        ).with_laws(*laws)

    def why_no_gain(self, run: int) -> str:
        if np.isnan(self.plants[run].optimal_gain()).any():
            return super().why_no_gain(run)
        return "Fresh news would do, but not news this old: raise hops, or lower link_delay"

    def _ages(self, task: Task) -> Ints:
        """Return (inputs, states + inputs): how old each entry is when the input's agent hears."""
        distances = task.links.usable.distances().astype(np.int64)
        owners = np.concatenate([task.states.owner, task.inputs.owner])
        links = distances[np.ix_(task.inputs.owner, owners)]
        return age_of_news(links, self.view.rounds, task.links.delay)
