"""Acting on the relay's history by predicting what is still in transit."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks
from lqrnet.envs.controllers import ViewPolicy
from lqrnet.envs.views.patches import Patches
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import View
from lqrnet.support.arrays import Bools, Floats, Matrix, dense, finite_array


class PredictivePolicy(ViewPolicy):
    """u_i = -K_i x̂, where x̂ has what the relay delivered and predictions for what is in transit.

    Each agent has its own gain (agents, patch inputs, patch states) and its own one-step model
    [A B] (agents, patch states, patch states + inputs) for its patch.
    """

    kind = "predictive"

    def __init__(
        self,
        gains: Floats,
        models: Floats,
        patches: Patches,
        states: Blocks,
        inputs: Blocks,
        view: ViewSpec,
        message_size: int = 0,
    ) -> None:
        super().__init__(states, inputs, view, message_size)
        self.gains, self.models, self.patches = gains, models, patches
        self._own = patches.inputs.own(inputs)

    @property
    def parts(self) -> tuple[Floats, ...]:
        """The learned arrays, each with a leading axis over agents."""
        return self.gains, self.models

    @cached_property
    def gain(self) -> Matrix:
        """Each agent's own rows: sparse if the relay has a radius, and otherwise dense."""
        rows, columns = self.gains[self._own], self.patches.states.number[self.inputs.owner]
        real = columns >= 0
        shape = (self.inputs.total, self.states.total)
        gain = sparse.csr_array((rows[real], (np.nonzero(real)[0], columns[real])), shape=shape)
        return gain if self.view.radius else dense(gain)

    def stored(self) -> dict[str, Any]:
        return {"gains": self.gains, "models": self.models, "members": self.patches.members}

    @classmethod
    def restored(
        cls, arrays: Mapping[str, Any], states: Blocks, inputs: Blocks, view: ViewSpec, size: int
    ) -> Self:
        patches = Patches(arrays["members"], states, inputs)
        n, m = patches.states.width, patches.inputs.width
        gains = finite_array("gains", arrays["gains"], (len(states), m, n))
        models = finite_array("models", arrays["models"], (len(states), n, n + m))
        return cls(gains, models, patches, states, inputs, view, size)

    def fits(self, view: View) -> bool:
        patches = getattr(view, "patches", None)
        return patches is not None and np.array_equal(patches.members, self.patches.members)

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
