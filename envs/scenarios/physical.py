"""Models of real plants."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lqrnet.envs.scenarios.scenario import Scenario, agent_count, chain_links, floor_links
from lqrnet.graphs import Graph
from lqrnet.network import Network
from lqrnet.support import audit
from lqrnet.support.arrays import MAX_DENSE_STATES, Floats
from lqrnet.support.checks import whole_number


class Areas(NamedTuple):
    """The constants in the equations of `four_area`."""

    H: Floats
    D: Floats
    droop: Floats
    Tt: Floats
    Tg: Floats
    ties: Floats


FOUR_AREAS = Areas(
    H=np.array([12.0, 10, 8, 8]),
    D=np.array([0.7, 0.9, 0.9, 0.7]),
    droop=np.array([0.05, 0.0625, 0.08, 0.08]),
    Tt=np.array([0.65, 0.4, 0.3, 0.6]),
    Tg=np.full(4, 0.1),
    ties=np.array([4.0, 2, 2]),
)


@audit.unwatched()
def four_area() -> Scenario:
    """Load-frequency control of four power areas (Hycon2; Riverso and Ferrari-Trecate, 2012).

    An area's states are its angle θ, frequency ω, mechanical power Pm and valve position Pv, and
    its input is the power set point:

        θ̇ = ω
        2H ω̇ = -D ω + Pm - Σ_j P_ij (θ_i - θ_j)
        Tt Ṗm = Pv - Pm
        Tg Ṗv = u - Pv - ω / droop

    The areas form a chain with ties P = 4, 2, 2, and links follow the ties. A zero-order hold of
    1 s on the whole system leaves B not block diagonal. Q = R = I. The open loop has an
    eigenvalue at 1.
    """
    return power_areas(FOUR_AREAS, np.ones(4))


def power_areas(areas: Areas, input_scales: Floats) -> Scenario:
    H, D, droop, Tt, Tg, along = areas
    ties = np.diag(along, 1) + np.diag(along, -1)
    laplacian = np.diag(ties.sum(axis=1)) - ties

    A, B = np.zeros((16, 16)), np.zeros((16, 4))
    for i in range(4):
        angle, frequency, power, valve = range(4 * i, 4 * i + 4)
        A[angle, frequency] = 1
        A[frequency, ::4] = -laplacian[i] / (2 * H[i])
        A[frequency, [frequency, power]] = -D[i] / (2 * H[i]), 1 / (2 * H[i])
        A[power, [power, valve]] = -1 / Tt[i], 1 / Tt[i]
        A[valve, [frequency, valve]] = -1 / (droop[i] * Tg[i]), -1 / Tg[i]
        B[valve, i] = input_scales[i] / Tg[i]
    network = Network.from_continuous(
        A,
        B,
        dt=1.0,
        state_names=("angle", "frequency", "mechanical power", "valve position") * 4,
        action_names=("power set point",) * 4,
    )
    return Scenario(
        network, max_cycles=300, noise_std=0.01, init_std=0.03, action_limit=3.0, state_limit=50.0
    )


@audit.unwatched()
def building(n_agents: int = 4) -> Scenario:
    """Room temperatures on a square floor of any size (Li, Tang, Zhang and Li, 2019).

    A room's state is its deviation from the set point and its input is heat:

        x⁺ = x + (Δ / C) (M x + u) + 2.5 (√Δ / C) w,   M = -(I + the floor's Laplacian)

    with C = 200, Q = I and R = 0.01 I. Links join rooms that share a wall. Δ is 60 s for up to four
    rooms. Larger floors would make that Euler step unstable, so Δ = 300 / (1 + 2 × top degree).
    """
    count = agent_count(n_agents)
    links = floor_links(count)
    floor, identity = Graph(count, links), sparse.eye_array(count, format="csr")
    M = floor.adjacency.astype(float) - sparse.diags_array(1.0 + floor.degree)
    step, capacity = min(60.0, 300 / (1 + 2 * floor.degree.max())), 200.0
    rate = step / capacity
    network = Network(
        identity + rate * M,
        rate * identity,
        R=0.01 * identity,
        comm=links,
        state_names=("temperature",) * count,
        action_names=("heat",) * count,
        dt=step,
    )
    noise_std = float(2.5 * np.sqrt(step) / capacity)
    return Scenario(
        network, noise_std=noise_std, init_std=1.0, action_limit=15.0, state_limit=100.0
    )


@audit.unwatched()
def platoon(n_agents: int = 5) -> Scenario:
    """Any number of vehicles in a line, behind a leader at constant speed.

    A vehicle's states are its spacing error e and speed error v, and its input is acceleration:

        ė_i = v_(i-1) - v_i,   v̇_i = u_i

    with a zero-order hold of 0.1 s and Q = R = I. Links join consecutive vehicles. Every open-loop
    eigenvalue is 1.
    """
    count, dt = agent_count(n_agents), 0.1
    identity = sparse.eye_array(count)
    A = sparse.kron(sparse.eye_array(count, k=-1) - identity, [[0, 1], [0, 0]])
    B = sparse.kron(identity, [[0], [1]])
    # A² = 0, so the hold's series ends here and the matrices stay sparse.
    network = Network(
        sparse.eye_array(2 * count) + dt * A,
        dt * B + dt**2 / 2 * A @ B,
        comm=chain_links(count),
        state_names=("spacing error", "speed error") * count,
        action_names=("acceleration",) * count,
        dt=dt,
    )
    return Scenario(network, noise_std=0.02, init_std=0.3, action_limit=5.0, state_limit=100.0)


@audit.unwatched()
def masses(n_agents: int = 5) -> Scenario:
    """Unit masses in a row between two walls, joined by unit springs. Only positions are measured.

    A mass's states are its position p and speed v, and its input is a force:

        ṗ_i = v_i,   v̇_i = p_(i-1) - 2 p_i + p_(i+1) - 0.1 v_i + u_i

    with p = 0 at the walls, a zero-order hold of 0.2 s, Q = I and R = 0.1 I. Links follow the
    springs. Each agent reads its own position, with noise as large as the plant's.
    """
    count = whole_number("n_agents", n_agents, 1, MAX_DENSE_STATES // 2)
    identity = np.eye(count)
    stiffness = 2 * identity - np.eye(count, k=1) - np.eye(count, k=-1)
    network = Network.from_continuous(
        np.kron(identity, [[0, 1], [0, -0.1]]) + np.kron(stiffness, [[0, 0], [-1, 0]]),
        np.kron(identity, [[0], [1]]),
        dt=0.2,
        R=0.1,
        C=np.kron(identity, [[1, 0]]),
        state_names=("position", "speed") * count,
        action_names=("force",) * count,
        output_names=("position",) * count,
    )
    return Scenario(
        network, max_cycles=200, init_std=0.3, action_limit=15.0, state_limit=50.0, sensor_std=0.1
    )
