"""Acting on the relay's history by predicting what is still in transit."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from lqrnet.envs.controllers import LinearController, Wiring
from lqrnet.envs.senses import Layout
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.links.patches import Patches, members_within
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Bools, Floats, Ints, Matrix, dense, finite_array

#: A policy's arrays, each with a leading axis over agents. The gains and the models come first.
Parts = tuple[Floats, ...]


class PredictivePolicy(LinearController):
    """u_i = -K_i x̂, where x̂ has what the relay delivered and predictions for what is in transit.

    Each agent has its own gain (agents, patch inputs, patch states) and its own one-step model
    [A B] (agents, patch states, patch states + inputs) for its patch.
    """

    tag = "predictive"
    view: ViewSpec

    def __init__(self, gains: Floats, models: Floats, patches: Patches, wiring: Wiring) -> None:
        super().__init__(*wiring)
        self.gains, self.models, self.patches = gains, models, patches
        self._own = patches.inputs.own(self.inputs)

    @property
    def parts(self) -> Parts:
        return self.gains, self.models

    @cached_property
    def gain(self) -> Matrix:  # type: ignore[override]
        """Each agent's own rows: sparse if the relay has a radius, and otherwise dense."""
        rows, columns = self.gains[self._own], self.patches.states.number[self.inputs.owner]
        real = columns >= 0
        shape = (self.inputs.total, self.states.total)
        gain = sparse.csr_array((rows[real], (np.nonzero(real)[0], columns[real])), shape=shape)
        return gain if self.view.radius else dense(gain)

    def stored(self) -> dict[str, np.ndarray]:
        return {"gains": self.gains, "models": self.models, "members": self.patches.members}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Self:
        patches = Patches(arrays["members"], wiring.states, wiring.inputs)
        agents, n, m = len(wiring.states), patches.states.width, patches.inputs.width
        gains = finite_array("gains", arrays["gains"], (agents, m, n))
        models = finite_array("models", arrays["models"], (agents, n, n + m))
        return cls(gains, models, patches, wiring)

    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        if not (isinstance(view, ViewSpec) and view.kind == "relay"):
            return False
        return np.array_equal(members_within(layout.links.graph, view.radius), self.patches.members)

    def misfit(self, view: ViewRecipe, layout: Layout) -> str:
        if view != self.view:
            return super().misfit(view, layout)
        return "was trained on another graph, on which the relay reached other agents than in env"

    def reads(self, features: int) -> bool:
        return features > 0 and features % self.patches.row_size == 0

    def act(self, observations: Floats) -> Floats:
        rows = self._rows(observations)
        x, _, _, _ = next(rows)  # nothing is older, and what has not arrived reads zero
        for seen_x, has_x, seen_u, has_u in rows:
            u = np.where(has_u, seen_u, -self.gains @ x)
            x = np.where(has_x, seen_x, self.models @ np.concatenate([x, u], axis=1))
        own_rows = self.gains[self._own][:, None]
        return self.inputs.pad(-(own_rows @ x[self.inputs.owner])[:, 0].T)

    def law(self, ages: Ints, steps: int) -> Floats:
        """Return L with u = -L [x(t), u(t-1), x(t-1), …] over so many steps, without patches.

        Args:
            ages: (agents, agents): how old the news is that each has from each, below `steps`.
        """
        agents, size = len(ages), self.models.shape[-1]
        arrived = ages[:, None] <= np.arange(steps)[:, None]  # (agents, steps, senders)
        columns = []
        for step in range(steps):  # each copy answers to one entry of that step
            seen = np.zeros((size, agents, steps, self.patches.row_size))
            seen[:, :, step, :size], seen[..., size:] = np.eye(size)[:, None], arrived
            actions = self.act(seen.reshape(size, agents, -1))
            columns.append(-actions[:, self.inputs.owner, self.inputs.place].T)
        return np.hstack(columns)

    def _rows(self, observations: Floats) -> Iterator[tuple[Floats, Bools, Floats, Bools]]:
        """Yield, oldest first, the states, the inputs that led to them, and which have arrived.

        As (agents, entries, copies), they take one matrix product per agent.
        """
        states, inputs = self.patches.states, self.patches.inputs
        n, m = states.width, inputs.width
        copies, agents, _ = observations.shape
        history = observations.reshape(copies, agents, -1, self.patches.row_size)
        each = np.arange(agents)[:, None]
        for row in history.transpose(2, 1, 3, 0)[::-1]:
            arrived = row[:, n + m :] > 0
            has_x, has_u = arrived[each, states.member], arrived[each, inputs.member]
            yield row[:, :n], has_x, row[:, n : n + m], has_u


class HistoryPolicy(PredictivePolicy):
    """u_i = -L_i s, where s stacks the recent states and inputs, newest first.

    Each agent has the whole team's law (agents, inputs, stack), which reads only what the links
    deliver in time. It predicts what was lost from its model and from the others' rows of the law.
    `gain` is the fitted plant's optimal gain, which the team would use if all news were fresh.
    """

    tag = "team"
    laws: Floats

    def with_laws(self, laws: Floats) -> Self:
        self.laws = laws
        return self

    @property
    def parts(self) -> Parts:
        return self.gains, self.models, self.laws

    def stored(self) -> dict[str, np.ndarray]:
        return super().stored() | {"laws": self.laws}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Self:
        states, inputs = wiring.states, wiring.inputs
        row = states.total + inputs.total
        stack = max(np.shape(arrays["laws"])[-1] // row, 1) * row
        laws = finite_array("laws", arrays["laws"], (len(states), inputs.total, stack))
        return super().restored(arrays, wiring).with_laws(laws)

    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        if not (isinstance(view, ViewSpec) and super().fits(view, layout)):
            return False
        history = Timing.of(layout.links, view.rounds, view.radius).history
        return self.reads(history * self.patches.row_size)

    def misfit(self, view: ViewRecipe, layout: Layout) -> str:
        if not (isinstance(view, ViewSpec) and super().fits(view, layout)):
            return super().misfit(view, layout)
        kept = Timing.of(layout.links, view.rounds, view.radius).history
        return (
            f"acts on the last {self.laws.shape[-1] // self.models.shape[-1]} steps, but news is "
            f"faster in env than it was in training, so the relay keeps only {kept}: train it on "
            f"these links"
        )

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
