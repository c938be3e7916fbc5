"""The policies that learners return. They keep no state, and use the convention u = -K x."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from scipy import sparse

from lqrnet.arrays import Blocks, Floats, Matrix, as_gain, dense
from lqrnet.envs.simulator import agent_names
from lqrnet.wrappers.patches import Patches
from lqrnet.wrappers.views import ESTIMATE_VIEWS, ViewSpec, ViewWrapper


class ViewPolicy:
    """A map from {agent: observation} to {agent: action} behind a view.

    `evaluate` adds the view. In a loop of your own, step `policy.wrap(env)`.
    """

    gain: Matrix

    def __init__(self, states: Blocks, inputs: Blocks, view: ViewSpec, message_size: int) -> None:
        self.states, self.inputs, self.view, self.message_size = states, inputs, view, message_size

    def act(self, observations: Floats) -> Floats:
        """Map (copies, agents, features) to the inputs (copies, agents, widest input)."""
        raise NotImplementedError

    def reads(self, features: int) -> bool:
        """Say whether the view could have made observations of this length."""
        raise NotImplementedError

    def wrap(self, env: ParallelEnv) -> ViewWrapper:
        """Return `env` behind this policy's view."""
        return ViewWrapper(env, self.view)

    def __call__(self, observations: Mapping[str, Any]) -> dict[str, Floats]:
        agents = agent_names(len(self.states))
        rows = [np.asarray(observations.get(agent), dtype=float) for agent in agents]
        for agent, shape in zip(agents, map(np.shape, rows), strict=True):
            if len(shape) != 1 or shape != rows[0].shape or not self.reads(shape[0]):
                raise ValueError(
                    f"the observation of {agent} has shape {shape}, so it is not from this "
                    f"policy's {self.view.kind} view: step policy.wrap(env), or use lqrnet.evaluate"
                )
        inputs = self.act(np.array([rows]))[0]
        silence = np.zeros(self.message_size)
        return {
            agent: np.concatenate([inputs[i, : self.inputs.sizes[i]], silence])
            for i, agent in enumerate(agents)
        }


class LinearPolicy(ViewPolicy):
    """u_i = -K_i z_i, where z_i is agent i's estimate of the global state."""

    def __init__(
        self, gain: Any, states: Blocks, inputs: Blocks, view: ViewSpec, message_size: int = 0
    ) -> None:
        if view.kind not in ESTIMATE_VIEWS:
            raise ValueError(f"a LinearPolicy needs one of the views {', '.join(ESTIMATE_VIEWS)}")
        super().__init__(states, inputs, view, message_size)
        self.gain = dense(as_gain("gain", gain, (inputs.total, states.total)))

    def reads(self, features: int) -> bool:
        return features >= self.states.total if self.message_size else features == self.states.total

    def act(self, observations: Floats) -> Floats:
        estimates = observations[:, self.inputs.owner, : self.states.total]
        return self.inputs.pad(-np.einsum("mn,emn->em", self.gain, estimates))


class PredictivePolicy(ViewPolicy):
    """u_i = -K_i x̂, where x̂ has what the relay delivered and predictions for what is in transit.

    Each agent has its own gain (agents, patch inputs, patch states) and its own one-step model
    [A B] (agents, patch states, patch states + inputs) for its patch.
    """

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
        number = patches.inputs.number
        self._own = (number >= 0) & (inputs.owner[number] == np.arange(len(inputs))[:, None])

    @cached_property
    def gain(self) -> Matrix:
        """Each agent's own rows: sparse if the relay has a radius, and otherwise dense."""
        rows, columns = self.gains[self._own], self.patches.states.number[self.inputs.owner]
        real = columns >= 0
        shape = (self.inputs.total, self.states.total)
        gain = sparse.csr_array((rows[real], (np.nonzero(real)[0], columns[real])), shape=shape)
        return gain if self.view.radius else dense(gain)

    def reads(self, features: int) -> bool:
        return features > 0 and features % self.patches.row_size == 0

    def act(self, observations: Floats) -> Floats:
        states, inputs = self.patches.states, self.patches.inputs
        n, m = states.width, inputs.width
        copies, agents, _ = observations.shape
        # As (steps, agents, row, copies), each product below is one matrix product per agent.
        history = observations.reshape(copies, agents, -1, self.patches.row_size).transpose(
            2, 1, 3, 0
        )
        each = np.arange(agents)[:, None]
        x, u = np.zeros((agents, n, copies)), np.zeros((agents, m, copies))
        for row in history[::-1]:
            arrived = row[:, n + m :] > 0
            u = np.where(arrived[each, inputs.member], row[:, n : n + m], u)
            predicted = self.models @ np.concatenate([x, u], axis=1)
            x = np.where(arrived[each, states.member], row[:, :n], predicted)
            u = -self.gains @ x
        return self.inputs.pad(u[self._own].T)
