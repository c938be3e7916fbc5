"""A trained JAX actor as a policy for the PettingZoo env."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from pettingzoo import ParallelEnv

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.settings import Settings
from lqrnet.learners.baselines.jax_networks import Actor, Weights
from lqrnet.learners.baselines.own_settings import own_settings
from lqrnet.support.arrays import Floats


class Scales(NamedTuple):
    """The networks work in units in which all signals are of about size 1. Rows are agents."""

    centres: Floats  # of the observations
    sizes: Floats
    inputs: Floats  # 0 for padding

    def normalised(self, observations: Array) -> Array:
        return (observations - self.centres) / self.sizes


def settings_for(env: ParallelEnv, messages: int) -> Settings:
    return own_settings(env, message_size=messages, reward="local", dtype=np.float32)


def compiled_step(
    actor: Actor, scales: Scales
) -> Callable[[Weights, Floats, Floats], tuple[Array, Array]]:
    return jax.jit(
        lambda weights, memories, seen: actor.step(weights, memories, scales.normalised(seen))
    )


class ActorPolicy:
    """Applies the means of the inputs, without the noise that training adds."""

    def __init__(
        self,
        actor: Actor,
        step: Callable[[Weights, Floats, Floats], tuple[Array, Array]],
        weights: Weights,
        scales: Scales,
    ) -> None:
        self.reach, self._actor, self._step = actor.reach, actor, step
        self._weights, self._scales = weights, scales
        #: Which of an agent's outputs are in its action.
        self._is_real = np.pad(
            scales.inputs > 0, [(0, 0), (0, actor.messages)], constant_values=True
        )
        self._units = np.pad(scales.inputs, [(0, 0), (0, actor.messages)], constant_values=1)
        self.reset()

    def wrap(self, env: ParallelEnv) -> ParallelEnv:
        return LQRNetworkEnv(settings_for(env, self._actor.messages))

    def reset(self) -> None:
        self._memories = np.zeros((len(self._units), self._actor.memory), np.float32)

    def __call__(self, observations: Mapping[str, Floats]) -> dict[str, Floats]:
        seen = np.zeros(self._scales.sizes.shape, np.float32)
        for row, own in zip(seen, observations.values(), strict=True):
            row[: len(own)] = own
        self._memories, outputs = map(np.asarray, self._step(self._weights, self._memories, seen))
        rows = zip(observations, outputs * self._units, self._is_real, strict=True)
        return {agent: action[is_real] for agent, action, is_real in rows}
