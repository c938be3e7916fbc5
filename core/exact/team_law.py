"""The best linear law for a team whose readings reach each agent with some age.

Every linear policy can be written with the Kalman filter's estimate x̂ and its surprises s:

    u(t) = -K x̂(t|t) + Σ V[k] s(t - k)

A surprise has two parts: how the readings differ from their prediction, and how the applied inputs
differ from the law's. The policy costs Σ tr(V[k]' Ω V[k] cov(s)) more than central LQG. So V[k] is
zero from the age at which everyone has everything, and the loop is stable whatever V is.

Written on the recent readings instead, the law has coefficients F[k], which must be zero where a
reading is still too young. If the links outrun the plant, that is a linear condition on V, and
`least_excess` gives the optimum. Otherwise a search over F starts there, and finds a local optimum.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.exact.excess import least_excess
from lqrnet.exact.horizons import Problem
from lqrnet.exact.kalman import Update
from lqrnet.exact.lqg import Stretch
from lqrnet.exact.multipliers import ByCovariances
from lqrnet.exact.riccati import solve_riccati
from lqrnet.exact.systems import System
from lqrnet.support.arrays import Bools, Floats, Ints

#: The share of the cost due to a notional noise on the inputs. Without it, nothing would decide how
#: the law answers an input that was not as planned, as after a lost packet or at a limit.
_DITHER = 1e-4
_SOLVED, _NEAR_ENOUGH = 1e-14, 1e-5  # shares of the cost
_MAX_ITERATIONS = 2000
_MAX_WORK = 2e11  # operations for a search: some seconds


class FilteredPlant(NamedTuple):
    """A plant as its Kalman filter sees it. It may be known, or fitted to data.

    x̂(t|t-1) = A x̂(t-1|t-1) + B u(t-1),   e = y - C x̂(t|t-1),   x̂(t|t) = x̂(t|t-1) + filter_gain e
    """

    A: Floats
    B: Floats
    C: Floats
    filter_gain: Floats  # (states, outputs)


def with_steady_filter(
    A: Floats, B: Floats, C: Floats, W: Floats, V: Floats
) -> tuple[FilteredPlant, Floats]:
    """Return the plant with the Kalman gain for noises of covariance W and V, and that of e."""
    prior = solve_riccati(A.T, C.T, W, V)[1]
    surprises = C @ prior @ C.T + V
    return FilteredPlant(A, B, C, np.linalg.solve(surprises, C @ prior).T), surprises


class TeamLaw(NamedTuple):
    gain: Floats  # (inputs, states): K
    corrections: Floats  # (lags, inputs, outputs + inputs): V


class Design(NamedTuple):
    """A team's law, with the plant whose filter it acts on."""

    plant: FilteredPlant
    law: TeamLaw

    @classmethod
    def static(cls, gain: Floats) -> "Design":
        """Return u = -gain y."""
        m, p = gain.shape
        plant = FilteredPlant(np.zeros((p, p)), np.zeros((p, m)), np.eye(p), np.eye(p))
        return cls(plant, TeamLaw(gain, np.zeros((0, m, p + m))))

    def state_space(self) -> System:
        """Return the system from y to u.

        The state stacks x̂(t|t-1) and the corrections so far to u(t), u(t + 1), ….
        """
        (A, B, C, filter_gain), (K, V) = self.plant, self.law
        (n, m), p = B.shape, len(C)
        held = max(len(V) - 1, 0) * m
        # Each of these maps [z; y] to a quantity of step t.
        prior, pending, y = np.split(np.eye(n + held + p), [n, n + held])
        surprise = y - C @ prior
        estimate = prior + filter_gain @ surprise
        corrections = np.pad(pending, [(0, m), (0, 0)])
        corrections[: len(V) * m] += V[..., :p].reshape(-1, p) @ surprise
        u = corrections[:m] - K @ estimate
        onward = np.vstack([A @ estimate + B @ u, corrections[m:]])
        return System(onward[:, :-p], onward[:, -p:], u[:, :-p], u[:, -p:])


def team_law(
    plant: FilteredPlant,
    surprises: Floats,
    Q: Floats,
    R: Floats,
    ages: Ints,
    *,
    separable: bool = False,
) -> tuple[TeamLaw, bool]:
    """Return the law of least long-run cost that can be found, and whether the search finished.

    Args:
        surprises: The covariance of e, which is positive definite.
        ages: (inputs, outputs + inputs): how old each reading is when it reaches an input's agent.
            An applied input counts as a reading of the next step.
        separable: Whether the surprises are independent, and each agent can work one out just when
            that reading arrives. There is then a much quicker way.
    """
    K, P = solve_riccati(plant.A, plant.B, Q, R)
    curvature, lags = R + plant.B.T @ P @ plant.B, int(ages.max())
    if not lags:
        return TeamLaw(K, np.zeros((0, *ages.shape))), True
    cost = float(np.vdot(P, plant.filter_gain @ surprises @ plant.filter_gain.T)) or 1.0
    dither = np.sqrt(_DITHER * cost / len(K) / np.diag(curvature))
    loop = _Loop.of(plant, np.linalg.cholesky(surprises), dither, K, curvature)
    known = np.arange(lags)[:, None, None] >= ages

    if separable:
        responses, relaxed = _separate_optima(loop, ages)
    else:
        responses, relaxed = _relaxed_optimum(loop, known, _SOLVED * cost)
    F, finished = loop.coefficients(responses, known), True
    if not abs(loop.excess(F)[0] - relaxed) <= _NEAR_ENOUGH * (cost + relaxed):
        found = [_searched(loop, start, known, cost) for start in (F, np.zeros(F.shape))]
        F, finished = min(found, key=lambda end: np.nan_to_num(loop.excess(end[0])[0], nan=np.inf))
    # The surprises e and δ are these multiples of the white ones.
    whitening = np.linalg.inv(_block_diagonal(np.linalg.cholesky(surprises), np.diag(dither)))
    return TeamLaw(K, loop.responses(F)[1] @ whitening), finished


class _Loop(NamedTuple):
    """The plant with its last inputs as further states and readings, driven by white surprises."""

    A: Floats
    B: Floats
    C: Floats
    K: Floats
    curvature: Floats  # Ω
    surprise: Floats  # how the readings answer at once
    correction: Floats  # how the estimate does

    @classmethod
    def of(
        cls, plant: FilteredPlant, root: Floats, dither: Floats, K: Floats, curvature: Floats
    ) -> "_Loop":
        m, p = len(K), len(root)
        B, C = np.vstack([plant.B, np.eye(m)]), _block_diagonal(plant.C, np.eye(m))
        A, K = _block_diagonal(plant.A, np.zeros((m, m))), np.pad(K, [(0, 0), (0, m)])
        surprise = np.hstack([np.pad(root, [(0, m), (0, 0)]), C @ B * dither])
        learned = np.vstack([plant.filter_gain @ root, np.zeros((m, p))])
        return cls(A, B, C, K, curvature, surprise, np.hstack([learned, B * dither]))

    def responses(self, F: Floats) -> tuple[Floats, Floats]:
        """Return how the readings and u + K x̂ answer a surprise, by lag, under u = Σ F[k] y."""
        readings, deviations = np.zeros((len(F), *self.surprise.shape)), np.zeros(F.shape)
        estimate, oldest_first = self.correction, np.hstack(list(F[::-1]))
        for lag in range(len(F)):
            readings[lag] = self.C @ estimate if lag else self.surprise
            seen = readings[: lag + 1].reshape(-1, F.shape[2])
            u = oldest_first[:, -len(seen) :] @ seen
            deviations[lag], estimate = u + self.K @ estimate, self.A @ estimate + self.B @ u
        return readings, deviations

    def excess(self, F: Floats) -> tuple[float, Floats]:
        """Return Σ tr(V' Ω V) for white surprises, and its gradient in F."""
        readings, deviations = self.responses(F)
        priced, gradient = self.curvature @ deviations, np.zeros(F.shape)
        by_input, by_estimate = np.zeros(F.shape), np.zeros(self.correction.shape)
        for lag in reversed(range(len(F))):
            by_input[lag] = 2 * priced[lag] + self.B.T @ by_estimate
            by_reading = np.tensordot(F[: len(F) - lag], by_input[lag:], ([0, 1], [0, 1]))
            by_estimate = self.A.T @ by_estimate + 2 * self.K.T @ priced[lag]
            by_estimate += self.C.T @ by_reading
            gradient[: lag + 1] += by_input[lag] @ readings[lag::-1].mT
        return float(np.vdot(deviations, priced)), gradient

    def coefficients(self, responses: Floats, known: Bools) -> Floats:
        """Return the F under which the inputs answer so, without its entries that are not known."""
        readings, estimate = [self.surprise], self.correction
        for u in responses[:-1]:
            estimate = self.A @ estimate + self.B @ u
            readings.append(self.C @ estimate)
        F, left, whitening = np.zeros(known.shape), responses.copy(), np.linalg.inv(self.surprise)
        later = np.array(readings)
        for lag in range(len(F)):
            F[lag] = left[lag] @ whitening * known[lag]
            left[lag:] -= F[lag] @ later[: len(F) - lag]
        return F


def _relaxed_optimum(loop: _Loop, known: Bools, tolerance: float) -> tuple[Floats, float]:
    """Return u's responses and their excess, if agents could take all inputs off their readings."""
    (n, m), p = loop.B.shape, len(loop.C)
    problem = Problem(loop.A, loop.B, np.zeros((n, n)), loop.curvature)
    update = Update(loop.surprise, loop.correction, np.zeros((n, 0)), np.ones(p), p, 1.0)
    stretch = Stretch(
        problem, loop.C, loop.K[None], loop.curvature[None], [update], np.zeros(1, int)
    )
    unknown = np.ascontiguousarray(~known.mT[:, None, :, :, None])
    work = 8 * len(known) * (m * (n + p) ** 2 + p * (n + m) ** 2)
    iterations = int(np.clip(_MAX_WORK / work, 20, _MAX_ITERATIONS))
    found = least_excess(
        stretch, ByCovariances(stretch, unknown), unknown.shape, tolerance, iterations
    )
    return found.responses[:, 0, :, :, 0], float(found.shares.sum())


def _separate_optima(loop: _Loop, ages: Ints) -> tuple[Floats, float]:
    """Return the same by a Riccati recursion for each surprise, among the inputs that know it."""
    m, n = len(ages), len(loop.A) - len(ages)  # the last inputs, as states, move nothing
    A, B, K, curvature = loop.A[:n, :n], loop.B[:n], loop.K[:, :n], loop.curvature
    sources, source_of = np.unique(ages.T, axis=0, return_inverse=True)
    step, deviation = np.hstack([A, B]), np.hstack([K, np.eye(m)])
    stage, to_go, gains = deviation.T @ curvature @ deviation, np.zeros((len(sources), n, n)), []
    for lag in reversed(range(ages.max())):
        H, free = stage + step.T @ to_go @ step, (sources <= lag)[..., None]
        cross = H[:, n:, :n] * free
        gains.append(np.linalg.solve(np.where(free & free.mT, H[:, n:, n:], np.eye(m)), cross))
        to_go = H[:, :n, :n] - cross.mT @ gains[-1]
        to_go = (to_go + to_go.mT) / 2
    estimates, responses, excess = loop.correction[:n], [], 0.0
    for gain in reversed(gains):
        responses.append(u := -np.einsum("smn,ns->ms", gain[source_of], estimates))
        excess += float(np.vdot(u + K @ estimates, curvature @ (u + K @ estimates)))
        estimates = A @ estimates + B @ u
    return np.array(responses), excess


def _searched(loop: _Loop, start: Floats, known: Bools, cost: float) -> tuple[Floats, bool]:
    """Descend from `start`, and say whether that ended before the work allowed ran out."""
    from scipy.optimize import minimize

    # In these units, each coefficient matters about as much.
    sizes = np.outer(np.sqrt(np.diag(loop.curvature)), np.linalg.norm(loop.surprise, axis=1))
    units = np.broadcast_to(np.sqrt(cost) / sizes, known.shape)[known]

    def spread(entries: Floats) -> Floats:
        F = np.zeros(known.shape)
        F[known] = entries * units
        return F

    def objective(entries: Floats) -> tuple[float, Floats]:
        # The logarithm tames the starts under which an unstable plant grows for many steps.
        excess, gradient = loop.excess(spread(entries))
        return np.log1p(excess / cost), gradient[known] * units / (cost + excess)

    work = 3 * known.size * known.shape[2] * len(known) + 12 * len(known) * len(loop.A) ** 3
    options = {"maxfun": int(np.clip(_MAX_WORK / 2 / work, 20, _MAX_ITERATIONS)), "ftol": 1e-8}
    found = minimize(objective, start[known] / units, jac=True, method="L-BFGS-B", options=options)
    return spread(found.x), bool(found.nfev < options["maxfun"])


def _block_diagonal(first: Floats, second: Floats) -> Floats:
    from scipy.linalg import block_diag

    return block_diag(first, second)
