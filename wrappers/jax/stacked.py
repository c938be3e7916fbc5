"""The JAX env on arrays with a row for each agent, which is much faster than dicts for many."""

import jax.numpy as jnp
from jax import Array

from lqrnet.support import audit
from lqrnet.wrappers.jax.counting import count_step
from lqrnet.wrappers.jax.env import JaxEnv
from lqrnet.wrappers.jax.model import State


class StackedEnv(JaxEnv):
    """Observations, inputs and messages are (agents, entries), padded at the end with zeros."""

    def start(self, key: Array) -> tuple[Array, State]:
        state = self._model.start(self._start_chance(key))
        return self._model.observations(state), state

    def advance(
        self, key: Array, state: State, inputs: Array, messages: Array
    ) -> tuple[Array, State, Array, Array]:
        """Return the observations, the state, each agent's cost, and whether the plant blew up."""
        u = jnp.asarray(inputs)[self.network.inputs.owner, self.network.inputs.place]
        state, costs, blew_up = self._model.advance(state, u, messages, self._step_chance(key))
        if audit.active:
            count_step(self.settings, state.x)
        return self._model.observations(state), state, costs, blew_up

    def resend(
        self, key: Array, state: State, readings: Array, messages: Array
    ) -> tuple[Array, State]:
        """Repeat the exchange of a step with other messages. The plant takes no part in this.

        Args:
            key: That step's, so that the same packets are lost or late.
            readings: Those of the state that it led to.
        """
        told = {"x": readings} if state.y is None else {"y": readings}
        state = state._replace(step=state.step + 1)._replace(**told)
        state = self._model.sent(state, messages, self._step_chance(key))
        return self._model.observations(state), state
