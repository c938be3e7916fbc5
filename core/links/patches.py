"""Patches: for each agent, the agents whose records reach it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks
from lqrnet.graphs import Graph
from lqrnet.support.arrays import Bools, Floats, Ints, Matrix


class Entries(NamedTuple):
    """The states, or the inputs, of every patch: its members' entries, in the network's order.

    The arrays are (agents, most entries). On padding, `number` is -1 and the others are 0.
    """

    member: Ints  # position in the patch of the agent that owns the entry
    place: Ints  # position within that agent's block
    number: Ints  # position in the global vector

    @classmethod
    def of(cls, members: Ints, blocks: Blocks) -> "Entries":
        within_block = np.arange(blocks.widest) < blocks.sizes[members, None]
        present = (members >= 0)[..., None] & within_block
        agent, member, place = np.nonzero(present)
        number = blocks.order[blocks.offsets[members[agent, member]] + place]
        if not blocks.consecutive:
            rank = np.lexsort((number, agent))
            member, place, number = member[rank], place[rank], number[rank]
        spots = Blocks(present.sum(axis=(1, 2)))
        entries = cls(*(np.full((len(members), spots.widest), fill) for fill in (0, 0, -1)))
        entries.member[agent, spots.place] = member
        entries.place[agent, spots.place] = place
        entries.number[agent, spots.place] = number
        return entries

    @property
    def counts(self) -> Ints:
        return (self.number >= 0).sum(axis=1)

    @property
    def width(self) -> int:
        return self.number.shape[1]

    def own(self, blocks: Blocks) -> tuple[Ints, Ints]:
        """Return, for each entry of the global vector, its agent and its position in that patch."""
        return blocks.owner, positions(self.number, blocks.owner, np.arange(blocks.total))


class Patches:
    """`members` is (agents, largest patch): agent numbers in increasing order, padded with -1."""

    def __init__(self, members: Ints, states: Blocks, inputs: Blocks) -> None:
        self.members = members
        self.states = Entries.of(members, states)
        self.inputs = Entries.of(members, inputs)

    @classmethod
    def within(cls, graph: Graph, radius: int | None, states: Blocks, inputs: Blocks) -> "Patches":
        """Return the patches of that radius in links; with None, each is the whole network."""
        return cls(members_within(graph, radius), states, inputs)

    @property
    def row_size(self) -> int:
        """The length of one step's row in the relay's observation."""
        return self.states.width + self.inputs.width + self.members.shape[1]

    def gather(self, gain: Matrix) -> Floats:
        """Return (agents, patch inputs, patch states): each patch's part of a global gain."""
        rows, columns = np.broadcast_arrays(
            self.inputs.number[:, :, None], self.states.number[:, None, :]
        )
        real = (rows >= 0) & (columns >= 0)
        gains = np.zeros(real.shape)
        if real.any():  # behind sensors, no patch need hold both an input and an output
            gains[real] = gain[rows[real], columns[real]]
        return gains


def members_within(graph: Graph, radius: int | None) -> Ints:
    if radius is None:
        return np.tile(np.arange(graph.size), (graph.size, 1))
    reach = graph.within(radius)
    spots = Blocks(np.diff(reach.indptr))
    members = np.full((graph.size, spots.widest), -1)
    members[spots.owner, spots.place] = reach.indices
    return members


def sources(graph: Graph, members: Ints) -> Ints:
    """Return (links, members): where each member of the receiver's patch is in the sender's."""
    return positions(members, graph.sender[:, None], members[graph.receiver])


def paths_within_patches(graph: Graph, delivers: Bools, radius: int) -> Floats:
    """Return (agents, members): the links that each member's record crosses on its way to an agent.

    Only agents who have a member in their own patch pass its records on. It is inf where they never
    arrive, and 0 on padding.
    """
    from scipy.sparse.csgraph import dijkstra

    members = members_within(graph, radius)
    source, node = sources(graph, members), np.arange(members.size).reshape(members.shape)
    link, member = np.nonzero((source >= 0) & delivers[:, None])
    ends = node[graph.sender[link], source[link, member]], node[graph.receiver[link], member]
    passes = sparse.csr_array((np.ones(len(link)), np.array(ends, np.int32)), (members.size,) * 2)
    own = node[members == np.arange(graph.size)[:, None]]
    paths = dijkstra(passes, indices=own, min_only=True).reshape(members.shape)
    return np.where(members >= 0, paths, 0)


def positions(table: Ints, row: Ints, wanted: Ints) -> Ints:
    """Return where `wanted` stands in that row of `table`, or -1. The two broadcast.

    The table's rows increase, and are padded with -1.
    """
    holder, position = np.nonzero(table >= 0)
    stride = int(max(table.max(initial=0), wanted.max(initial=0))) + 1
    # The last key matches nothing, and ends every search.
    keys = np.append(holder * stride + table[holder, position], len(table) * stride)
    sought = row * stride + wanted
    found = np.searchsorted(keys, sought)
    return np.where((keys[found] == sought) & (wanted >= 0), np.append(position, -1)[found], -1)
