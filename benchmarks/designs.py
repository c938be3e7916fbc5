"""`design` against the same problem posed in CVXPY, as system level synthesis. It needs cvxpy."""

import time
from collections.abc import Iterator

import numpy as np
from measuring import Row
from scipy import sparse
from scipy.linalg import solve_discrete_are

import lqrnet

AGENTS = 30
#: Steps that the responses behind sensors may last, beyond the age of the oldest news.
_SPARE_LAGS = 4


def designs() -> Iterator[Row]:
    lqrnet.design(lqrnet.make_lqr_network(_chain(4)))  # imports SciPy's solvers
    _on_states(_chain(4), "CLARABEL")
    net = _chain(AGENTS)
    cases = (("exact states", 0, _on_states, "CLARABEL"), ("sensors", 1, _on_readings, "SCS"))
    for what, sensor_std, synthesis, solver in cases:
        started = time.process_time()
        result = lqrnet.design(lqrnet.make_lqr_network(net, noise_std=1, sensor_std=sensor_std))
        ours = time.process_time() - started
        cost = _long_run_cost(net, sensor_std, *result.policy.state_space())
        started = time.process_time()
        their_cost = synthesis(net, solver)
        theirs = time.process_time() - started
        if not np.isclose(cost, their_cost, rtol=1e-3):
            raise RuntimeError(f"design costs {cost}, but {solver} finds {their_cost}")
        measured = f"{ours:.3g} s against {theirs:.3g} s"
        yield Row(f"design over CVXPY, {AGENTS}, {what}", measured, theirs / ours, at_least=20)


def _chain(agents: int) -> lqrnet.Network:
    """An unstable chain whose total is dear, so that news from far away matters."""
    A = 0.6 * np.eye(agents) + 0.25 * (np.eye(agents, k=1) + np.eye(agents, k=-1))
    return lqrnet.Network(A, np.eye(agents), np.eye(agents) + 1)


def _on_states(net: lqrnet.Network, solver: str) -> float:
    """Optimise the responses of x and u to each noise, until all agents have heard of it."""
    import cvxpy as cp

    n = net.n_states
    ages = lqrnet.make_lqr_network(net).settings.links.ages(1)
    A, onward = sparse.csr_array(net.A), solve_discrete_are(net.A, net.B, net.Q, net.R)
    lags = int(ages.max())
    x, u = ([cp.Variable((n, n)) for _ in range(count)] for count in (lags + 1, lags))
    rules, cost = [x[0] == np.eye(n)], cp.sum_squares(np.linalg.cholesky(onward).T @ x[-1])
    for lag in range(lags):
        rules += [x[lag + 1] == A @ x[lag] + u[lag], u[lag][ages > lag] == 0]
        cost += sum(map(cp.sum_squares, (x[lag], cp.sum(x[lag], axis=0), u[lag])))
    return float(cp.Problem(cp.Minimize(cost), rules).solve(solver=solver))


def _on_readings(net: lqrnet.Network, solver: str) -> float:
    """Optimise finite responses of x and u to the plant's noise w and the sensors' noise v."""
    import cvxpy as cp

    n = net.n_states
    ages = lqrnet.make_lqr_network(net).settings.links.ages(1)
    A, lags, zero = sparse.csr_array(net.A), int(ages.max()) + _SPARE_LAGS, np.zeros((n, n))
    xw, xv, uw, uv = ([*(cp.Variable((n, n)) for _ in range(lags)), zero] for _ in range(4))
    rules, cost = [xw[0] == 0, xv[0] == 0, uw[0] == 0], 0
    for lag in range(lags):
        kick = np.eye(n) * (lag == 0)
        rules += [
            xw[lag + 1] == A @ xw[lag] + uw[lag] + kick,
            xv[lag + 1] == A @ xv[lag] + uv[lag],
            uw[lag + 1] == uw[lag] @ A + uv[lag],  # the fourth equation follows from these
        ]
        rules += [uv[lag][ages > lag] == 0] if (ages > lag).any() else []
        for x, u in ((xw[lag], uw[lag]), (xv[lag], uv[lag])):
            cost += sum(map(cp.sum_squares, (x, cp.sum(x, axis=0), u)))
    return float(cp.Problem(cp.Minimize(cost), rules).solve(solver=solver))


def _long_run_cost(net: lqrnet.Network, sensor_std: float, *controller: np.ndarray) -> float:
    """Add up the costs that follow a kick to each state, and to each reading."""
    (A, B, C, D), n = controller, net.n_states
    x, v = np.eye(n, 2 * n), sensor_std * np.eye(n, 2 * n, k=n)
    z, cost = np.zeros((len(A), 2 * n)), 0.0
    for _ in range(200):
        u = C @ z + D @ (x + v)
        cost += np.vdot(x, net.Q @ x) + np.vdot(u, net.R @ u)
        x, z, v = net.A @ x + net.B @ u, A @ z + B @ (x + v), 0 * v
    return float(cost)
