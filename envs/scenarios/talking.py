"""Networks on which agents do far better if they pass on what they know.

Each agent has one state and one input.
"""

import math

import numpy as np
from scipy import sparse

from lqrnet.envs.scenarios.scenario import Scenario, agent_count, chain_links, ring_links
from lqrnet.network import Network
from lqrnet.support import audit
from lqrnet.support.arrays import MAX_DENSE_STATES
from lqrnet.support.checks import BadValue, whole_number


@audit.unwatched()
def dispatch(n_agents: int = 8) -> Scenario:
    """Storage units on a chain, of which one can cheaply balance their total.

    x_i⁺ = 0.98 x_i + 0.3 u_i, and Q = 11' + 0.001 I charges the square of the sum. R is 100, but
    0.1 for agent N // 2, which therefore needs news from both ends. Any size from 2 to 2,000.
    """
    count = whole_number("n_agents", n_agents, 2, MAX_DENSE_STATES)
    identity, prices = np.eye(count), np.full(count, 100.0)
    prices[count // 2] = 0.1
    Q, R = 1 + 0.001 * identity, np.diag(prices)
    network = Network(0.98 * identity, 0.3 * identity, Q, R, comm=chain_links(count))
    total = math.sqrt(count / 8)  # the sum that one agent has to offset grows with the size
    return Scenario(network, init_std=0.3, action_limit=15.0 * total, state_limit=50.0 * total)


@audit.unwatched()
def partners(n_agents: int = 8) -> Scenario:
    """A ring on which each agent tracks the one opposite, and only one of the two moves cheaply.

    x_i⁺ = 0.99 x_i + 0.3 u_i, and Q = (I - S)'(I - S) + 0.01 I, where S shifts by N / 2. R is 0.1
    for the first half of the agents and 100 for the rest. Any even size from 4.
    """
    count = agent_count(n_agents, low=4)
    if count % 2:
        raise BadValue.of(
            "n_agents", f"must be even, so that each agent has a partner; got {count}"
        )
    identity = sparse.eye_array(count, format="csr")
    apart = identity - identity[(np.arange(count) + count // 2) % count]
    Q = apart.T @ apart + 0.01 * identity
    R = sparse.diags_array(np.repeat([0.1, 100.0], count // 2))
    network = Network(0.99 * identity, 0.3 * identity, Q, R, comm=ring_links(count))
    return Scenario(network, init_std=0.3, action_limit=10.0, state_limit=50.0)


@audit.unwatched()
def dense(n_agents: int = 8, seed: int = 0) -> Scenario:
    """An unstable plant that couples all agents, with links that form only a ring.

    A is `default_rng(seed).normal(size=(N, N))`, scaled to a spectral radius of 1.3. B = Q = I and
    R = 0.1 I. The plant spreads news faster than the links do, so the floor is loose here. Any
    size from 3 to 2,000.
    """
    count = whole_number("n_agents", n_agents, 3, MAX_DENSE_STATES)
    A = np.random.default_rng(whole_number("seed", seed)).normal(size=(count, count))
    A *= 1.3 / np.abs(np.linalg.eigvals(A)).max()
    network = Network(A, np.eye(count), R=0.1 * np.eye(count), comm=ring_links(count))
    return Scenario(network, init_std=0.3, action_limit=5.0, state_limit=50.0)
