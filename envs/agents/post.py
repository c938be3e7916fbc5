"""The view behind which `Agent` objects exchange packets of their own making."""

import inspect
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from gymnasium.spaces import Box

from lqrnet.blocks import Blocks
from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.agents.packets import Inbox, Packet
from lqrnet.envs.senses import Senses
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.links.channel import Round
from lqrnet.links.courier import Courier, Delivery, Parcels, bits_of
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.checks import described

_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen")


class AgentError(ValueError):
    """A mistake in a user's agent. The message names the agent and the step."""


class _Mistake(Exception):
    pass


def placed(error: Exception) -> str:
    """Describe an error in a user's code, with the last line of that code which led to it."""
    places, own_places = [], []
    for frame, line in traceback.walk_tb(error.__traceback__):
        file, module = frame.f_code.co_filename, str(frame.f_globals.get("__name__"))
        places.append(f"{Path(file).name}:{line}")
        if not (module.startswith("lqrnet.") or file.startswith(_LIBRARIES)):
            own_places.append(places[-1])
    return described(error, (own_places or places)[-1])


class Watcher(Protocol):
    def skips(self, calls: int) -> bool:
        """Say whether so many calls may be made without `before_call`. If so, they will be."""

    def before_call(self) -> None:
        """Be told that a method of an agent is about to be called."""

    def after_acting(self, inputs: Floats) -> None:
        """See the inputs that all agents have chosen for a step."""


class Teams:
    """The agents of each copy of an env. The view talks to them, and their owner has them act.

    Attributes:
        members: (copies, agents).
        steps: Plant steps so far, for messages.
    """

    def __init__(self) -> None:
        self.members: list[Sequence[Agent]] = []
        self.steps = 0
        self.watcher: Watcher | None = None

    def seat(self, members: list[Sequence[Agent]], inputs: Blocks) -> None:
        self.members, self.steps, self._sizes = members, 0, inputs.sizes.tolist()
        self._inputs = np.zeros((len(members), len(inputs), inputs.widest))

    def each(self, copy: int) -> Iterator[tuple[int, Agent]]:
        """Give the agents of a copy with their numbers, to be called one after the other."""
        team = self.members[copy]
        if self.watcher is None or self.watcher.skips(len(team)):
            return enumerate(team)
        return _announced(enumerate(team), self.watcher)

    def act(self) -> Floats:
        """Return (copies, agents, widest input)."""
        try:
            for e, inputs in enumerate(self._inputs):
                for i, agent in self.each(e):
                    size = self._sizes[i]
                    inputs[i, :size] = _as_action(agent.act(), size)
        except Exception as error:
            raise self.blame(error, i, "act") from error
        if self.watcher:
            self.watcher.after_acting(self._inputs)
        return self._inputs

    def blame(self, fault: Exception | str, number: int, method: str) -> AgentError:
        if isinstance(fault, str | _Mistake):
            cause = str(fault)
        elif isinstance(fault, TypeError) and len(traceback.extract_tb(fault.__traceback__)) == 1:
            # The call itself failed, before any line of the method ran.
            arguments = ", ".join(inspect.signature(vars(Agent)[method]).parameters)
            cause = f"it must be a method `def {method}({arguments})`, but {fault}"
        else:
            cause = placed(fault)
        return AgentError(f"agent_{number}, at step {self.steps:,}, in {method}: {cause}")


def _announced(agents: Iterator[tuple[int, Agent]], to: Watcher) -> Iterator[tuple[int, Agent]]:
    for numbered in agents:
        to.before_call()
        yield numbered


@dataclass(frozen=True, eq=False)
class Post(ViewRecipe):
    """`teams` gives the agents for a number of copies."""

    rounds: int
    teams: Callable[[int], Teams]

    @property
    def hops(self) -> float:
        return max(self.rounds, 1)

    def build(self, senses: Senses) -> "PostView":
        return PostView(senses, self.rounds, self.teams(len(senses.everyone)))

    def __repr__(self) -> str:
        return "a team's own exchange"


class PostView(View):
    """Shows agents their readings, and runs their rounds. An observation is the own readings."""

    def __init__(self, senses: Senses, rounds: int, teams: Teams) -> None:
        super().__init__(senses)
        outputs, graph = senses.layout.outputs, senses.layout.links.graph
        self.teams, self.rounds, self._courier = teams, rounds, Courier(senses.channel, rounds)
        self.observations = np.zeros((len(senses.everyone), len(outputs), outputs.widest))
        self.sizes = np.full(len(outputs), outputs.widest)
        self._output_sizes = outputs.sizes.tolist()
        self._ends = list(zip(graph.sender.tolist(), graph.receiver.tolist(), strict=True))
        #: For each sender, {receiver: link}.
        self._outgoing: list[dict[int, int]] = [{} for _ in range(graph.size)]
        for link, (sender, receiver) in enumerate(self._ends):
            self._outgoing[sender][receiver] = link

    def space(self, agent: int) -> Box:
        limits = np.full(self.layout.outputs.widest, self.layout.output_limits.max())
        return self.layout.box(-limits, limits)

    def latest_rounds(self) -> list[Round]:
        return self._courier.latest_rounds()

    def update(self, copies: Ints) -> None:
        outputs, channel, courier = self.layout.outputs, self.senses.channel, self._courier
        self.observations[:, outputs.owner, outputs.place] = self.senses.readings
        steps = {e: int(channel.step[e]) for e in copies.tolist()}
        self.teams.steps += any(steps.values())
        for e, step in steps.items():
            self._show(e, first=step == 0)
        spent: dict[tuple[int, int], int] = {}  # bits, by copy and link
        for turn in range(self.rounds):
            courier.begin_round(turn, copies)
            for e in steps:
                parcels, widths = self._collect(e, turn)
                if self.layout.links.bits is not None:
                    self._spend(spent, e, parcels, widths)
                self._deliver(e, turn, courier.carry(e, turn, parcels, widths))
        for e, step in steps.items():
            courier.report(e)
            if step and self.teams.members[e][0].training:
                self._reward(e)

    def _show(self, e: int, *, first: bool) -> None:
        readings, dtype = self.observations[e], self.layout.dtype
        try:
            for i, agent in self.teams.each(e):
                agent.observe(readings[i, : self._output_sizes[i]].astype(dtype), first)
        except Exception as error:
            raise self.teams.blame(error, i, "observe") from error

    def _collect(self, e: int, turn: int) -> tuple[Parcels, dict[int, int]]:
        """Return each link's own copy of the packet for it, and the bits of any `Packet`."""
        parcels: Parcels = {}
        widths: dict[int, int] = {}
        try:
            for i, agent in self.teams.each(e):
                given, links = agent.send(turn), self._outgoing[i]
                if given is None:
                    continue
                if isinstance(given, np.ndarray) or not isinstance(given, Mapping | Packet):
                    packet = _as_packet(given)
                    for link in links.values():
                        parcels[link] = packet.copy()
                    continue
                addressed = dict.fromkeys(links, given) if isinstance(given, Packet) else given
                for to, content in addressed.items():
                    if to not in links:
                        raise _Mistake(f"{to!r} is not among its neighbours, {list(links)}")
                    if isinstance(content, Packet):
                        parcels[links[to]] = values = content.values
                        widths[links[to]] = values.size * content.bits
                    elif content is not None:
                        parcels[links[to]] = _as_packet(content).copy()
        except Exception as error:
            raise self.teams.blame(error, i, "send") from error
        return parcels, widths

    def _spend(
        self, spent: dict[tuple[int, int], int], e: int, parcels: Parcels, widths: dict[int, int]
    ) -> None:
        links = self.layout.links
        for link, packet in parcels.items():
            spent[e, link] = bits = spent.get((e, link), 0) + bits_of(link, packet, widths)
            if links.bits is not None and bits > links.bits and links.exists[link]:
                sender, receiver = self._ends[link]
                fault = (
                    f"it sends {bits:,} bits to agent_{receiver} in one step, but link_bits is "
                    f"{links.bits:,}. Send fewer numbers, a shorter dtype than {packet.dtype}, or "
                    f"a lqrnet.Packet with fewer bits"
                )
                raise self.teams.blame(fault, sender, "send")

    def _deliver(self, e: int, turn: int, delivery: Delivery) -> None:
        inboxes = [Inbox() for _ in self._outgoing]
        for link, packet in delivery.parcels.items():
            sender, receiver = self._ends[link]
            inboxes[receiver][sender] = packet
        if delivery.ages:
            ages: list[dict[int, int]] = [{} for _ in inboxes]
            for link, age in delivery.ages.items():
                sender, receiver = self._ends[link]
                ages[receiver][sender] = age
            for inbox, own in zip(inboxes, ages, strict=True):
                inbox.ages = own
        try:
            for i, agent in self.teams.each(e):
                agent.receive(turn, inboxes[i])
        except Exception as error:
            raise self.teams.blame(error, i, "receive") from error

    def _reward(self, e: int) -> None:
        senses = self.senses
        rewards = senses.rewards[e].tolist()
        blew_up = bool(senses.terminated[e])
        ended = blew_up or bool(senses.truncated[e])
        try:
            for i, agent in self.teams.each(e):
                agent.blew_up = blew_up
                agent.learn(rewards[i], ended)
        except Exception as error:
            raise self.teams.blame(error, i, "learn") from error


def _as_packet(content: object) -> np.ndarray:
    packet = _as_array(content, "a packet")
    if packet.dtype.kind not in "fiubc":
        raise _Mistake(f"a packet must be an array of numbers, got {content!r:.60}")
    return packet


def _as_action(given: object, size: int) -> np.ndarray:
    action = _as_array(() if given is None and not size else given, "an action")
    if action.size != size or action.ndim > 1 or action.dtype.kind not in "fiu":
        is_array = action.dtype != object
        found = f"{action.dtype} of shape {action.shape}" if is_array else f"{given!r:.60}"
        raise _Mistake(f"expected real numbers of shape ({size},), got {found}")
    return action


def _as_array(given: object, what: str) -> np.ndarray:
    try:
        return np.asarray(given)
    except Exception as error:
        if isinstance(given, list | tuple) and isinstance(error, ValueError):
            cause = "its parts differ in shape. np.hstack joins numbers and vectors into one"
        else:
            cause = f"NumPy cannot read it: {error}"
        raise _Mistake(f"{what} must be one array, got {given!r:.60}, and {cause}") from error
