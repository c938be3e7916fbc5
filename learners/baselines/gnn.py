"""A graph neural network (GNN) with one layer over the links, trained by MAPPO.

The layer mixes what agents make of their observations within the policy, so its `reach` is 1.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from pettingzoo import ParallelEnv

from lqrnet.envs.parallel import base_env
from lqrnet.learners.baselines.jax_networks import (
    Actor,
    Weights,
    central_critic,
    drawn,
    layer,
    squashed,
)
from lqrnet.learners.baselines.jax_policy import ActorPolicy
from lqrnet.learners.baselines.jax_ppo import ppo
from lqrnet.support.checks import whole_number


def gnn(
    env: ParallelEnv, steps: int, seed: int, width: int = 4, rate: float = 0.01
) -> Iterator[tuple[int, ActorPolicy]]:
    width, links = whole_number("width", width, 1, 256), base_env(env).settings.links.usable

    def first_weights(key: Array, agents: int, features: int, outputs: int) -> Weights:
        # Agents are unlike, so they share no weights.
        return {
            "embed": drawn(key, agents, features, width),
            "out": jnp.zeros((agents, features + width, outputs)),
        }

    def step(weights: Weights, memories: Array, seen: Array) -> tuple[Array, Array]:
        embedded = squashed(layer(weights["embed"], seen))
        heard = jax.ops.segment_sum(embedded[links.sender], links.receiver, len(seen))
        return memories, layer(weights["out"], jnp.hstack([seen, heard]))

    return ppo(env, steps, seed, Actor(first_weights, step, reach=1), central_critic(), rate)
