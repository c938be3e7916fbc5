"""Learned messages, as in DIAL (Foerster and others, 2016), on top of recurrent MAPPO.

In training, the gradient of an agent that hears a message flows back to the agent that sent it.
Messages cross the env's links, so they are delayed, lost and rounded like anything else.
"""

from collections.abc import Iterator

from pettingzoo import ParallelEnv

from lqrnet.learners.baselines.jax_networks import central_critic, recurrent_actor
from lqrnet.learners.baselines.jax_policy import ActorPolicy
from lqrnet.learners.baselines.jax_ppo import ppo
from lqrnet.support.checks import whole_number


def dial(
    env: ParallelEnv, steps: int, seed: int, messages: int = 3, memory: int = 4, rate: float = 0.01
) -> Iterator[tuple[int, ActorPolicy]]:
    actor = recurrent_actor(
        whole_number("memory", memory, high=256), whole_number("messages", messages, 1, 256)
    )
    return ppo(env, steps, seed, actor, central_critic(), rate)
