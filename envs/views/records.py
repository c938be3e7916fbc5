"""The relay protocol, as kernels.

At each tick, agent j writes the record [x_j, the u_j that led to it, that step's cost g_j]. A
packet holds, for each member of the sender's patch, the tick of its newest record and the last
`window` records. A cost of NaN marks a record that is not there.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.links.channel import NOTHING, Channel, Port, landed, transmit
from lqrnet.links.patches import Entries
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import kernel_part, lean_kernel


class Log(NamedTuple):
    """What each agent has heard. Tick t has the slot t % depth."""

    records: Floats  # (copies, agents, depth, members, record)
    newest: Ints  # (copies, agents, members)
    missing: Ints  # (copies, agents, depth): records not yet heard
    wanted: Bools  # (copies, agents, depth): a valid transition that has not been handed out
    members: Ints  # (agents,)
    first: Bools  # (copies, depth): the transition began an episode
    position: Ints  # (agents,): of each in its own patch
    source: Ints  # (links, members): where the receiver's member is in the sender's patch, or -1
    window: int
    action_start: int  # within a record


class Own(NamedTuple):
    """Where each agent finds its own state, applied action and reward."""

    state_offsets: Ints
    state_order: Ints
    input_offsets: Ints
    input_order: Ints
    readings: Floats
    inputs: Floats
    rewards: Floats
    terminated: Bools


@kernel_part
def _write_own(log: Log, channel: Channel, own: Own, copies: Ints) -> None:
    records = log.records
    agents, depth, members, size = records.shape[1:]
    for e in copies:
        tick, stepped = channel.tick[e], channel.step[e] > 0
        if tick == 0:
            records[e] = np.nan
            log.newest[e] = -1
            log.wanted[e] = False
        slot = tick % depth
        log.first[e, slot] = channel.step[e] == 1
        for i in range(agents):
            me = log.position[i]
            for member in range(members):
                records[e, i, slot, member, size - 1] = np.nan
            for k in range(size):
                records[e, i, slot, me, k] = 0.0
            for k in range(own.state_offsets[i + 1] - own.state_offsets[i]):
                entry = own.state_order[own.state_offsets[i] + k]
                records[e, i, slot, me, k] = own.readings[e, entry]
            if stepped:
                for k in range(own.input_offsets[i + 1] - own.input_offsets[i]):
                    entry = own.input_order[own.input_offsets[i] + k]
                    records[e, i, slot, me, log.action_start + k] = own.inputs[e, entry]
                records[e, i, slot, me, size - 1] = -own.rewards[e, i]
            log.newest[e, i, me] = tick
            log.missing[e, i, slot] = log.members[i] - 1
            # A terminal step has a clipped state and a charge in its cost.
            log.wanted[e, i, slot] = stepped and not own.terminated[e]


@kernel_part
def _pack(log: Log, channel: Channel, packets: Floats, copies: Ints) -> None:
    records = log.records
    agents, depth, _, size = records.shape[1:]
    for e in copies:
        tick = channel.tick[e]
        now, oldest = tick % depth, max(tick - depth + 1, 0)
        for i in range(agents):
            for member in range(log.members[i]):
                at = member * (1 + log.window * size)
                newest = log.newest[e, i, member]
                packets[e, i, at] = newest
                for age in range(log.window):
                    start = at + 1 + age * size
                    packets[e, i, start + size - 1] = np.nan
                    if newest - age >= oldest:
                        slot = now - (tick - newest + age)  # a negative slot wraps around
                        for k in range(size):
                            packets[e, i, start + k] = records[e, i, slot, member, k]


@kernel_part
def _unpack(log: Log, port: Port, copies: Ints) -> None:
    records, channel = log.records, port.channel
    agents, depth, _, size = records.shape[1:]
    for e in copies:
        tick = channel.tick[e]
        now, oldest = tick % depth, max(tick - depth + 1, 0)
        for i in range(agents):
            for link in range(channel.offsets[i], channel.offsets[i + 1]):
                packet, packet_age = landed(port, e, link)
                for member in range(0 if packet_age == NOTHING else log.members[i]):
                    if log.source[link, member] < 0:
                        continue
                    at = log.source[link, member] * (1 + log.window * size)
                    newest = int(packet[at])
                    log.newest[e, i, member] = max(log.newest[e, i, member], newest)
                    for age in range(min(log.window, newest - oldest + 1)):
                        slot, start = now - (tick - newest + age), at + 1 + age * size
                        lacking = np.isnan(records[e, i, slot, member, size - 1])
                        if lacking and not np.isnan(packet[start + size - 1]):
                            for k in range(size):
                                records[e, i, slot, member, k] = packet[start + k]
                            log.missing[e, i, slot] -= 1


@kernel_part
def _show(
    log: Log, states: Entries, inputs: Entries, channel: Channel, out: Floats, copies: Ints
) -> None:
    records = log.records
    agents, depth, members, size = records.shape[1:]
    n, m = states.number.shape[1], inputs.number.shape[1]
    row = n + m + members
    for e in copies:
        out[e] = 0.0
        now, history = channel.tick[e] % depth, min(out.shape[2] // row, channel.step[e] + 1)
        for i in range(agents):
            for age in range(history):
                slot, at = now - age, age * row
                known = at + n + m
                for member in range(log.members[i]):
                    out[e, i, known + member] = not np.isnan(records[e, i, slot, member, size - 1])
                for k in range(n):
                    member = states.member[i, k]
                    if states.number[i, k] >= 0 and out[e, i, known + member]:
                        out[e, i, at + k] = records[e, i, slot, member, states.place[i, k]]
                for k in range(m):
                    member, place = inputs.member[i, k], log.action_start + inputs.place[i, k]
                    if inputs.number[i, k] >= 0 and out[e, i, known + member]:
                        out[e, i, at + n + k] = records[e, i, slot, member, place]


@lean_kernel
def relay_records(
    log: Log,
    states: Entries,
    inputs: Entries,
    port: Port,
    own: Own,
    rounds: int,
    observations: Floats,
    copies: Ints,
) -> None:
    """Write this tick's records, run the rounds, and fill the observations."""
    channel = port.channel
    _write_own(log, channel, own, copies)
    for turn in range(rounds):
        _pack(log, channel, port.packets, copies)
        transmit(port, turn, copies)
        _unpack(log, port, copies)
    _show(log, states, inputs, channel, observations, copies)


@lean_kernel
def collect_samples(
    log: Log,
    states: Entries,
    inputs: Entries,
    channel: Channel,
    labels: Ints,
    rows: Floats,
    first: Bools,
    own_cost: Floats,
) -> int:
    """Hand out, once each, the transitions whose records are complete. Return their number."""
    records = log.records
    copies, agents, depth, _, size = records.shape
    n, m = states.number.shape[1], inputs.number.shape[1]
    count = 0
    for e in range(copies):
        now = channel.tick[e] % depth
        for i in range(agents):
            for age in range(depth - 1):
                slot = now - age
                if (
                    not log.wanted[e, i, slot]
                    or log.missing[e, i, slot]
                    or log.missing[e, i, slot - 1]
                ):
                    continue
                log.wanted[e, i, slot] = False
                labels[0, count], labels[1, count], labels[2, count] = e, i, channel.tick[e] - age
                first[count] = log.first[e, slot]
                own_cost[count] = records[e, i, slot, log.position[i], size - 1]
                for k in range(n):
                    member, place = states.member[i, k], states.place[i, k]
                    real = states.number[i, k] >= 0
                    rows[count, k] = records[e, i, slot - 1, member, place] if real else 0.0
                    rows[count, n + m + k] = records[e, i, slot, member, place] if real else 0.0
                for k in range(m):
                    member, place = inputs.member[i, k], log.action_start + inputs.place[i, k]
                    real = inputs.number[i, k] >= 0
                    rows[count, n + k] = records[e, i, slot, member, place] if real else 0.0
                cost = 0.0
                for member in range(log.members[i]):
                    cost += records[e, i, slot, member, size - 1]
                rows[count, 2 * n + m] = cost
                count += 1
    return count
