"""Networks of agents with one state and one input. In all of them B = Q = I."""

import numpy as np
from scipy import sparse

from lqrnet.envs.scenarios.scenario import (
    Scenario,
    agent_count,
    chain_links,
    floor_links,
    ring_links,
)
from lqrnet.graphs import Graph
from lqrnet.network import Network
from lqrnet.support import audit
from lqrnet.support.arrays import Ints, Matrix
from lqrnet.support.checks import whole_number


@audit.unwatched()
def paper() -> Scenario:
    """The four agents of Wang, Lin, Jafarkhani and Zhang (2020).

    All are coupled, but links form only the path 0-1-2-3. A and W are as printed, and R = I.
    The open loop is barely stable. The printed first gain does not stabilise, so the published
    start here is a tenth of it.
    """
    A = [[0.2, 0.4, 0.1, 0.01], [0.4, 0.2, 0.3, 0.1], [0.1, 0.3, 0.3, 0.4], [0.2, 0.1, 0.5, 0.3]]
    W = [[0.5, 0.5, 0, 0], [0.5, 0.3, 0.2, 0], [0, 0.2, 0.2, 0.6], [0, 0, 0.6, 0.4]]
    K1 = [[1, 1, 0.0004, 2], [1, 0.2, 1, 0.1], [4, 0.1, 1, 3], [0.2, 0.1, 0.3, 0.2]]
    return _scenario(Network(A, np.eye(4), comm=chain_links(4), weights=W), np.array(K1) / 10)


@audit.unwatched()
def ring(n_agents: int = 10, seed: int = 0) -> Scenario:
    """An unstable ring of any size from 3.

    A has a diagonal uniform in 0.5 ± 0.1 and couples neighbours by 0.3, and R = I. Links follow
    the coupling. The published start is 0.4 I.
    """
    count = agent_count(n_agents, low=3)
    return _coupled_on(ring_links(count), count, 0.3, _generator(seed))


@audit.unwatched()
def lattice(n_agents: int = 9, seed: int = 0) -> Scenario:
    """An unstable square lattice of any size, filled row by row.

    As `ring`, but each agent is coupled to up to four neighbours by 0.2.
    """
    count = agent_count(n_agents, low=2)
    return _coupled_on(floor_links(count), count, 0.2, _generator(seed))


@audit.unwatched()
def random(n_agents: int = 10, seed: int = 0) -> Scenario:
    """An unstable random graph of any size, connected and of degree at most 3.

    As `ring`, but on a random path through all agents plus a random matching, with each
    direction's coupling uniform in 0.22 ± 0.05.
    """
    count, rng = agent_count(n_agents, low=2), _generator(seed)
    path = rng.permutation(count)[chain_links(count)]
    matching = rng.permutation(count)[: count - count % 2].reshape(-1, 2)
    return _coupled_on(np.vstack([path, matching]), count, 0.22, rng, spread=0.05)


@audit.unwatched()
def distant(n_agents: int = 6) -> Scenario:
    """A ring of any size from 5, where each agent is driven by one that it cannot see.

    x_i⁺ = 0.3 x_i + 0.9 x_(i+2) + u_i with R = 0.1 I, and links only between i and i + 1.
    The open loop is unstable. The published start is 0.3 I.
    """
    count = agent_count(n_agents, low=5)
    identity = sparse.eye_array(count, format="csr")
    A = 0.3 * identity + 0.9 * identity[(np.arange(count) + 2) % count]
    return _scenario(Network(A, identity, R=0.1 * identity, comm=ring_links(count)), 0.3 * identity)


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed))


def _coupled_on(
    links: Ints, count: int, strength: float, rng: np.random.Generator, spread: float = 0.0
) -> Scenario:
    diagonal = sparse.diags_array(rng.uniform(0.4, 0.6, count))
    coupling = Graph(count, links).adjacency.astype(float)
    coupling.data = rng.uniform(strength - spread, strength + spread, coupling.nnz)
    identity = sparse.eye_array(count, format="csr")
    return _scenario(Network(diagonal + coupling, identity, comm=links), 0.4 * identity)


def _scenario(network: Network, initial_gain: Matrix) -> Scenario:
    return Scenario(
        network, init_std=0.3, action_limit=3.0, state_limit=50.0, initial_gain=initial_gain
    )
