"""The relay view: sizing its buffers to the links, and handing out what has arrived."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from lqrnet.blocks import Blocks
from lqrnet.envs.senses import Senses, observation_buffer
from lqrnet.envs.views.board import Board, Notices
from lqrnet.envs.views.records import Log, Own, collect_samples, relay_records
from lqrnet.envs.views.view import View
from lqrnet.links import Links
from lqrnet.links.channel import LossStream, open_port
from lqrnet.links.patches import Patches, positions, sources
from lqrnet.links.timing import Timing
from lqrnet.links.widths import EXACT_BITS
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import Bound

_MAX_AGENTS_IN_FULL = 256


class Samples(NamedTuple):
    """Transitions that agents have newly come to hold in full, one per row.

    A row is [states, applied actions, next states, summed cost] over the agent's patch, each part
    padded to the largest patch. The arrays are valid until the next step.
    """

    run: Ints
    agent: Ints
    tick: Ints  # the same transition has the same tick at every agent
    rows: Floats
    due: Ints  # (runs,): the newest tick that has had the time to reach every agent
    first: Bools  # whether the transition began an episode
    own_cost: Floats  # the agent's own share of the summed cost
    board: Notices  # for what a learner has to tell the patch besides samples


def relay_fits(links: Links, outputs: Blocks, inputs: Blocks, hops: int, spare: float) -> bool:
    """Say whether every record can be relayed to every agent in `spare` bits a step."""
    if links.bits is None or not links.count:
        return True
    if len(outputs) > _MAX_AGENTS_IN_FULL:
        return False
    patches = Patches.within(links.graph, None, outputs, inputs)
    return bool(
        hops * EXACT_BITS * _packet_floats(patches, Timing.of(links, hops, None)).max() <= spare
    )


def _packet_floats(patches: Patches, timing: Timing) -> Ints:
    """Return the numbers that each agent sends in a round."""
    members = (patches.members >= 0).sum(axis=1)
    return members + timing.window * (patches.states.counts + patches.inputs.counts + members)


class RelayView(View):
    """`Relay` specifies this view. Records go on travelling when an episode ends."""

    def __init__(self, senses: Senses, hops: int, radius: int | None) -> None:
        super().__init__(senses)
        layout, channel, copies = senses.layout, senses.channel, len(senses.everyone)
        outputs, inputs, graph = layout.outputs, layout.inputs, layout.links.graph
        if radius is None and layout.agents > _MAX_AGENTS_IN_FULL:
            raise ValueError(
                f"relaying every record to every agent is limited to {_MAX_AGENTS_IN_FULL} agents, "
                f"and this network has {layout.agents:,}: give a radius"
            )
        self.patches = patches = Patches.within(graph, radius, outputs, inputs)
        self._timing = timing = Timing.of(layout.links, hops, radius)
        agents, most_members = patches.members.shape
        self.sizes = np.full(agents, timing.history * patches.row_size)
        self.observations = observation_buffer(copies, agents, self.sizes[0])

        members = (patches.members >= 0).sum(axis=1)
        record = outputs.widest + inputs.widest + 1
        floats = _packet_floats(patches, timing)
        port = open_port(
            channel,
            floats,
            LossStream.RECORDS,
            self.allowance.take(hops * floats, "the relay's records too", exact=True),
            width=most_members * (1 + timing.window * record),
            rounds=hops,
            outlives_episodes=True,
        )
        slots = (copies, agents, timing.depth)
        records = observation_buffer(copies, agents, timing.depth * most_members * record)
        log = Log(
            records=records.reshape(*slots, most_members, record),
            newest=np.zeros((copies, agents, most_members), np.int64),
            missing=np.zeros(slots, np.int32),
            wanted=np.zeros(slots, bool),
            members=members,
            first=np.zeros((copies, timing.depth), bool),
            position=positions(patches.members, np.arange(agents), np.arange(agents)),
            source=sources(graph, patches.members),
            window=timing.window,
            action_start=outputs.widest,
        )
        splits = (outputs.offsets, outputs.order, inputs.offsets, inputs.order)
        own = Own(*splits, senses.readings, senses.inputs, senses.rewards, senses.terminated)
        shared = (log, patches.states, patches.inputs)
        self.ports = [port]
        self._relay = Bound(
            relay_records, *shared, port, own, hops, self.observations, free=(senses.everyone,)
        )

        capacity = math.prod(slots)
        self._labels = np.zeros((3, capacity), np.int64)
        self._rows = np.zeros((capacity, 2 * patches.states.width + patches.inputs.width + 1))
        self._first, self._own_cost = np.zeros(capacity, bool), np.zeros(capacity)
        self._collect = Bound(
            collect_samples, *shared, channel, self._labels, self._rows, self._first, self._own_cost
        )
        self._board = Board(senses, self.allowance, hops, radius)

    def update(self, copies: Ints) -> None:
        self._relay(copies)
        self._board.pass_on(copies)

    def reserve_notices(self, floats: Ints) -> None:
        self._board.reserve(floats)

    def collect(self) -> Samples:
        new = slice(self._collect())
        run, agent, tick = self._labels[:, new]
        due = self.senses.channel.tick - (self._timing.history - 1)
        first, own_cost = self._first[new], self._own_cost[new]
        return Samples(run, agent, tick, self._rows[new], due, first, own_cost, self._board)

    def space(self, agent: int) -> Box:
        # Padding has the number -1, and so borrows the limit of the last state or input.
        states, inputs = self.patches.states.number[agent], self.patches.inputs.number[agent]
        values = np.concatenate(
            [self.layout.output_limits[states], self.layout.action_limits[inputs]]
        )
        flags = np.ones(self.patches.members.shape[1])
        low, high = np.concatenate([-values, 0 * flags]), np.concatenate([values, flags])
        return self.layout.box(*(np.tile(row, self._timing.history) for row in (low, high)))
