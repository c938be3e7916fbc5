"""Which states, inputs and outputs belong to which agent, and what they are called."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.support.arrays import Floats, Ints, real_array
from lqrnet.support.checks import BadValue

_MAX_AGENTS = 10_000_000


class Blocks:
    """A split of a vector among agents: into consecutive blocks, unless `owner` says otherwise."""

    def __init__(self, sizes: ArrayLike, owner: ArrayLike | None = None) -> None:
        self.sizes: Ints = np.array(sizes, dtype=np.int64)
        self.offsets: Ints = np.concatenate([[0], np.cumsum(self.sizes)])
        self.total = int(self.offsets[-1])
        self.widest = int(self.sizes.max())
        by_agent = np.repeat(np.arange(len(self.sizes)), self.sizes)
        #: For each entry of the vector, its agent and its place among that agent's entries.
        self.owner: Ints = by_agent if owner is None else np.array(owner, dtype=np.int64)
        self.place: Ints = np.empty(self.total, np.int64)
        #: Agent i's entries are `order[offsets[i]:offsets[i + 1]]`.
        self.order: Ints = np.argsort(self.owner, kind="stable")
        if not np.array_equal(self.owner[self.order], by_agent):
            raise ValueError("the owners do not agree with the agents' sizes")
        self.place[self.order] = np.arange(self.total) - self.offsets[by_agent]
        self.consecutive = np.array_equal(self.owner, by_agent)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, agent: int) -> slice | Ints:
        """Return what selects an agent's entries: a slice where they are consecutive."""
        block = slice(int(self.offsets[agent]), int(self.offsets[agent + 1]))
        return block if self.consecutive else self.order[block]

    def entries(self, agent: int) -> Ints:
        return self.order[self.offsets[agent] : self.offsets[agent + 1]]

    def matches(self, other: "Blocks") -> bool:
        return len(self) == len(other) and np.array_equal(self.owner, other.owner)

    def pad(self, vectors: Floats) -> Floats:
        """Spread (..., total) into (..., agents, widest), with zeros as padding."""
        padded = np.zeros((*vectors.shape[:-1], len(self), self.widest))
        padded[..., self.owner, self.place] = vectors
        return padded


def agent_blocks(
    n: int,
    m: int,
    state_dims: object,
    action_dims: object,
    state_owners: object,
    action_owners: object,
) -> tuple[Blocks, Blocks]:
    """Split n states and m inputs among agents; what is not given is split evenly."""
    states = given_split("state", state_dims, state_owners, n, least=1)
    inputs = given_split("action", action_dims, action_owners, m, least=0, agents=len(states or ()))
    if states and inputs and len(states) != len(inputs):
        names = [
            f"{prefix}_dims" if owners is None else f"{prefix}_owners"
            for prefix, owners in (("state", state_owners), ("action", action_owners))
        ]
        raise BadValue.of(
            names[0], f"lists {len(states)} agents, but {names[1]} lists {len(inputs)}"
        )
    agents = len(states or inputs or range(m))
    return (
        states or even_split("state_dims", n, agents, "states"),
        inputs or even_split("action_dims", m, agents, "inputs"),
    )


def given_split(
    prefix: str, dims: object, owners: object, total: int, least: int, agents: int = 0
) -> Blocks | None:
    """Return the split that sizes or owners give. Owners may leave the last `agents` unnamed."""
    what = {"state": "states", "action": "inputs", "output": "outputs"}[prefix]
    by_size, by_owner = f"{prefix}_dims", f"{prefix}_owners"
    sizes = None if dims is None else _whole_numbers(by_size, dims, least, "agent")
    if sizes is not None and sizes.sum() != total:
        raise BadValue.of(by_size, f"adds up to {sizes.sum()}, but there are {total} {what}")
    if owners is None:
        return None if sizes is None else Blocks(sizes)

    owner = _whole_numbers(by_owner, owners, 0, what[:-1])
    if len(owner) != total:
        raise BadValue.of(by_owner, f"has {len(owner)} entries, but there are {total} {what}")
    counts = np.bincount(owner, minlength=agents if sizes is None else len(sizes))
    if counts.min() < least:
        raise BadValue.of(
            by_owner,
            f"gives agent {counts.argmin()} no state. Agents are numbered from 0, "
            f"and each needs one",
        )
    if sizes is not None and not np.array_equal(sizes, counts):
        raise BadValue.of(by_owner, f"and {by_size} disagree: give only one of them")
    return Blocks(counts, owner)


def _whole_numbers(name: str, value: object, least: int, each: str) -> Ints:
    numbers = np.atleast_1d(real_array(name, value))
    sound = (numbers >= least) & (numbers <= _MAX_AGENTS) & (numbers == np.round(numbers))
    if numbers.ndim != 1 or not sound.all():
        raise BadValue.of(name, f"must list one whole number of at least {least} per {each}")
    return numbers.astype(np.int64)


def even_split(name: str, total: int, agents: int, what: str) -> Blocks:
    if total % agents:
        raise BadValue(
            name, f"{total} {what} do not split evenly among {agents} agents: give {name}"
        )
    return Blocks(np.full(agents, total // agents))


def entry_names(name: str, value: object, count: int) -> tuple[str, ...] | None:
    """Return a text for each state, input or output, if any are given."""
    if value is None:
        return None
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(entry, str) for entry in names):
        raise BadValue.of(name, "must be a list of texts")
    if len(names) != count:
        raise BadValue.of(name, f"must have {count} entries, got {len(names)}")
    return tuple(map(str, names))
