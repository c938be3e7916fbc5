"""Whose observations to change in each replay, so that any leak shows in a few of them.

An agent may act on the observations of those within `reach` links of it. For each agent, and each
other one beyond that, some probe changes the latter and keeps all that the former may act on.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqrnet.envs.senses import agent_names
from lqrnet.links import Links
from lqrnet.support.arrays import Ints, Sparse


class Probe(NamedTuple):
    kept: frozenset[str]  # they are shown what they saw before
    watched: frozenset[str]  # they should therefore act as before


def probes_for(links: Links, reach: int) -> list[Probe]:
    """With a given degree and reach, their number grows with the logarithm of the agents'."""
    allowed = links.usable.within(reach)  # [hearer, source]
    names, probes = np.array(agent_names(allowed.shape[0])), []
    for apart in _sets_far_apart(allowed):
        for changed in _halves(apart):
            is_changed = np.isin(np.arange(len(names)), changed)
            kept, watched = (names[~some].tolist() for some in (is_changed, allowed @ is_changed))
            if watched:
                probes.append(Probe(frozenset(kept), frozenset(watched)))
    return probes


def _sets_far_apart(allowed: Sparse) -> list[Ints]:
    """Split the agents into sets, so that nobody may act on two of one set."""
    clashes = (allowed.T @ allowed).tocsr()
    sets = np.zeros(clashes.shape[0], int)
    for agent in np.flatnonzero(np.diff(clashes.indptr) > 1):
        others = clashes.indices[clashes.indptr[agent] : clashes.indptr[agent + 1]]
        taken = set(sets[others[others < agent]].tolist())
        sets[agent] = next(number for number in itertools.count() if number not in taken)
    return [np.flatnonzero(sets == number) for number in range(sets.max() + 1)]


def _halves(agents: Ints) -> Iterator[Ints]:
    """Yield subsets, so that each agent is in one that lacks any given other."""
    count = next(k for k in itertools.count(1) if math.comb(k, k // 2) >= len(agents))
    # Each agent is left out of another half of the subsets, and no half contains another.
    absences = list(itertools.islice(itertools.combinations(range(count), count // 2), len(agents)))
    for subset in range(count):
        yield agents[[subset not in absence for absence in absences]]
