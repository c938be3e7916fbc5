"""What a learner is, and all that it is shown."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.controllers import Policy
from lqrnet.envs.settings import Settings
from lqrnet.links import Links
from lqrnet.support.arrays import Bools, Floats, Matrix, as_gain

Status: TypeAlias = Literal["converged", "budget", "diverged"]


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner may know before it starts: sizes, limits and links, but not the plant.

    Attributes:
        seeds: One per run. Every array that the learner gets has a leading axis over runs.
        steps: The budget of plant steps per run.
        states: How the state splits among agents, with `.sizes`, `.total` and `.widest`.
        inputs: Likewise for the inputs.
        links: The communication graph, with its delay, loss and schedule.
        action_limit: A number, or one per input.
        initial_gain: The scenario's published stabilising start, if it has one.
    """

    seeds: tuple[int, ...]
    steps: int
    states: Blocks
    inputs: Blocks
    links: Links
    action_limit: float | Floats
    message_size: int
    team_reward: bool
    initial_gain: Matrix | None

    @classmethod
    def of(cls, settings: Settings, seeds: tuple[int, ...], steps: int) -> "Task":
        return cls(
            seeds,
            steps,
            settings.network.states,
            settings.network.inputs,
            settings.links,
            settings.action_limit,
            settings.message_size,
            settings.reward == "team",
            settings.initial_gain,
        )

    @property
    def runs(self) -> int:
        return len(self.seeds)

    @property
    def agents(self) -> int:
        return len(self.states)

    @property
    def action_limits(self) -> Floats:
        return np.zeros(self.inputs.total) + self.action_limit

    @property
    def action_shape(self) -> tuple[int, int, int]:
        return self.runs, self.agents, self.inputs.widest + self.message_size

    def first_gain(self, given: Any) -> Matrix:
        """Check the gain that a user gave; without one, take the published start, or else zero."""
        published = 0.0 if self.initial_gain is None else self.initial_gain
        shape = (self.inputs.total, self.states.total)
        return as_gain("initial_gain", published if given is None else given, shape)


class Transition(NamedTuple):
    """One step of every run. Agent i of run r may use entry [r, i] of each array."""

    step: int  # counted from 1, over all episodes
    observations: Floats
    actions: Floats
    rewards: Floats
    next_observations: Floats  # from before any restart
    terminated: Bools  # (runs,): the state passed its limit, and the reward holds the charge
    truncated: Bools  # (runs,)
    delivered: Any  # what the view's protocol brought besides observations


class Update(NamedTuple):
    """A learner's report on one run: a new policy, an end, or both."""

    run: int
    policy: Policy | None = None
    status: Status | None = None
    message: str = ""


@runtime_checkable
class Learner(Protocol):
    """Anything with these three methods plugs into the rollout loop.

    It may also have the attributes `name`, `view` (a `ViewSpec`), `default_steps`,
    `episode_steps` (to end episodes before `max_cycles`), and `check(task)`, which raises a
    ValueError for a task that it cannot do.
    """

    def start(self, task: Task) -> Iterable[Update] | None:
        """Forget any earlier runs, and optionally report each run's first policy."""

    def act(self, observations: Floats) -> Floats:
        """Return actions of `task.action_shape` for (runs, agents, features)."""

    def observe(self, transition: Transition) -> Iterable[Update] | None:
        """Learn from a step, and report any new policies or ends."""


def require_at_most(learner: str, task: Task, limit: int) -> None:
    """Refuse a network whose global state is too large for `learner`."""
    size = task.states.total + task.inputs.total
    if size > limit:
        raise ValueError(
            f"{learner} is limited to {limit} states and inputs together, and this network has "
            f"{size:,}. Use local-model or neighborhood-q, whose cost per agent does not grow "
            f"with the network"
        )
