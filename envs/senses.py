"""All that a view may read. The plant and its true state are no part of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from lqrnet.blocks import Blocks
from lqrnet.links import Links
from lqrnet.links.channel import Channel, Port
from lqrnet.links.widths import Allowance, ShortFloat
from lqrnet.support.arrays import Bools, Floats, Ints, Matrix

_MAX_OBSERVED_FLOATS = 2**28


@dataclass(frozen=True, eq=False)
class Layout:
    """What agents know before they start: sizes, limits and links."""

    outputs: Blocks
    inputs: Blocks
    links: Links
    weights: Matrix
    output_limits: Floats
    action_limits: Floats
    message_limit: float
    message_size: int
    dtype: np.dtype[np.floating]

    @property
    def agents(self) -> int:
        return len(self.outputs)

    @cached_property
    def slots(self) -> int:
        """An observation of the env's own has this many slots for neighbours."""
        return int(self.links.graph.degree.max())

    @property
    def slot_size(self) -> int:
        """The length of [readings, message, freshness]."""
        return self.outputs.widest + self.message_size + 1

    @property
    def observation_sizes(self) -> Ints:
        return self.outputs.sizes + self.slots * self.slot_size

    @cached_property
    def action_sizes(self) -> Ints:
        return self.inputs.sizes + self.message_size

    @property
    def packet_sizes(self) -> Ints:
        """The numbers that each agent sends in the env's own exchange."""
        return self.outputs.sizes + self.message_size

    def after_exchange(self) -> tuple[ShortFloat, Allowance]:
        """Return the format of the env's own packets, and the bits that they leave to a view."""
        allowance = Allowance(self.links, 8 * self.dtype.itemsize)
        what = "the readings and messages" if self.message_size else "the readings"
        return allowance.take(self.packet_sizes, what), allowance

    def slot_bounds(self, agent: int) -> tuple[Floats, Floats]:
        high = np.full((self.slots, self.slot_size), self.message_limit)
        for slot, neighbor in zip(high, self.links.graph.neighbors(agent), strict=False):
            slot[: self.outputs.sizes[neighbor]] = self.output_limits[self.outputs[neighbor]]
        low = -high
        low[:, -1], high[:, -1] = 0.0, 1.0
        return low.ravel(), high.ravel()

    def action_space(self, agent: int) -> Box:
        limits = np.full(self.action_sizes[agent], self.message_limit)
        limits[: self.inputs.sizes[agent]] = self.action_limits[self.inputs[agent]]
        return self.box(-limits, limits)

    def box(self, low: Floats, high: Floats) -> Box:
        return Box(low.astype(self.dtype), high.astype(self.dtype), dtype=self.dtype.type)


@dataclass(frozen=True, eq=False)
class Senses:
    """Buffers that the simulator fills in place, with a leading axis over copies.

    Attributes:
        readings: (copies, outputs): what the sensors give. Without sensors, these are the states.
        inputs: (copies, inputs): as the last step applied them, and zero at an episode's start.
        rewards: (copies, agents): of the last step.
        exchange: The port of the env's own round, in which neighbours send their readings.
        heard: (copies, agents, features): the env's own observations.
        everyone: The numbers of all copies.
    """

    layout: Layout
    readings: Floats
    inputs: Floats
    rewards: Floats
    terminated: Bools
    truncated: Bools
    exchange: Port
    heard: Floats
    everyone: Ints

    @property
    def channel(self) -> Channel:
        return self.exchange.channel


def agent_names(count: int) -> list[str]:
    return [f"agent_{i}" for i in range(count)]


def observation_buffer(copies: int, agents: int, features: int) -> Floats:
    if copies * agents * features > _MAX_OBSERVED_FLOATS:
        raise ValueError(
            f"observations of shape ({copies:,}, {agents:,}, {features:,}) exceed the limit of "
            f"2 GiB: use fewer copies, or fewer neighbours or hops per agent"
        )
    return np.zeros((copies, agents, features))
