"""The one loop that drives a batch. Training, scoring and the check of stability consume it."""

import itertools
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from lqrnet.envs.batch import BatchEnv
from lqrnet.support.arrays import Bools, Floats, Ints

#: Maps (copies, agents, features) to a row for each agent.
Actor: TypeAlias = Callable[[Floats], Floats]
Delivered = TypeVar("Delivered", covariant=True)


class Transition(NamedTuple, Generic[Delivered]):
    """One step of every run. Agent i of run r may use entry [r, i] of each array."""

    step: int  # counted from 1, over all episodes
    observations: Floats
    actions: Floats
    rewards: Floats
    next_observations: Floats  # from before any restart
    terminated: Bools  # (runs,): the state passed its limit, and the reward holds the charge
    truncated: Bools  # (runs,)
    delivered: Delivered  # what the view's protocol brought besides observations


def transitions(
    env: BatchEnv,
    act: Actor,
    observations: Floats,
    *,
    training: bool = False,
    episode_lengths: Ints | None = None,
) -> Iterator[Transition[object]]:
    """Step on from `observations`, for as long as the consumer asks.

    Args:
        training: Ended episodes restart, and the view hands out what it has delivered.
        episode_lengths: Each copy's episodes are cut after so many steps. The consumer may change
            the array between steps.
    """
    episode_step = env.simulator.channel.step
    for step in itertools.count(1):
        actions = act(observations)
        upcoming, rewards, terminated, truncated, info = env.step(actions, restart=training)
        reached = info.get("final_observation", upcoming)
        if episode_lengths is not None and (cut := episode_step >= episode_lengths).any():
            upcoming, truncated = env.restart(cut), truncated | cut
        delivered = env.view.collect() if training else None
        yield Transition(
            step, observations, actions, rewards, reached, terminated, truncated, delivered
        )
        observations = upcoming
