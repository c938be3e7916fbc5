"""Recurrent IPPO (de Witt and others, 2020): each agent has an actor and a critic of its own."""

from collections.abc import Iterator

from pettingzoo import ParallelEnv

from lqrnet.learners.baselines.jax_networks import own_critic, recurrent_actor
from lqrnet.learners.baselines.jax_policy import ActorPolicy
from lqrnet.learners.baselines.jax_ppo import ppo
from lqrnet.support.checks import whole_number


def ippo(
    env: ParallelEnv, steps: int, seed: int, memory: int = 4, rate: float = 0.01
) -> Iterator[tuple[int, ActorPolicy]]:
    actor = recurrent_actor(whole_number("memory", memory, high=256))
    return ppo(env, steps, seed, actor, own_critic(), rate)
