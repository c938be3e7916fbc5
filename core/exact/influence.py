"""How soon noise at one agent can move each state, and be acted on by each input."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lqrnet.links import Links
from lqrnet.network import Network
from lqrnet.support.arrays import Bools, Ints, Matrix

_NEVER = np.iinfo(np.int64).max


class Onsets(NamedTuple):
    """For each of several noises, the first step at which it can reach a state or an input."""

    states: Ints  # (noises, states)
    inputs: Ints  # (noises, inputs)


class Spread:
    """News travels over links, `hops` rounds a step, and through the nonzeros of A and B."""

    def __init__(self, network: Network, links: Links, hops: int) -> None:
        self._states, self._inputs, self._links = network.states, network.inputs, links
        self._hops = hops if links.loss else min(hops, network.n_agents)
        self._by_state, self._by_input = _pattern(network.A), _pattern(network.B)
        self._by_sight = _gathering(network.states.owner, network.n_agents)
        self._by_link = _gathering(links.graph.receiver, network.n_agents)

    def ever(self) -> tuple[Bools, Bools]:
        """Return the (agents, states) and (agents, inputs) that each agent's noise ever reaches."""
        from scipy.sparse.csgraph import shortest_path

        by_agent = self._by_input @ _gathering(self._inputs.owner, len(self._states)).T
        linked = self._links.usable.adjacency.astype(np.float32)
        leads_to = sparse.block_array([[self._by_state, by_agent], [self._by_sight, linked]]).T
        reach = np.isfinite(shortest_path(sparse.csr_array(leads_to), unweighted=True))
        n = self._states.total
        from_agents = self._by_sight @ reach[:n] > 0
        return from_agents[:, :n], from_agents[:, n + self._inputs.owner]

    def onsets(self, sources: Ints, times: Ints, cap: int, rng: np.random.Generator) -> Onsets:
        """Follow noise that enters the agents `sources` at the steps `times`, for `cap` steps.

        Inputs that have not heard by then get the onset `cap`, and states that have not moved a
        later one. Each noise meets losses of its own.
        """
        links, rounds = self._links, self._hops + 1
        moved = np.where(self._states.owner[:, None] == sources, 0, cap + 1)
        # When an agent knows, counted in rounds: the first of a step is its look at its own state.
        knows = np.full((len(self._states), len(sources)), _NEVER)
        for step in range(cap):
            knows[(self._by_sight @ (moved <= step) > 0) & (knows == _NEVER)] = step * rounds
            sent = step - links.delay
            up = links.schedule[(times + sent) % links.period].T
            for turn in range(self._hops if sent >= 0 and links.loss < 1 else 0):
                lands = up & (knows[links.graph.sender] <= sent * rounds + turn)
                lands &= knows[links.graph.receiver] == _NEVER
                if not (links.delay or lands.any()):
                    break
                if links.loss:
                    lands &= rng.random(lands.shape) >= links.loss
                knows[self._by_link @ lands > 0] = step * rounds + turn + 1
            acting = knows[self._inputs.owner] < _NEVER
            pushed = self._by_state @ (moved <= step) + self._by_input @ acting > 0
            moved[pushed & (moved > step)] = step + 1
        return Onsets(moved.T, np.minimum(knows // rounds, cap)[self._inputs.owner].T)


def _pattern(matrix: Matrix) -> Matrix:
    return sparse.csr_array(matrix != 0, dtype=np.float32)


def _gathering(owner: Ints, agents: int) -> Matrix:
    """Return the (agents, entries) matrix that adds up each agent's entries."""
    ones, entries = np.ones(len(owner), np.float32), np.arange(len(owner))
    return sparse.csr_array((ones, (owner, entries)), shape=(agents, len(owner)))
