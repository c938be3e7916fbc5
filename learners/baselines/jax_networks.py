"""Networks in JAX for a team. Each agent has its own weights, along their leading axis.

Actors have no biases, since at rest there is nothing to do. Critics square their features, since
costs are quadratic.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

Weights: TypeAlias = dict[str, Array]
_OWN_FEATURES, _SHARED_FEATURES = 8, 32


class Actor(NamedTuple):
    """The team's policy network.

    Attributes:
        first_weights: Takes a key, and the numbers of agents, features and outputs.
        step: Takes the weights, the memories and the observations. Returns the new memories, and
            for each agent the means of its inputs, followed by its message.
    """

    first_weights: Callable[[Array, int, int, int], Weights]
    step: Callable[[Weights, Array, Array], tuple[Array, Array]]
    memory: int = 0
    messages: int = 0
    reach: int = 0


class Critic(NamedTuple):
    """The team's value network.

    Attributes:
        first_weights: Takes a key, and the numbers of agents and features.
        values: Takes the weights and the observations, and returns a value for each agent.
    """

    first_weights: Callable[[Array, int, int], Weights]
    values: Callable[[Weights, Array], Array]


def drawn(key: Array, *shape: int) -> Array:
    """Return weights (..., features, outputs) that keep the size of a signal."""
    return jax.random.normal(key, shape) / shape[-2] ** 0.5


def layer(weights: Array, signals: Array) -> Array:
    return jnp.einsum("...af,afo->...ao", signals, weights)


def squashed(signals: Array) -> Array:
    """A tanh that is nearly linear over the usual range of a normalised signal."""
    return 3 * jnp.tanh(signals / 3)


def recurrent_actor(memory: int, messages: int = 0) -> Actor:
    """A gated recurrent unit with a single gate, and a linear path around it."""

    def first_weights(key: Array, agents: int, features: int, outputs: int) -> Weights:
        inner, outer = jax.random.split(key)
        is_message = jnp.arange(outputs) >= outputs - messages
        return {
            "cell": 0.3 * drawn(inner, agents, features + memory, 2 * memory),
            "gate": jnp.zeros((agents, memory)),
            # Agents start idle, but not silent: nobody learns to listen to silence.
            "out": 0.7 * is_message * drawn(outer, agents, features + memory, outputs),
        }

    def step(weights: Weights, memories: Array, seen: Array) -> tuple[Array, Array]:
        gate, news = jnp.split(layer(weights["cell"], jnp.hstack([seen, memories])), 2, axis=-1)
        memories += jax.nn.sigmoid(gate + weights["gate"]) * (squashed(news) - memories)
        return memories, layer(weights["out"], jnp.hstack([seen, memories]))

    return Actor(first_weights, step, memory, messages)


def own_critic() -> Critic:
    """Each agent's value follows from its own observation."""

    def first_weights(key: Array, agents: int, features: int) -> Weights:
        return {
            "features": drawn(key, agents, features, _OWN_FEATURES),
            "value": jnp.zeros((agents, _OWN_FEATURES, 1)),
        }

    def values(weights: Weights, seen: Array) -> Array:
        return layer(weights["value"], layer(weights["features"], seen) ** 2)[..., 0]

    return Critic(first_weights, values)


def central_critic() -> Critic:
    """Each agent's value follows from the observations of all."""

    def first_weights(key: Array, agents: int, features: int) -> Weights:
        return {
            "features": jax.random.normal(key, (agents * features, _SHARED_FEATURES))
            / features**0.5,
            "value": jnp.zeros((_SHARED_FEATURES, agents)),
        }

    def values(weights: Weights, seen: Array) -> Array:
        # With these divisors, a step of Adam moves it about as far as it moves an `own_critic`.
        features = seen.reshape(*seen.shape[:-2], -1) @ weights["features"] / seen.shape[-2] ** 0.5
        return features**2 @ weights["value"] * _OWN_FEATURES / _SHARED_FEATURES

    return Critic(first_weights, values)
