"""Views in which an agent observes an estimate of all readings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from lqrnet.blocks import Blocks
from lqrnet.envs.senses import Senses, observation_buffer
from lqrnet.envs.views.board import Board
from lqrnet.envs.views.view import View
from lqrnet.links.channel import NOTHING, LossStream, Port, landed, open_port, transmit, withdraw
from lqrnet.links.widths import ShortFloat
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import Bound, kernel_part, lean_kernel


class EstimateView(View):
    """An observation is the estimate. If agents send messages, the neighbours' slots follow it."""

    def __init__(self, senses: Senses) -> None:
        super().__init__(senses)
        layout, self._n = senses.layout, senses.layout.outputs.total
        self._extra = layout.slots * layout.slot_size * (layout.message_size > 0)
        size = self._n + self._extra
        self.observations = observation_buffer(len(senses.everyone), layout.agents, size)
        self.sizes = np.full(layout.agents, size)
        self._board = Board(senses, self.allowance, hops=1, radius=None)
        #: What a subclass runs on the copies, in this order, to bring the estimates up to date.
        self._kernels: list[Bound] = []

    def _run_each_step(self, kernel: Callable[..., None], *buffers: object) -> None:
        self._kernels.append(Bound(kernel, *buffers, free=(self.senses.everyone,)))

    def update(self, copies: Ints) -> None:
        for run in self._kernels:
            run(copies)
        self._board.pass_on(copies)
        if self._extra:
            columns = self.layout.outputs.sizes[None, :, None] + np.arange(self._extra)
            self.observations[..., self._n :] = np.take_along_axis(self.senses.heard, columns, 2)

    def reserve_notices(self, floats: Ints) -> None:
        self._board.reserve(floats)

    def collect(self) -> object:
        return self._board

    def space(self, agent: int) -> Box:
        limits = self.layout.output_limits
        low, high = (bounds[: self._extra] for bounds in self.layout.slot_bounds(agent))
        return self.layout.box(np.concatenate([-limits, low]), np.concatenate([limits, high]))


class GlobalView(EstimateView):
    """A coordinator hands all readings to everyone, past the channel."""

    def update(self, copies: Ints) -> None:
        self.observations[..., : self._n] = self.senses.readings[:, None]
        super().update(copies)


class ZeroFillView(EstimateView):
    def __init__(self, senses: Senses) -> None:
        super().__init__(senses)
        self._run_each_step(fill, Heard.first_hand(senses), self.observations)


class TrackingView(EstimateView):
    """On narrow links it sends the readings itself, so that its estimates get an even share."""

    def __init__(self, senses: Senses, rounds: int) -> None:
        super().__init__(senses)
        layout, floats = senses.layout, np.full(senses.layout.agents, self._n)
        heard, what = Heard.first_hand(senses), "the readings and the tracker's estimates"
        is_narrow = self.allowance.left < rounds * self._n * senses.channel.float_bits
        if is_narrow and not layout.message_size:
            self.allowance.give_back()
            form = self.allowance.take(layout.outputs.sizes + rounds * floats, what)
            self.ports = [
                open_port(senses.channel, layout.outputs.sizes, LossStream.EXCHANGE, form)
            ]
            heard = heard._replace(exchange=self.ports[0])
            self._run_each_step(_send_readings, heard, senses.exchange)
        else:
            form = self.allowance.take(rounds * floats, "the tracker's estimates too")
        mixing = _Mixing.of(senses, floats, LossStream.FURTHER_ROUNDS, form, rounds)
        self.ports.append(mixing.port)
        self._run_each_step(_track, heard, mixing, rounds, self.observations)


class CostConsensusView(ZeroFillView):
    """Zero fill, while agents mix running totals of their costs toward the mean over agents."""

    def __init__(self, senses: Senses) -> None:
        super().__init__(senses)
        floats = np.ones(senses.layout.agents, np.int64)
        form = self.allowance.take(floats, "the costs too")
        mixing = _Mixing.of(senses, floats, LossStream.COSTS, form)
        totals, self._latest = np.zeros((*senses.rewards.shape, 1)), np.zeros(senses.rewards.shape)
        self._run_each_step(_add_costs, mixing, senses.rewards, totals, self._latest)

    def collect(self) -> Floats:
        """Return (copies, agents): the totals after the last step, even if it ended an episode."""
        return self._latest


class Heard(NamedTuple):
    """Each agent's own readings, and the port on which its neighbours send theirs."""

    readings: Floats
    exchange: Port
    offsets: Ints
    order: Ints

    @classmethod
    def of(cls, values: Floats, port: Port, split: Blocks) -> "Heard":
        return cls(values, port, split.offsets.astype(np.uint32), split.order.astype(np.uint32))

    @classmethod
    def first_hand(cls, senses: Senses) -> "Heard":
        return cls.of(senses.readings, senses.exchange, senses.layout.outputs)


class _Mixing(NamedTuple):
    port: Port
    weights: Floats  # per link

    @classmethod
    def of(
        cls, senses: Senses, floats: Ints, stream: LossStream, form: ShortFloat, rounds: int = 1
    ) -> "_Mixing":
        layout, port = senses.layout, open_port(senses.channel, floats, stream, form, rounds=rounds)
        return cls(port, layout.links.graph.on_links(layout.weights))


@kernel_part
def _copy_heard(heard: Heard, estimates: Floats, copies: Ints) -> None:
    """Overwrite each agent's estimate of its own readings, and of those that it has just heard."""
    channel, offsets, order = heard.exchange.channel, heard.offsets, heard.order
    for e in copies:
        for i in range(estimates.shape[1]):
            for at in range(offsets[i], offsets[i + 1]):
                estimates[e, i, order[at]] = heard.readings[e, order[at]]
            for link in range(channel.offsets[i], channel.offsets[i + 1]):
                packet, age = landed(heard.exchange, e, link)
                if age != NOTHING:
                    j = channel.sender[link]
                    for k in range(np.uint64(offsets[j + 1] - offsets[j])):
                        estimates[e, i, order[offsets[j] + k]] = packet[k]


@kernel_part
def _clear_at_start(port: Port, values: Floats, copies: Ints) -> None:
    for e in copies:
        if port.channel.step[e] == 0:
            for i in range(values.shape[1]):
                for k in range(values.shape[2]):
                    values[e, i, k] = 0.0


@kernel_part
def _mix(mixing: _Mixing, turn: int, values: Floats, copies: Ints) -> None:
    """Run one round of v_i ← v_i + Σ_j w_ij (v_j - v_i), over the packets that arrive."""
    port, offsets = mixing.port, mixing.port.channel.offsets
    agents, width = port.packets.shape[1:]
    for e in copies:
        for i in range(agents):
            for k in range(width):
                port.packets[e, i, k] = values[e, i, k]
    transmit(port, turn, copies)
    for e in copies:
        for i in range(agents):
            for k in range(width):
                own = mixed = values[e, i, k]
                for link in range(offsets[i], offsets[i + 1]):
                    packet, age = landed(port, e, link)
                    if age != NOTHING:
                        mixed += mixing.weights[link] * (packet[k] - own)
                values[e, i, k] = mixed


@lean_kernel
def _send_readings(heard: Heard, replaced: Port, copies: Ints) -> None:
    packets, offsets = heard.exchange.packets, heard.offsets
    for e in copies:
        for i in range(packets.shape[1]):
            for k in range(np.uint64(offsets[i + 1] - offsets[i])):
                packets[e, i, k] = heard.readings[e, heard.order[offsets[i] + k]]
    withdraw(replaced, copies)
    transmit(heard.exchange, 0, copies)


@lean_kernel
def fill(heard: Heard, estimates: Floats, copies: Ints) -> None:
    _clear_at_start(heard.exchange, estimates, copies)
    _copy_heard(heard, estimates, copies)


@lean_kernel
def _track(heard: Heard, mixing: _Mixing, rounds: int, estimates: Floats, copies: Ints) -> None:
    fill(heard, estimates, copies)
    for turn in range(rounds):
        _mix(mixing, turn, estimates, copies)
        _copy_heard(heard, estimates, copies)


@lean_kernel
def _add_costs(
    mixing: _Mixing, rewards: Floats, totals: Floats, latest: Floats, copies: Ints
) -> None:
    _clear_at_start(mixing.port, totals, copies)
    _mix(mixing, 0, totals, copies)
    for e in copies:
        if mixing.port.channel.step[e] > 0:
            for i in range(totals.shape[1]):
                totals[e, i, 0] -= rewards[e, i]
                latest[e, i] = totals[e, i, 0]
