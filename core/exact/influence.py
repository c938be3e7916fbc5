"""How soon a noise or an input at one agent can move each state, be read, and be acted on."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lqrnet.links import Links
from lqrnet.links.news import News
from lqrnet.network import Network
from lqrnet.support.arrays import Bools, Floats, Ints, Matrix, gathering


class Onsets(NamedTuple):
    """For each of several noises, the first step at which it can reach a state or an input."""

    states: Ints  # (noises, states)
    inputs: Ints  # (noises, inputs)


class Spread:
    """News travels over links, `hops` rounds a step, and through the nonzeros of A and B."""

    def __init__(self, network: Network, links: Links, hops: int) -> None:
        self._states, self._inputs, self._links = network.states, network.inputs, links
        self._hops = hops
        self._by_state, self._by_input = _pattern(network.A), _pattern(network.B)
        self._by_sight = _sight(network)

    def ever(self) -> tuple[Bools, Bools]:
        """Return the (agents, states) and (agents, inputs) that each agent's noise ever reaches."""
        from scipy.sparse.csgraph import shortest_path

        by_agent = self._by_input @ gathering(self._inputs.owner, len(self._states)).T
        linked = self._links.usable.adjacency.astype(np.float32)
        leads_to = sparse.block_array([[self._by_state, by_agent], [self._by_sight, linked]]).T
        reach = np.isfinite(shortest_path(sparse.csr_array(leads_to), unweighted=True))
        n = self._states.total
        from_agents = gathering(self._states.owner, len(self._states)) @ reach[:n] > 0
        return from_agents[:, :n], from_agents[:, n + self._inputs.owner]

    def onsets(self, sources: Ints, times: Ints, cap: int, rng: np.random.Generator) -> Onsets:
        """Follow noise that enters the agents `sources` at the steps `times`, for `cap` steps.

        Inputs that have not heard by then get the onset `cap`, and states that have not moved a
        later one. Each noise meets losses of its own.
        """
        moved = np.where(self._states.owner[:, None] == sources, 0, cap + 1)
        news = News(self._links, self._hops, times, rng)
        for step in range(cap):
            news.advance(step, witnesses=self._by_sight @ (moved <= step) > 0)
            acting = news.known[self._inputs.owner]
            pushed = self._by_state @ (moved <= step) + self._by_input @ acting > 0
            moved[pushed & (moved > step)] = step + 1
        return Onsets(moved.T, np.minimum(news.first_steps, cap)[self._inputs.owner].T)


def sensing_lags(network: Network) -> Floats:
    """Return (readers, actors): after how many steps an agent's input can move another's reading.

    It is inf where it never does. Only the places of the nonzeros in A, B and C count.
    """
    by_state, by_sight = _pattern(network.A), _sight(network)
    by_agent = _pattern(network.B) @ gathering(network.inputs.owner, network.n_agents).T
    moved = by_agent.toarray() > 0
    lags = np.full((network.n_agents, network.n_agents), np.inf)
    for lag in range(1, network.n_states + 1):
        lags[(by_sight @ moved > 0) & (lags > lag)] = lag
        earlier, moved = moved, moved | (by_state @ moved > 0)
        if np.array_equal(earlier, moved):
            break
    return lags


def plant_hides_noises(network: Network, links: Links, hops: int) -> bool:
    """Say whether a state can reach an agent before the earlier states that moved it do.

    The agent can then not tell how much of that state is due to noise.
    """
    ages, agents = links.ages(hops), network.n_agents
    states, inputs = (gathering(part.owner, agents) for part in (network.states, network.inputs))
    # [moved, mover]. The direction counts, as news need not flow against a plant's own.
    moves = states @ (_pattern(network.A) @ states.T + _pattern(network.B) @ inputs.T)
    return any(
        (ages[:, movers] > ages[:, [agent]] + 1).any()
        for agent, movers in enumerate(moves.toarray() > 0)
    )


def plant_outruns_links(network: Network, links: Links, hops: int) -> bool:
    """Say whether a reading can reach an input sooner by way of the plant than over the links."""
    ages = links.ages(hops)
    by_plant = _chained(_chained(ages, sensing_lags(network)), ages)
    return bool((by_plant < ages)[network.inputs.sizes > 0][:, network.outputs.sizes > 0].any())


def _chained(second: Floats, first: Floats) -> Floats:
    """Return the least of second[i, k] + first[k, j] over k."""
    return np.array([(row[:, None] + first).min(axis=0) for row in second])


def _sight(network: Network) -> sparse.csr_array:
    """Return (agents, states), which is positive where one of the agent's outputs reads it."""
    by_owner = gathering(network.outputs.owner, network.n_agents)
    return sparse.csr_array(by_owner @ _pattern(network.C))


def _pattern(matrix: Matrix) -> sparse.csr_array:
    return sparse.csr_array(matrix != 0, dtype=np.float32)
