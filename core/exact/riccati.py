"""Riccati and Lyapunov equations on dense matrices, and why they may have no solution."""

import warnings

import numpy as np

from lqrnet.exact.modes import Modes, cost_free_modes, cut_off_modes, unstabilisable_modes
from lqrnet.exact.units import balanced_units, pace, rescaled
from lqrnet.support.arrays import Floats

#: From here on, SciPy's more general solver takes seconds, and at 1,000 states minutes.
_MIN_DOUBLING_STATES = 100


def solve_riccati(A: Floats, B: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """Return (K, P) for the stabilising solution, or say in a ValueError why none exists."""
    _raise_if_stuck(cut_off_modes(A, B))
    inputs = 2.0 ** np.round(-np.log2(np.abs(np.diag(R)) + 1e-300) / 2)
    drive, weight = np.linalg.norm(B * inputs, axis=1), np.sqrt(np.abs(np.diag(Q)))
    states = balanced_units(A, drive / pace(A), weight)
    K, P = _solve_scaled(
        rescaled(A, states),
        B * inputs / states[:, None],
        Q * np.outer(states, states),
        R * np.outer(inputs, inputs),
    )
    return K * inputs[:, None] / states, P / np.outer(states, states)


def _solve_scaled(A: Floats, B: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    from scipy.linalg import solve_discrete_are

    if len(A) > _MIN_DOUBLING_STATES:
        # Slow decay may also be that of a cost-free mode, which has to be looked for.
        doubled = _by_doubling(A, B, Q, R, doublings=36 if _sees_every_state(Q) else 16)
        if doubled:
            return doubled
    try:
        with np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, Q, R)
            K = _greedy(A, B, R, P)
        radius = spectral_radius(A - B @ K)
    except ValueError:  # LinAlgError is one
        radius = np.inf
    if radius > 1 - 1e-3:
        _raise_if_stuck(unstabilisable_modes(A, B))
    if not _sees_every_state(Q):  # a cost-free mode on the circle can come out anywhere inside it
        _raise_if_cost_free(cost_free_modes(A, Q))
    solution = _polished(A, B, Q, R, P) if radius < 1 else None
    # With a short step, all modes crowd at 1, where SciPy may fail to tell them apart.
    if solution is None and (doubled := _by_doubling(A, B, Q, R, doublings=50)):
        solution = _polished(A, B, Q, R, doubled[1])
    if solution is None:
        raise ValueError(
            "no stabilising optimum was found: the Riccati equation is too ill-conditioned, "
            "as when a mode can barely be moved or barely costs anything"
        )
    return solution


def _sees_every_state(Q: Floats) -> bool:
    sizes = np.sqrt(np.abs(np.diag(Q)))
    return bool(sizes.all() and np.linalg.eigvalsh(Q / np.outer(sizes, sizes))[0] > 1e-8)


def _greedy(A: Floats, B: Floats, R: Floats, P: Floats) -> Floats:
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def _polished(
    A: Floats, B: Floats, Q: Floats, R: Floats, P: Floats
) -> tuple[Floats, Floats] | None:
    """Win back what ill-conditioning loses, by Newton steps on residuals in extended precision.

    Return (K, P), or None if the steps do not settle.
    """
    P = P.astype(np.longdouble if len(A) <= _MIN_DOUBLING_STATES else np.float64)
    K, change = np.zeros_like(B.T), np.inf
    floor = 1e-6 * np.abs(A).max() / (np.abs(B).max() or 1)  # for a gain that is zero
    for _ in range(20):
        curvature, slope = R + B.T @ P @ B, B.T @ P @ A
        step = np.linalg.solve(curvature.astype(float), (slope - curvature @ K).astype(float))
        K, previous, change = K + step, change, float(np.abs(step).max())
        size = np.abs(K).max() + floor
        if change <= 1e-14 * size or previous <= change <= 1e-6 * size:
            return K, P.astype(float)
        residual = Q + A.T @ P @ A - P - slope.T @ K + K.T @ (curvature @ K - slope)
        P = P + cost_to_go(A - B @ K, residual.astype(float))
    return None


def double_horizon(transition: Floats, reach: Floats, P: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the three for twice as many steps. For one step they are A, B R⁻¹ B' and Q."""
    solved = np.linalg.solve(np.eye(len(P)) + reach @ P, np.hstack([transition, reach]))
    closed, spread = np.hsplit(solved, 2)
    P = P + transition.T @ P @ closed
    return transition @ closed, reach + transition @ spread @ transition.T, P


def _by_doubling(
    A: Floats, B: Floats, Q: Floats, R: Floats, doublings: int
) -> tuple[Floats, Floats] | None:
    """Return (K, P) by doubling the horizon, or None unless the loop has decayed by then."""
    transition, reach, P = A, B @ np.linalg.solve(R, B.T), Q
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            try:
                transition, reach, P = double_horizon(transition, reach, P)
            except np.linalg.LinAlgError:
                return None
            if not np.isfinite(transition).all():
                return None
            if np.abs(transition).max() < 1e-12:
                P = (P + P.T) / 2
                K = _greedy(A, B, R, P)
                residual = Q + A.T @ P @ (A - B @ K) - P
                return (K, P) if np.abs(residual).max() <= 1e-12 * np.abs(P).max() else None
    return None


def _raise_if_stuck(stuck: Modes) -> None:
    if len(stuck):
        raise ValueError(
            f"no stabilising optimum exists: (A, B) is not stabilisable, since no input can move "
            f"the mode with eigenvalue {np.real_if_close(stuck[0]):.4g}"
        )


def _raise_if_cost_free(free: Modes) -> None:
    if len(free):
        raise ValueError(
            f"no stabilising optimum exists: the mode with eigenvalue "
            f"{np.real_if_close(free[0]):.4g} is cost-free (Q does not see it) and does not decay, "
            f"so ever weaker control is ever cheaper. Add a small multiple of the identity to Q"
        )


def spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def cost_to_go(closed_loop: Floats, stage_cost: Floats) -> Floats:
    """Solve P = stage_cost + closed_loop' P closed_loop."""
    from scipy.linalg import LinAlgWarning, solve_discrete_lyapunov

    units = balanced_units(closed_loop, 0, np.sqrt(np.abs(np.diag(stage_cost))))
    areas = np.outer(units, units)
    scaled = rescaled(closed_loop, units)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)  # scaling alone sets it off
        P = solve_discrete_lyapunov(scaled.T, stage_cost * areas, method="bilinear") / areas
    return (P + P.T) / 2
