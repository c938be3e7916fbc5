"""The one simulator under every environment: plant and channel for a batch of copies."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from lqrnet.envs.dynamics import build_copies, build_plant, build_tile
from lqrnet.envs.exchange import Exchange
from lqrnet.envs.settings import Settings, state_vector
from lqrnet.envs.stepping import BAD_ACTION, Buffers, advance, group_size, restart
from lqrnet.links.channel import open_channel, open_port
from lqrnet.support import audit, threads
from lqrnet.support.arrays import Floats, Ints
from lqrnet.support.compiled import Bound
from lqrnet.support.streams import Seeds, plant_and_link_keys

_MAX_OBSERVED_FLOATS = 2**28


def agent_names(count: int) -> list[str]:
    return [f"agent_{i}" for i in range(count)]


def observation_buffer(copies: int, agents: int, features: int) -> Floats:
    if copies * agents * features > _MAX_OBSERVED_FLOATS:
        raise ValueError(
            f"observations of shape ({copies:,}, {agents:,}, {features:,}) exceed the limit of "
            f"2 GiB: use fewer copies, or fewer neighbours or hops per agent"
        )
    return np.zeros((copies, agents, features))


class Simulator:
    """Steps all copies at once, in buffers that it reuses.

    Write `actions`, call `advance`, then read `observations` and `copies`. Row i of either array
    holds agent i's entries first, and padding after them. Ended episodes wait for `restart`.
    """

    def __init__(self, settings: Settings, count: int) -> None:
        net, message_size = settings.network, settings.message_size
        self.settings = settings
        self.max_cycles = settings.max_cycles
        self.agents = agent_names(net.n_agents)
        self.numbers = {agent: i for i, agent in enumerate(self.agents)}
        self.slots = int(net.graph.degree.max())
        self.slot_size = net.states.widest + message_size + 1
        self.observation_sizes = net.states.sizes + self.slots * self.slot_size
        self.observations = observation_buffer(count, net.n_agents, self.observation_sizes.max())
        self.action_sizes = net.inputs.sizes + message_size
        self.actions = np.zeros((count, net.n_agents, self.action_sizes.max()))
        self.everyone: Ints = np.arange(count, dtype=np.uint32)
        self.plant = build_plant(settings)
        self.copies = build_copies(settings, count)
        self.channel = open_channel(settings.links, count)
        self.seeded = False

        self._port = open_port(self.channel, net.states.sizes + message_size, lane=0)
        self._exchange = Exchange(
            net.states.offsets.astype(np.uint32),
            net.states.order.astype(np.uint32),
            net.inputs.sizes.astype(np.uint32),
            message_size,
            settings.message_limit,
            self.observations,
        )
        lanes = group_size(self.plant, count)
        shared = (self.plant, self.copies, self._exchange, self.channel, self._port, self.actions)
        self._advances = []
        for rows in threads.pieces(count, self.observations.size):
            buffers = Buffers(*shared, build_tile(settings, lanes or 1))
            self._advances.append(Bound(advance, buffers, self.everyone[rows], lanes, free=(0,)))
        self._restart = Bound(restart, buffers, lanes, free=(self.everyone, np.zeros((0, 0))))

    @property
    def states(self) -> Floats:
        return self.copies.z[:, : self.settings.network.n_states]

    def reset(self, seed: Seeds, options: dict[str, Any] | None = None) -> None:
        """Start an episode in every copy. The first reset draws a seed if it is given none."""
        start = (options or {}).get("state")
        if start is not None:
            count, n = self.states.shape
            limit = self.settings.state_limit
            start = np.zeros((count, n)) + state_vector("options['state']", start, n, limit, count)
        if seed is not None or not self.seeded:
            self.copies.key[:], self.channel.key[:] = plant_and_link_keys(seed, len(self.everyone))
            self.copies.episodes[:] = self.channel.traffic[:] = 0
            self.channel.tick[:] = -1
            self.seeded = True
        self.restart(self.everyone, start)

    def restart(self, which: Ints, states: Floats | None = None) -> None:
        self._restart(which, np.zeros((0, 0)) if states is None else states)

    def advance(self) -> int:
        """Take a step and return how many episodes ended. A bad action changes nothing."""
        if len(self._advances) == 1:
            ended: int = self._advances[0](self.max_cycles)
        elif np.isfinite(self.actions).all():
            ended = sum(threads.share(lambda piece: piece(self.max_cycles), self._advances))
        else:
            ended = BAD_ACTION
        if ended == BAD_ACTION:
            copy, agent, _ = np.argwhere(~np.isfinite(self.actions))[0]
            where = f" in copy {copy}" if len(self.everyone) > 1 else ""
            action = self.actions[copy, agent, : self.action_sizes[agent]]
            raise ValueError(f"the action of {self.agents[agent]}{where} is not finite: {action}")
        if audit.active:
            audit.note_steps(self.settings.network, len(self.everyone))
        return ended

    def observation_space(self, agent: int) -> Box:
        own = self.plant.limit[self.settings.network.states.entries(agent)]
        low, high = self.slot_bounds(agent)
        return self.box(np.concatenate([-own, low]), np.concatenate([own, high]))

    def slot_bounds(self, agent: int) -> tuple[Floats, Floats]:
        net = self.settings.network
        high = np.full((self.slots, self.slot_size), self.settings.message_limit)
        for slot, neighbor in zip(high, net.graph.neighbors(agent), strict=False):
            slot[: net.states.sizes[neighbor]] = self.plant.limit[net.states.entries(neighbor)]
        low = -high
        low[:, -1], high[:, -1] = 0.0, 1.0
        return low.ravel(), high.ravel()

    def action_space(self, agent: int) -> Box:
        net = self.settings.network
        limits = np.full(self.action_sizes[agent], self.settings.message_limit)
        limits[: net.inputs.sizes[agent]] = self.plant.limit[
            net.n_states + net.inputs.entries(agent)
        ]
        return self.box(-limits, limits)

    def state_space(self) -> Box:
        return self.box(-self.settings.state_limits, self.settings.state_limits)

    def box(self, low: Floats, high: Floats) -> Box:
        dtype = self.settings.dtype
        return Box(low.astype(dtype), high.astype(dtype), dtype=dtype.type)
