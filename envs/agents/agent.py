"""What a user writes: one agent, and all that it is told."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.blocks import Blocks
from lqrnet.envs.agents.packets import Packet
from lqrnet.links import Links
from lqrnet.support.arrays import Floats, Matrix


@dataclass(frozen=True, eq=False)
class AgentTask:
    """What one agent may know before it starts. The plant is not part of it.

    Behind sensors, an agent gets readings in place of states, and "states" here means those.

    Attributes:
        number: Its own, from 0.
        neighbors: The numbers of the agents that it has links to, in increasing order.
        weights: Its row of the mixing matrix W, as {number: weight} for itself and its neighbours.
        state_dims: Every agent's number of states.
        action_dims: Every agent's number of inputs.
        states: `states[j]` selects agent j's entries of a global state.
        inputs: Likewise for the inputs.
        state_limit: For each of its own states.
        action_limit: For each of its own inputs.
        link_delay: The longest of any link.
        link_loss: The highest of any link.
        initial_gain: Its own rows of the scenario's published stabilising start, if there is one.
        steps: The budget of plant steps.
        rng: Its own random generator, seeded by the run's seed.
        senders: The neighbours that it can hear. Only one-way links leave any out.
        receivers: The neighbours that can hear it.
        link_bits: The most that it may send to a neighbour in a step, over all rounds, or None.
    """

    number: int
    neighbors: tuple[int, ...]
    weights: dict[int, float]
    state_dims: tuple[int, ...]
    action_dims: tuple[int, ...]
    states: Blocks
    inputs: Blocks
    state_limit: Floats
    action_limit: Floats
    link_delay: int
    link_loss: float
    initial_gain: Matrix | None
    steps: int
    rng: np.random.Generator
    senders: tuple[int, ...] = ()
    receivers: tuple[int, ...] = ()
    link_jitter: int = 0
    link_burst: float | None = None
    link_bits: int | None = None

    @property
    def n_agents(self) -> int:
        return len(self.state_dims)

    @property
    def state_size(self) -> int:
        return self.state_dims[self.number]

    @property
    def action_size(self) -> int:
        return self.action_dims[self.number]


class LinkFacts(TypedDict):
    link_delay: int
    link_loss: float
    senders: tuple[int, ...]
    receivers: tuple[int, ...]
    link_jitter: int
    link_burst: float | None
    link_bits: int | None


def link_facts(links: Links) -> Iterator[LinkFacts]:
    """Yield the fields of each agent's task that describe the links."""
    graph, delay, loss = links.graph, int(np.max(links.delay)), float(np.max(links.loss))
    back_exists = links.exists[graph.ways_back()]
    for i in range(graph.size):
        own = slice(graph.offsets[i], graph.offsets[i + 1])
        yield LinkFacts(
            link_delay=delay,
            link_loss=loss,
            senders=tuple(graph.sender[own][links.exists[own]].tolist()),
            receivers=tuple(graph.sender[own][back_exists[own]].tolist()),
            link_jitter=links.jitter,
            link_burst=links.burst,
            link_bits=links.bits,
        )


class Agent:
    """One agent of a `Team`. It gets its own state, its own reward and its packets, and no more.

    Behind sensors, it gets its own readings in place of its state. It may have none.

    Only `act` is required. At the start of an episode and after each plant step, the agent is shown
    its state, and then has `rounds` exchanges with its neighbours:

        observe, (send, receive) × rounds, learn, act

    `learn` is left out at the start of an episode, and `act` at its end.

    Attributes:
        rounds: Exchanges per plant step.
        task: Set before `start` is called. In a result's policy, its links and limits are those of
            the env that the policy runs on.
        training: False in the copies that a result's policy runs.
        blew_up: In `learn`, whether the episode has `ended` because a state passed its limit, and
            not at the time limit. The reward then holds the charge for that.
        default_steps: The budget, if `train` is given none.
        episode_steps: Ends training episodes before `max_cycles`.
    """

    rounds: int = 1
    task: AgentTask
    training: bool = True
    blew_up: bool = False
    default_steps: int = 10_000
    episode_steps: int | None = None

    def start(self, task: AgentTask) -> None:
        """Prepare for a run."""

    def observe(self, state: Floats, first: bool) -> None:
        """See its own state, which is the `first` of an episode or follows the last action."""

    def send(
        self, turn: int
    ) -> ArrayLike | Packet | Mapping[int, ArrayLike | Packet | None] | None:
        """Return an array for all neighbours, {neighbour: array}, or None to stay silent.

        A packet is copied. Its bits follow its dtype, unless it is a `Packet`.
        """

    def receive(self, turn: int, packets: dict[int, np.ndarray]) -> None:
        """Get {neighbour: array} for the packets that land, sent in this turn of some step.

        `packets.ages[neighbour]` says how many steps ago. A packet that a newer one has overtaken
        is dropped.
        """

    def act(self) -> ArrayLike | None:
        """Return its own inputs."""
        raise NotImplementedError(f"{type(self).__name__} needs a method act")

    def learn(self, reward: float, ended: bool) -> None:
        """In training only: get the last action's reward, and whether the episode `ended` there."""
