"""Recurrent MAPPO (Yu and others, 2022): as IPPO, but the critic sees all agents' observations."""

from collections.abc import Iterator

from pettingzoo import ParallelEnv

from lqrnet.learners.baselines.jax_networks import central_critic, recurrent_actor
from lqrnet.learners.baselines.jax_policy import ActorPolicy
from lqrnet.learners.baselines.jax_ppo import ppo
from lqrnet.support.checks import whole_number


def mappo(
    env: ParallelEnv, steps: int, seed: int, memory: int = 4, rate: float = 0.01
) -> Iterator[tuple[int, ActorPolicy]]:
    actor = recurrent_actor(whole_number("memory", memory, high=256))
    return ppo(env, steps, seed, actor, central_critic(), rate)
