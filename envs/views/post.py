"""The view behind which Python objects exchange packets of their own making.

The channel decides which packets land and when, as it does for every view. Only their content
waits here, since it may have any shape and type.
"""

import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from lqrnet.envs.simulator import Simulator
from lqrnet.envs.views.view import View
from lqrnet.links.channel import open_port, transmit
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import Bound


class AgentError(ValueError):
    """A mistake in a user's agent. The message names the agent and the step."""


class _Mistake(Exception):
    pass


def blame(error: Exception, number: int, method: str, step: int) -> AgentError:
    cause = str(error)
    if not isinstance(error, _Mistake):
        frame = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {error}"
    return AgentError(f"agent_{number}, at step {step:,}, in {method}: {cause}")


def _as_packet(content: Any) -> Any:
    packet = np.asarray(content)
    if packet.dtype.kind not in "fiubc":
        raise _Mistake(f"a packet must be an array of numbers, got {content!r:.60}")
    return packet


class PostView(View):
    """Runs `crews`, a list of agents for each copy. An observation is the agent's own state.

    The env's own exchange carries nothing here, and its traffic is not counted. The first round
    takes its place, and so meets its losses; further rounds meet those of the state tracker's.
    """

    def __init__(self, simulator: Simulator, rounds: int) -> None:
        super().__init__(simulator)
        net, channel, copies = (
            simulator.settings.network,
            simulator.channel,
            len(simulator.everyone),
        )
        self.crews: list[Sequence[Any]] = []
        self.rounds, self.steps = rounds, 0
        self.observations = np.zeros((copies, net.n_agents, net.states.widest))
        self.sizes = np.full(net.n_agents, net.states.widest)
        self._dtype, self._states = simulator.settings.dtype, net.states
        self._state_sizes, self._input_sizes = net.states.sizes.tolist(), net.inputs.sizes.tolist()
        self._actions = np.zeros((copies, net.n_agents, net.inputs.widest))
        self._floats, self._bits = [0] * copies, [0] * copies

        self._ends = list(zip(net.graph.sender.tolist(), net.graph.receiver.tolist(), strict=True))
        self._outgoing: list[dict[int, int]] = [{} for _ in range(net.n_agents)]
        for link, (sender, receiver) in enumerate(self._ends):
            self._outgoing[sender][receiver] = link
        self._up = channel.schedule.tolist()
        #: By (copy, turn, step % (delay + 1)): {link: packet}.
        self._sent: dict[tuple[int, int, int], dict[int, Any]] = {}
        empty = np.zeros(net.n_agents, np.int64)
        self._port = open_port(channel, empty, lane=1, width=1, rounds=max(rounds - 1, 0))
        self._transmit = Bound(transmit, channel, self._port, free=(0, simulator.everyone))

    @property
    def bits(self) -> Ints:
        return np.array(self._bits)

    def space(self, agent: int) -> Box:
        limits = np.full(self._states.widest, self.simulator.settings.message_limit)
        return self.simulator.box(-limits, limits)

    def used_links(self, turn: int) -> Bools:
        """Say on which links the first copy has just sent a packet."""
        channel = self.simulator.channel
        sent = self._sent[0, turn, channel.step[0] % (channel.delay + 1)]
        return np.isin(np.arange(len(self._ends)), list(sent))

    def update(self, copies: Ints) -> None:
        simulator, channel = self.simulator, self.simulator.channel
        self.observations[:, self._states.owner, self._states.place] = simulator.states
        steps = {e: int(channel.step[e]) for e in copies.tolist()}
        self.steps += any(steps.values())
        for e, step in steps.items():
            if channel.tick[e] == 0:
                self._floats[e] = self._bits[e] = 0
            self._show(e, first=step == 0)
        for turn in range(self.rounds):
            if turn:
                self._transmit(turn - 1, copies)
            arrived = self._port.arrived if turn else simulator._port.arrived
            for e, step in steps.items():
                self._collect(e, turn, step)
                self._deliver(e, turn, step, arrived[e].tolist())
        for e, step in steps.items():
            channel.traffic[e] = self._floats[e]
            if step and self.crews[e][0].training:
                self._reward(e)

    def act(self) -> Floats:
        """Return (copies, agents, widest input)."""
        try:
            for crew, actions in zip(self.crews, self._actions, strict=True):
                for i, agent in enumerate(crew):
                    given, size = agent.act(), self._input_sizes[i]
                    action = np.asarray(() if given is None and not size else given)
                    if action.size != size or action.ndim > 1 or action.dtype.kind not in "fiu":
                        found = (
                            "None" if given is None else f"{action.dtype} of shape {action.shape}"
                        )
                        raise _Mistake(f"expected real numbers of shape ({size},), got {found}")
                    actions[i, :size] = action
        except Exception as error:
            raise blame(error, i, "act", self.steps) from error
        return self._actions

    def _show(self, e: int, *, first: bool) -> None:
        try:
            for i, agent in enumerate(self.crews[e]):
                agent.observe(
                    self.observations[e, i, : self._state_sizes[i]].astype(self._dtype), first
                )
        except Exception as error:
            raise blame(error, i, "observe", self.steps) from error

    def _collect(self, e: int, turn: int, step: int) -> None:
        sent, up, floats, octets = {}, self._up[step % len(self._up)], 0, 0
        try:
            for i, agent in enumerate(self.crews[e]):
                if (given := agent.send(turn)) is None:
                    continue
                for link, packet in self._addressed(i, given):
                    if up[link]:
                        sent[link] = packet
                        floats, octets = floats + packet.size, octets + packet.nbytes
        except Exception as error:
            raise blame(error, i, "send", self.steps) from error
        self._sent[e, turn, step % (self.simulator.channel.delay + 1)] = sent
        self._floats[e] += floats
        self._bits[e] += 8 * octets

    def _addressed(self, sender: int, given: Any) -> list[tuple[int, Any]]:
        """Return each link with its own copy of the packet for it."""
        links = self._outgoing[sender]
        if isinstance(given, np.ndarray) or not isinstance(given, Mapping):
            packet = _as_packet(given)
            return [(link, packet.copy()) for link in links.values()]
        for to in given:
            if to not in links:
                raise _Mistake(f"{to!r} is not among its neighbours, {list(links)}")
        return [(links[to], _as_packet(one).copy()) for to, one in given.items() if one is not None]

    def _deliver(self, e: int, turn: int, step: int, arrived: list[bool]) -> None:
        crew, delay = self.crews[e], self.simulator.channel.delay
        inboxes: list[dict[int, Any]] = [{} for _ in crew]
        for link, packet in self._sent.get((e, turn, (step - delay) % (delay + 1)), {}).items():
            if arrived[link]:
                sender, receiver = self._ends[link]
                inboxes[receiver][sender] = packet
        try:
            for i, agent in enumerate(crew):
                agent.receive(turn, inboxes[i])
        except Exception as error:
            raise blame(error, i, "receive", self.steps) from error

    def _reward(self, e: int) -> None:
        outcome = self.simulator.copies
        rewards, ended = (
            outcome.rewards[e].tolist(),
            bool(outcome.terminated[e] or outcome.truncated[e]),
        )
        try:
            for i, agent in enumerate(self.crews[e]):
                agent.learn(rewards[i], ended)
        except Exception as error:
            raise blame(error, i, "learn", self.steps) from error
