"""Views in which an agent observes an estimate of the global state."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from lqrnet.envs.simulator import Simulator, observation_buffer
from lqrnet.envs.views.board import Board
from lqrnet.envs.views.view import View
from lqrnet.links.channel import Channel, Port, open_port, transmit
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import Bound, kernel


class EstimateView(View):
    """An observation is the estimate. If agents send messages, the neighbours' slots follow it."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        self.network = net = simulator.settings.network
        self._extra = simulator.slots * simulator.slot_size * (simulator.settings.message_size > 0)
        size = net.n_states + self._extra
        self.observations = observation_buffer(len(simulator.everyone), net.n_agents, size)
        self.sizes = np.full(net.n_agents, size)
        self._board = Board(simulator.channel, simulator.settings.links, hops=1, radius=None)

    def estimate(self, copies: Ints) -> None:
        raise NotImplementedError

    def update(self, copies: Ints) -> None:
        self.estimate(copies)
        self._board.pass_on(copies)
        if self._extra:
            columns = self.network.states.sizes[None, :, None] + np.arange(self._extra)
            slots = np.take_along_axis(self.simulator.observations, columns, axis=2)
            self.observations[..., self.network.n_states :] = slots

    def collect(self) -> Any:
        return self._board

    def space(self, agent: int) -> Box:
        limits = self.simulator.settings.state_limits
        low, high = (bounds[: self._extra] for bounds in self.simulator.slot_bounds(agent))
        return self.simulator.box(np.concatenate([-limits, low]), np.concatenate([limits, high]))


class GlobalView(EstimateView):
    def estimate(self, copies: Ints) -> None:
        self.observations[..., : self.network.n_states] = self.simulator.states[:, None]


class ZeroFillView(EstimateView):
    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        heard = _Heard.of(simulator, least_freshness=0.0)
        self._copy = Bound(
            _copy_heard, heard, simulator.channel, self.observations, free=(simulator.everyone,)
        )

    def estimate(self, copies: Ints) -> None:
        self._copy(copies)


class TrackingView(EstimateView):
    def __init__(self, simulator: Simulator, rounds: int) -> None:
        super().__init__(simulator)
        net, channel = self.network, simulator.channel
        self._track = Bound(
            _track,
            _Heard.of(simulator, least_freshness=1.0 / (1 + channel.delay)),
            channel,
            open_port(channel, np.full(net.n_agents, net.n_states), lane=1, rounds=rounds),
            net.graph.on_links(net.weights),
            rounds,
            self.observations,
            free=(simulator.everyone,),
        )

    def estimate(self, copies: Ints) -> None:
        self._track(copies)


class CostConsensusView(ZeroFillView):
    """Zero fill, while agents mix running totals of their costs toward the mean over agents."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator)
        net, channel = self.network, simulator.channel
        self._totals = np.zeros((len(simulator.everyone), net.n_agents, 1))
        self._latest = np.zeros(self._totals.shape[:2])
        self._add_costs = Bound(
            _add_costs,
            channel,
            open_port(channel, np.ones(net.n_agents, np.int64), lane=2),
            net.graph.on_links(net.weights),
            simulator.copies.rewards,
            self._totals,
            self._latest,
            free=(simulator.everyone,),
        )

    def estimate(self, copies: Ints) -> None:
        super().estimate(copies)
        self._add_costs(copies)

    def collect(self) -> Floats:
        """Return (copies, agents): the totals after the last step, even if it ended an episode."""
        return self._latest


class _Heard(NamedTuple):
    """Where the env's own observations hold the states that an agent has heard."""

    observations: Floats
    state_offsets: Ints
    state_order: Ints
    slot_size: int
    least_freshness: float

    @classmethod
    def of(cls, simulator: Simulator, least_freshness: float) -> "_Heard":
        states = simulator.settings.network.states
        offsets, order = states.offsets.astype(np.uint32), states.order.astype(np.uint32)
        return cls(simulator.observations, offsets, order, simulator.slot_size, least_freshness)


@kernel
def _copy_heard(heard: _Heard, channel: Channel, estimates: Floats, copies: Ints) -> None:
    """Overwrite each agent's estimate of its own state and of its neighbours'."""
    observations, offsets, order = heard.observations, heard.state_offsets, heard.state_order
    for e in copies:
        for i in range(estimates.shape[1]):
            slot = np.uint64(offsets[i + 1] - offsets[i])
            for k in range(slot):
                estimates[e, i, order[offsets[i] + k]] = observations[e, i, k]
            for link in range(channel.offsets[i], channel.offsets[i + 1]):
                j = channel.sender[link]
                if (
                    observations[e, i, slot + np.uint64(heard.slot_size - 1)]
                    >= heard.least_freshness
                ):
                    for k in range(np.uint64(offsets[j + 1] - offsets[j])):
                        estimates[e, i, order[offsets[j] + k]] = observations[e, i, slot + k]
                slot += np.uint64(heard.slot_size)


@kernel
def _mix(
    channel: Channel, port: Port, turn: int, weights: Floats, values: Floats, copies: Ints
) -> None:
    """Run one round of v_i ← v_i + Σ_j w_ij (v_j - v_i), over the packets that arrive."""
    packets = port.packets
    agents, width = packets.shape[1:]
    for e in copies:
        for i in range(agents):
            for k in range(width):
                packets[e, i, k] = values[e, i, k]
    transmit(channel, port, turn, copies)
    for e in copies:
        for i in range(agents):
            for k in range(width):
                own = mixed = values[e, i, k]
                for link in range(channel.offsets[i], channel.offsets[i + 1]):
                    if port.arrived[e, link]:
                        mixed += weights[link] * (packets[e, channel.sender[link], k] - own)
                values[e, i, k] = mixed


@kernel
def _track(
    heard: _Heard,
    channel: Channel,
    port: Port,
    weights: Floats,
    rounds: int,
    estimates: Floats,
    copies: Ints,
) -> None:
    for e in copies:
        if channel.step[e] == 0:
            estimates[e] = 0.0
    _copy_heard(heard, channel, estimates, copies)
    for turn in range(rounds):
        _mix(channel, port, turn, weights, estimates, copies)
        _copy_heard(heard, channel, estimates, copies)


@kernel
def _add_costs(
    channel: Channel,
    port: Port,
    weights: Floats,
    rewards: Floats,
    totals: Floats,
    latest: Floats,
    copies: Ints,
) -> None:
    for e in copies:
        if channel.step[e] == 0:
            totals[e] = 0.0
    _mix(channel, port, 0, weights, totals, copies)
    for e in copies:
        if channel.step[e] > 0:
            for i in range(totals.shape[1]):
                totals[e, i, 0] -= rewards[e, i]
                latest[e, i] = totals[e, i, 0]
