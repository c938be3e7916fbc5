"""The exact long-run cost of a gain behind each view, on perfect links.

Behind a view, agent i acts on its own estimate of the state: u_i = -K_i z_i. The plant and the
view's memory together form one linear system s⁺ = F s + G w, whose cost a Lyapunov equation gives.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.exact.optimum import dense_matrices
from lqrnet.exact.riccati import cost_to_go, spectral_radius
from lqrnet.links import Links
from lqrnet.network import Network
from lqrnet.noises import checked_sensor_std, noise_covariance, sensor_noise_as_states
from lqrnet.support.arrays import MAX_DENSE_STATES, Floats, Matrix, as_gain, dense
from lqrnet.support.checks import one_of, whole_number


def stationary_cost(
    network: Network,
    gain: ArrayLike | Matrix,
    view: str = "global",
    *,
    mixing_rounds: int = 1,
    hops: int = 2,
    noise_std: ArrayLike = 1.0,
    sensor_std: ArrayLike = 0.0,
) -> float:
    """Return the mean team cost per step of u = -K z, or inf if the loop is unstable.

    Args:
        view: Where z comes from: "global", "zero-fill", "tracking" (with `mixing_rounds`), or
            "relay" (with `hops` a step, and what is in transit predicted by the true model).
            Behind sensors, z estimates the readings, and "relay" is refused.
        noise_std: A number, or one per column of G.
        sensor_std: A number, or one per output.
    """
    view = one_of("view", view, ("global", "zero-fill", "tracking", "relay"))
    network.require_dense("stationary_cost")
    W = dense(noise_covariance(network, noise_std))
    sensor_stds = np.zeros(network.n_outputs) + checked_sensor_std(network, sensor_std)
    if (noisy := sensor_stds > 0).any():
        network = sensor_noise_as_states(network, noisy)
        W = np.pad(W, (0, noisy.sum())) + np.diag(np.r_[np.zeros(len(W)), sensor_stds[noisy] ** 2])
    A, B, Q, R = dense_matrices(network, "stationary_cost")
    K = dense(as_gain("gain", gain, (network.n_inputs, network.n_outputs)))
    n = network.n_states

    if view == "tracking":
        F, G, action = _tracking_loop(network, K, whole_number("mixing_rounds", mixing_rounds, 1))
    elif view == "relay":
        F, G, action = _relay_loop(network, K, whole_number("hops", hops, 1))
    else:
        action = -K if view == "global" else -K * _seen(network)[network.inputs.owner]
        action = action @ dense(network.C)
        F, G = A + B @ action, np.eye(n)

    if spectral_radius(F) >= 1 - 1e-12:
        return math.inf
    stage_cost = action.T @ R @ action
    stage_cost[:n, :n] += Q
    return float(np.vdot(W, G.T @ cost_to_go(F, stage_cost) @ G))


def _seen(network: Network) -> Floats:
    """Return (agents, outputs), 1 where the output is the agent's own or a neighbour's."""
    return dense(network.graph.within(1))[:, network.outputs.owner].astype(float)


def _require_size(size: int) -> None:
    if size > MAX_DENSE_STATES:
        raise ValueError(
            f"the plant and this view have {size:,} states together, "
            f"and stationary_cost is limited to {MAX_DENSE_STATES:,}"
        )


def _tracking_loop(network: Network, K: Floats, rounds: int) -> tuple[Floats, Floats, Floats]:
    """Return (F, G, the map from s to u) for s = [x; z_0; z_1; ...]."""
    agents, n, p = network.n_agents, network.n_states, network.n_outputs
    _require_size(n + agents * p)
    seen = _seen(network).reshape(-1, 1)
    pinned = seen * np.tile(dense(network.C), (agents, 1))
    mixing = (1 - seen) * np.kron(dense(network.weights), np.eye(p))
    from_old, from_state = np.diag(1 - seen[:, 0]), pinned
    for _ in range(rounds):
        from_old, from_state = mixing @ from_old, mixing @ from_state + pinned

    action = np.zeros((network.n_inputs, n + agents * p))
    for i in range(agents):
        action[network.inputs[i], n + p * i : n + p * (i + 1)] = -K[network.inputs[i]]
    G = np.vstack([np.eye(n), from_state])
    F = G @ (dense(network.A) @ np.eye(n, len(G)) + dense(network.B) @ action)
    F[n:, n:] += from_old
    return F, G, action


def _relay_loop(network: Network, K: Floats, hops: int) -> tuple[Floats, Floats, Floats]:
    """Return (F, G, the map from s to u) for s = [x(t); u(t-1); x(t-1); u(t-2); ...]."""
    if not network.reads_states:
        raise ValueError("the relay's cost predicts from exact states, so it takes no sensors")
    if not network.graph.connected:
        raise ValueError("the relay view needs a connected communication graph")
    A, B = dense(network.A), dense(network.B)
    n, m = B.shape
    lag = Links.checked(network, {}).ages(hops)
    depth = int(lag.max()) + 1
    size = depth * (n + m)
    _require_size(size)
    history = np.eye(size).reshape(depth, n + m, size)

    action = np.zeros((m, size))
    for i in range(network.n_agents):
        x = np.zeros((n, size))
        for age in reversed(range(depth)):
            known = lag[i] <= age
            u = np.where(known[network.inputs.owner, None], history[age, n:], -K @ x)
            x = np.where(known[network.states.owner, None], history[age, :n], A @ x + B @ u)
        action[network.inputs[i]] = -K[network.inputs[i]] @ x
    F = np.vstack([A @ history[0, :n] + B @ action, action, *history[:-1]])
    return F, np.eye(size, n), action
