"""Exact solutions. They are dense, and use the convention u = -K x."""

import weakref

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.exact.riccati import cost_to_go, solve_riccati, spectral_radius
from lqrnet.network import Network
from lqrnet.noises import noise_covariance
from lqrnet.support import audit
from lqrnet.support.arrays import Floats, Ints, dense

_MAX_NASH_WORK = 64**4

_solved: weakref.WeakKeyDictionary[Network, tuple[Floats, Floats]] = weakref.WeakKeyDictionary()


def optimal_gain(network: Network) -> Floats:
    """Return K*, the stabilising gain of least team cost, for u = -K x.

    K* = (R + B'P B)⁻¹ B'P A, where P solves the discrete algebraic Riccati equation. A ValueError
    gives the reason if there is no such gain.
    """
    return _solution(network)[0].copy()


def optimal_cost(network: Network, noise_std: ArrayLike = 1.0) -> float:
    """Return the long-run cost per step under K* on the true state, tr(P G diag(noise_std²) G').

    `noise_std` is a number, or one for each column of G.
    """
    return float((noise_covariance(network, noise_std) * _solution(network)[1]).sum())


def _solution(network: Network) -> tuple[Floats, Floats]:
    audit.note_read(network)
    if network not in _solved:
        _solved[network] = solve_riccati(*dense_matrices(network, "the exact optimum"))
    return _solved[network]


def dense_matrices(network: Network, purpose: str) -> tuple[Floats, Floats, Floats, Floats]:
    network.require_dense(purpose)
    return dense(network.A), dense(network.B), dense(network.Q), dense(network.R)


def nash_gain(network: Network) -> Floats:
    """Return the gain at which no agent can lower its own local cost by changing its own rows.

    This is where per-agent policy iteration on local costs ends, with the global state and exact
    evaluation. The iteration starts at K*, and is damped where a step would destabilise the plant.
    """
    if network.n_agents * network.n_states**3 > _MAX_NASH_WORK:
        raise ValueError(
            "nash_gain solves a Lyapunov equation per agent and iteration, and is limited to "
            "agents × states³ ≤ 64⁴"
        )
    A, B, Q, R = dense_matrices(network, "the Nash gain")
    K = optimal_gain(network)
    for _ in range(500):
        closed_loop, step = A - B @ K, np.zeros_like(K)
        for agent in range(network.n_agents):
            own = network.inputs.entries(agent)
            Q_i, R_i = _own_rows(Q, network.states.entries(agent)), _own_rows(R, own)
            P = cost_to_go(closed_loop, Q_i + K.T @ R_i @ K)
            curvature = R_i[np.ix_(own, own)] + B[:, own].T @ P @ B[:, own]
            step[own] = np.linalg.solve(curvature, B[:, own].T @ P @ closed_loop - R_i[own] @ K)
        if np.linalg.norm(step) <= 1e-11 * np.linalg.norm(K):
            return K
        for _ in range(30):
            if spectral_radius(A - B @ (K + step)) < 1:
                break
            step /= 2
        else:
            break
        K = K + step
    raise ValueError("per-agent policy iteration does not settle on a Nash gain on this network")


def _own_rows(cost: Floats, rows: Ints) -> Floats:
    """Return the symmetric matrix of the quadratic form v[rows]' (cost v)[rows]."""
    half = np.zeros_like(cost)
    half[rows] = cost[rows] / 2
    return half + half.T
