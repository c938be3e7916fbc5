"""The channel that carries packets of numbers between agents, and counts them.

A protocol opens a port, and runs its rounds on it between two plant steps. In a round it writes
each agent's packet to `port.packets`, calls `transmit`, and asks `landed` what each link delivered.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lqrnet.links import Links
from lqrnet.links.widths import ShortFloat, shortened
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.compiled import inlined, kernel_part, lean_kernel
from lqrnet.support.memory import usable_memory
from lqrnet.support.streams import Group, branch, uniform

#: The age that `landed` gives where a link delivered no packet.
NOTHING = -1
#: The columns of `Channel.traffic`.
FLOATS, BITS = 0, 1
#: The rows of `Channel.chances`, after the two of `Links.loss_chances`.
_LONG_RUN = 2
_MAX_BYTES_IN_FLIGHT, _FEW_BYTES = 2**32, 2**26
#: The steps that a packet takes fit in this.
_Steps = np.int16


class LossStream(IntEnum):
    """Ports on different streams lose packets independently. Seeded episodes rely on the values."""

    EXCHANGE = 0
    FURTHER_ROUNDS = 1
    COSTS = 2
    RECORDS = 3
    NOTICES = 4


#: The stream that begins and ends outages, which all ports then meet.
_OUTAGES = 5


class Channel(NamedTuple):
    """The links of a batch of simulations, as kernels read them."""

    offsets: Ints  # agent i receives on the links offsets[i]:offsets[i + 1]
    sender: Ints
    schedule: Ints  # (period, links): each link's delay, or NOTHING while it is down
    chances: Floats  # (3, links): of a loss. Without any loss, it has no columns
    jitter: int
    latency: int  # the most steps that a packet takes
    is_even: bool  # whether all take that many
    is_perfect: bool
    float_bits: int
    key: Ints  # per copy, as are the rest: decides which packets are lost
    step: Ints  # within the episode
    tick: Ints  # exchanges since seeding: one per step and one per start of an episode
    traffic: Ints  # (copies, 2): the floats and the bits sent since seeding, lost ones included
    is_out: Bools  # (copies, links): in an outage. Without bursts, it has no columns


class Port(NamedTuple):
    """One protocol's packets on a channel. Only this module reads the fields after `form`."""

    channel: Channel
    packets: Floats  # (copies, agents, width): what each agent is about to send
    form: ShortFloat  # of their numbers
    fates: Ints  # (rounds, links): the steps that the first copy's latest packets take, or NOTHING
    ages: Ints  # (copies, links): of what landed in the latest round
    floats: Ints  # (links,): a packet's size without padding
    first_floats: int  # their sum over the links that are up at an episode's start
    #: (copies, rows, width): what landed. It has a row for each sender, or for each link where
    #: their packets do not all take equally long. If nothing is kept, it is `packets` itself.
    inbox: Floats
    rows: Ints  # (links,): each one's in `inbox`
    kept: Floats  # (copies, rounds, slots, agents, width): the latest steps' packets
    #: (copies, rounds, slots, links): the ages of what lands in the coming steps. On uneven links,
    #: a further slot takes what never lands, and the last has the age of the newest that has.
    due: Ints
    stream: int
    outlives_episodes: bool


class Round(NamedTuple):
    """What the first copy sent on each link in one round, for recordings and pictures."""

    sent: Bools
    bits: Ints
    takes: Ints  # the steps until it lands, or NOTHING
    packets: Sequence[np.ndarray | None] | Floats | None = None  # None: the protocol's own affair


def open_channel(links: Links, copies: int, float_bits: int) -> Channel:
    lossy = len(links.losses) * bool(links.losses.any())
    # Unsigned indices spare compiled loops the check for negative ones.
    return Channel(
        links.graph.offsets.astype(np.uint32),
        links.graph.sender.astype(np.uint32),
        np.where(links.schedule, links.delays, NOTHING).astype(_Steps),
        np.vstack([links.loss_chances, links.losses])[:, :lossy].copy(),
        links.jitter,
        links.latency,
        links.is_even,
        links.is_perfect,
        float_bits,
        key=np.zeros(copies, np.uint64),
        step=np.zeros(copies, np.int64),
        tick=np.zeros(copies, np.int64),
        traffic=np.zeros((copies, 2), np.int64),
        is_out=np.zeros((copies, lossy * (links.burst is not None)), bool),
    )


def open_port(
    channel: Channel,
    floats: Ints,
    stream: LossStream,
    form: ShortFloat,
    *,
    width: int | None = None,
    rounds: int = 1,
    outlives_episodes: bool = False,
    queued: bool = True,
) -> Port:
    """Open a port on which agent i sends packets of `floats[i]` numbers, padded to `width`.

    Args:
        form: What an `Allowance` has granted.
        queued: If not, the caller keeps its packets, and asks `fates_of` when they land.
    """
    copies, agents, links = len(channel.key), len(floats), len(channel.sender)
    width, is_sorted = width or int(floats.max()), queued and not channel.is_even
    slots, rows = channel.latency * queued + is_sorted, links if is_sorted else agents
    require_room_in_flight(
        copies * (8 * width * (rounds * slots * agents + rows) + 2 * rounds * slots * links)
    )
    per_link, packets = floats[channel.sender].astype(np.int64), np.zeros((copies, agents, width))
    return Port(
        channel,
        packets,
        form,
        fates=np.zeros((rounds, links), _Steps),
        ages=np.zeros((copies, links), _Steps),
        floats=per_link,
        first_floats=int(per_link[channel.schedule[0] != NOTHING].sum()),
        inbox=np.zeros((copies, rows, width)) if slots else packets,
        rows=np.arange(links, dtype=np.uint32) if is_sorted else channel.sender,
        kept=np.zeros((copies, rounds, slots, agents, width)),
        due=np.zeros((copies, rounds, slots + 2 * is_sorted, links), _Steps),
        stream=int(stream),
        outlives_episodes=outlives_episodes,
    )


def require_room_in_flight(octets: int) -> None:
    if octets > _FEW_BYTES and octets > (limit := min(_MAX_BYTES_IN_FLIGHT, usable_memory())):
        raise ValueError(
            f"the packets in flight would take over {limit / 2**30:.3g} GiB: use fewer copies, "
            f"fewer rounds, or a shorter link_delay or link_jitter"
        )


def fates_of(port: Port, copy: int) -> list[int]:
    """Return the steps that each packet of the latest round takes, on a port without a queue."""
    fates: list[int] = port.ages[copy].tolist()
    return fates


def latest_rounds(port: Port) -> list[Round]:
    channel = port.channel
    up = channel.schedule[channel.step[0] % len(channel.schedule)] != NOTHING
    return [Round(up, port.floats * port.form.bits * up, takes.copy()) for takes in port.fates]


@inlined
def landed(port: Port, copy: int, link: int) -> tuple[Floats, int]:
    """Return the packet that a link delivered in the latest round, and its age in steps.

    Where the age is `NOTHING`, the packet must not be read. A packet that a newer one has overtaken
    is not delivered.
    """
    return port.inbox[copy, port.rows[link]], port.ages[copy, link]


@kernel_part
def next_tick(channel: Channel, copies: Group) -> None:
    """Begin an exchange, in which outages begin and end."""
    for e in copies:
        channel.tick[e] += 1
    is_out = channel.is_out
    if not is_out.shape[1]:
        return
    for e in copies:
        stream = branch(branch(channel.key[e], channel.tick[e]), _OUTAGES)
        for link in range(is_out.shape[1]):
            stream, draw = uniform(stream)
            after = np.uint64(is_out[e, link] if channel.tick[e] else _LONG_RUN)
            is_out[e, link] = (draw + 1) / 2 < channel.chances[after, link]


@lean_kernel
def transmit(port: Port, turn: int, copies: Group) -> None:
    """Run round number `turn`. It rounds `port.packets` to the port's format."""
    channel = port.channel
    _count(port, copies, 1)
    if port.form.bits < channel.float_bits:
        _shorten(port, copies)
    if channel.is_perfect:
        return
    _send(port, copies)
    if channel.chances.shape[1]:
        _lose(port, turn, copies)
    if channel.jitter:
        _hold_up(port, turn, copies)
    if len(copies) and copies[0] == 0:
        for link in range(port.ages.shape[1]):
            port.fates[turn, link] = port.ages[0, link]
    if not port.kept.shape[2]:
        return
    if channel.is_even:
        _swap(port, turn, copies)
    else:
        _sort(port, turn, copies)


@lean_kernel
def recall(port: Port, copy: int) -> None:
    """Drop the packets that a copy still has in flight."""
    due = port.due
    for turn in range(due.shape[1]):
        for slot in range(due.shape[2]):
            for link in range(due.shape[3]):
                due[copy, turn, slot, link] = NOTHING
        for link in range(0 if port.channel.is_even else due.shape[3]):
            due[copy, turn, -1, link] = port.channel.latency + 1


@lean_kernel
def withdraw(port: Port, copies: Group) -> None:
    """Take the latest round off the traffic, for a protocol that replaces it by its own."""
    _count(port, copies, -1)


@kernel_part
def _count(port: Port, copies: Group, times: int) -> None:
    channel = port.channel
    period, links = channel.schedule.shape
    if period == 1:
        for e in copies:
            channel.traffic[e, FLOATS] += times * port.first_floats
            channel.traffic[e, BITS] += times * port.first_floats * port.form.bits
        return
    for e in copies:
        phase, sent = channel.step[e] % period, 0
        for link in range(links):
            sent += port.floats[link] * (channel.schedule[phase, link] != NOTHING)
        channel.traffic[e, FLOATS] += times * sent
        channel.traffic[e, BITS] += times * sent * port.form.bits


@kernel_part
def _shorten(port: Port, copies: Group) -> None:
    packets = port.packets
    for e in copies:
        for i in range(packets.shape[1]):
            for k in range(packets.shape[2]):
                packets[e, i, k] = shortened(packets[e, i, k], port.form)


@kernel_part
def _send(port: Port, copies: Group) -> None:
    """Put in `port.ages` how many steps each packet takes, were there no loss and no jitter."""
    channel, takes = port.channel, port.ages
    period, links = channel.schedule.shape
    if period == 1:
        for link in range(links):
            for e in copies:
                takes[e, link] = channel.schedule[0, link]
        return
    for e in copies:
        phase = channel.step[e] % period
        for link in range(links):
            takes[e, link] = channel.schedule[phase, link]


@kernel_part
def _stream(key: np.uint64, tick: int, stream: int, turn: int) -> np.uint64:
    return branch(branch(branch(key, tick), stream), turn)


@kernel_part
def _lose(port: Port, turn: int, copies: Group) -> None:
    """NOTHING has all bits set, so `|` can lose a packet without a branch."""
    channel, takes, losses = port.channel, port.ages, port.channel.chances[_LONG_RUN]
    if channel.is_out.shape[1]:
        for link in range(len(losses)):
            for e in copies:
                takes[e, link] |= -_Steps(channel.is_out[e, link])
        return
    for e in copies:
        stream = _stream(channel.key[e], channel.tick[e], port.stream, turn)
        for link in range(len(losses)):
            stream, draw = uniform(stream)
            takes[e, link] |= np.float64((draw + 1) / 2 - losses[link]).view(np.int64) >> 63


@kernel_part
def _hold_up(port: Port, turn: int, copies: Group) -> None:
    channel, takes, jitter = port.channel, port.ages, port.channel.jitter
    for e in copies:
        stream = branch(_stream(channel.key[e], channel.tick[e], port.stream, turn), -1)
        for link in range(takes.shape[1]):
            stream, draw = uniform(stream)
            later = min(int((draw + 1) / 2 * (jitter + 1)), jitter)
            takes[e, link] += later * (takes[e, link] != NOTHING)


@kernel_part
def _swap(port: Port, turn: int, copies: Group) -> None:
    """Where all packets take equally long, swap this round's for those that land now."""
    channel, ages, due = port.channel, port.ages, port.due
    delay, lane = np.uint64(channel.latency), np.uint64(turn)
    for e in copies:
        clock = np.uint64(channel.tick[e] if port.outlives_episodes else channel.step[e])
        slot, too_soon = clock % delay, -_Steps(clock < delay)
        for link in range(ages.shape[1]):
            landing, due[e, lane, slot, link] = due[e, lane, slot, link], ages[e, link]
            ages[e, link] = landing | too_soon
        sent, kept, inbox = port.packets[e].flat, port.kept[e, lane, slot].flat, port.inbox[e].flat
        for k in range(len(sent)):
            inbox[k], kept[k] = kept[k], sent[k]


@kernel_part
def _sort(port: Port, turn: int, copies: Group) -> None:
    """Otherwise note when each packet lands, and hand each link the one that lands now."""
    channel, ages, due, (agents, width) = port.channel, port.ages, port.due, port.packets.shape[1:]
    depth, lane = channel.latency + 1, np.uint64(turn)
    never, newest = np.uint64(depth), np.uint64(depth + 1)
    for e in copies:
        if turn == 0 and (channel.tick[e] if port.outlives_episodes else channel.step[e]) == 0:
            recall(port, e)
        slot = np.uint64(channel.tick[e]) % never
        now = np.int64(slot)
        for i in range(agents):
            for k in range(width):
                port.kept[e, lane, slot, i, k] = port.packets[e, i, k]
        for link in range(ages.shape[1]):
            takes = ages[e, link]
            then = np.uint64(now + takes - depth * (now + takes >= depth))
            # Of two packets that land together, the newer is noted later, and so stays.
            due[e, lane, never if takes == NOTHING else then, link] = takes
            age, due[e, lane, slot, link] = due[e, lane, slot, link], NOTHING
            held = min(due[e, lane, newest, link] + 1, depth)
            is_news = np.uint64(age) < np.uint64(held)  # NOTHING becomes huge
            ages[e, link] = age if is_news else NOTHING
            due[e, lane, newest, link] = age if is_news else held
            sent = np.uint64(now - age + depth * (age > now) if is_news else now)
            for k in range(width):
                port.inbox[e, link, k] = port.kept[e, lane, sent, channel.sender[link], k]
