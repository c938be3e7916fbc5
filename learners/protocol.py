"""What a learner is, and all that it is shown."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.blocks import Blocks
from lqrnet.envs.controllers import Policy
from lqrnet.envs.loop import Transition
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.links import Links
from lqrnet.support.arrays import Floats, Ints, Matrix, as_gain

Status: TypeAlias = Literal["converged", "budget", "diverged"]
#: A matrix, or a number for that multiple of the identity.
Gain: TypeAlias = ArrayLike | Matrix
DEFAULT_STEPS = 10_000


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner may know before it starts: sizes, limits and links, but not the plant.

    Attributes:
        seeds: One per run. Every array that the learner gets has a leading axis over runs.
        steps: The budget of plant steps per run.
        states: How the state splits among agents, with `.sizes`, `.total` and `.widest`. Behind
            sensors, this and `state_limit` describe the readings, as the state is not known.
        inputs: Likewise for the inputs.
        links: The communication graph, with its delays, losses, schedule and limit on bits.
        action_limit: A number, or one per input.
        initial_gain: The scenario's published stabilising start, if it has one.
        state_limit: A number, or one per state.
        weights: The mixing matrix W of the links.
        max_cycles: The steps in a full episode.
        has_sensors: Whether the readings are anything else than the exact states.
        spare_bits: What the env's own packets leave of `link_bits`.
        resets: If not, a run is one unbroken trajectory, and a blow-up ends it.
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
    state_limit: float | Floats = math.inf
    weights: Matrix | None = None
    max_cycles: int = 100
    has_sensors: bool = False
    spare_bits: float = math.inf
    resets: bool = True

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

    def first_gain(self, given: Gain | None) -> Matrix:
        """Check the gain that a user gave; without one, take the published start, or else zero."""
        published = 0.0 if self.initial_gain is None else self.initial_gain
        shape = (self.inputs.total, self.states.total)
        return as_gain("initial_gain", published if given is None else given, shape)


class Routine(str):
    """Marks an `Update`'s message as telling only of an ordinary end, which tables leave out."""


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


class BaseLearner(Learner):
    """All that training asks of a learner. `OwnLearner` makes one of a user's `Learner`.

    Attributes:
        view: The one that it needs, or None for the env's.
        episode_steps: Ends episodes before `max_cycles`. It is read after `start`.
        episode_lengths: Ends each run's episodes sooner still. The learner changes it in place.
        advice: What to try when the last policy does not stabilise the plant.
        takes_readings_for_states: Whether its results should say so behind sensors.
    """

    name: str
    view: ViewRecipe | None = None
    default_steps: int = DEFAULT_STEPS
    episode_steps: int | None = None
    episode_lengths: Ints | None = None
    advice: str = ""
    needs_stabilising_start: bool = False
    takes_readings_for_states: bool = True

    def check(self, task: Task) -> None:
        """Raise a ValueError for a task that it cannot do."""

    def for_task(self, task: Task) -> "BaseLearner":
        """Return the learner that is to do this task in its place, if it has another way there."""
        return self

    def notice_floats(self, task: Task) -> Ints | None:
        """Return the size of each agent's notice, if it posts any on its view's board."""
        return None

    def options_as_given(self) -> dict[str, object]:
        """Return those of its options that the attribute of the same name does not hold."""
        return {}


class TooLarge(ValueError):
    """A refusal for size. It gives no advice, since `plan` adds the remedies that work.

    Attributes:
        option: One that might help: the patches' radius by its name, or "hops" if `upward`.
        upward: Whether to raise that option, or to lower it.
    """

    def __init__(self, message: str, option: str | None = None, *, upward: bool = False) -> None:
        super().__init__(message)
        self.option, self.upward = option, upward


def require_at_most(learner: str, task: Task, limit: int) -> None:
    """Refuse a network whose global state is too large for `learner`."""
    size = task.states.total + task.inputs.total
    if size > limit:
        raise TooLarge(
            f"{learner} is limited to {limit} states and inputs together, and this network has "
            f"{size:,}"
        )
