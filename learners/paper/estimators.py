"""Estimators of each agent's θ in the Bellman equation g = φ · θ, where φ = y(t) - y(t + 1)."""

from typing import Protocol, runtime_checkable

import numpy as np

from lqrnet.support.arrays import Floats
from lqrnet.support.compiled import kernel


@runtime_checkable
class Estimator(Protocol):
    """How agents evaluate a policy. Each training works on a deep copy of the object.

    θ, y and φ are (runs, agents, features) and the cost g is (runs, agents). y holds the quadratic
    features of [z; u], and zeros where an agent has fewer or a run has ended. θ starts at zero.
    The arrays are reused in the next step.

    It may also have `finish(theta)`, which returns θ at the end of each evaluation.
    """

    def update(self, theta: Floats, y: Floats, phi: Floats, cost: Floats) -> Floats:
        """Return θ after one more sample."""


@runtime_checkable
class _Finishing(Protocol):
    def finish(self, theta: Floats) -> Floats: ...


def finished(estimator: Estimator, theta: Floats) -> Floats:
    """End an evaluation, and return its θ."""
    if isinstance(estimator, _Finishing):
        return checked("finish", estimator.finish(theta), theta)
    return theta


def checked(method: str, returned: Floats, like: Floats) -> Floats:
    if getattr(returned, "shape", None) != like.shape:
        raise ValueError(f"the estimator's {method} must return θ, of shape {like.shape}")
    return returned


class SGD:
    """θ ← θ - α φ (φ · θ - g), the paper's estimator."""

    def __init__(self, step_size: float) -> None:
        self.step_size = step_size

    def update(self, theta: Floats, y: Floats, phi: Floats, cost: Floats) -> Floats:
        _sgd(theta, phi, cost, self.step_size)
        return theta


class RLS:
    """Recursive least squares on the same residual, with its covariance reset for each policy."""

    _PRIOR_VARIANCE = 1e6
    _covariance: Floats | None = None

    def update(self, theta: Floats, y: Floats, phi: Floats, cost: Floats) -> Floats:
        if self._covariance is None:
            prior = self._PRIOR_VARIANCE * np.eye(theta.shape[-1])
            self._covariance = np.tile(prior, (*cost.shape, 1, 1))
        _rls(theta, phi, cost, self._covariance)
        return theta

    def finish(self, theta: Floats) -> Floats:
        self._covariance = None
        return theta


class LSTD:
    """Solves Σ [1; y] (λ + φ · θ - g) = 0 over each policy's samples.

    The other agents' excitation is noise in y(t + 1), which biases a regression on φ. Using y as
    the instrument removes that bias, and λ takes up the noise's mean cost.
    """

    _SAMPLES_AT_ONCE = 64
    _sums: Floats | None = None

    def update(self, theta: Floats, y: Floats, phi: Floats, cost: Floats) -> Floats:
        if self._sums is None:
            size, self._waiting = theta.shape[-1] + 1, 0
            self._sums = np.zeros((*cost.shape, size, size + 1))
            self._instruments = np.ones((*cost.shape, self._SAMPLES_AT_ONCE, size))  # [1, y]
            self._terms = np.ones((*cost.shape, self._SAMPLES_AT_ONCE, size + 1))  # [1, φ, g]
        self._instruments[:, :, self._waiting, 1:] = y
        self._terms[:, :, self._waiting, 1:-1] = phi
        self._terms[:, :, self._waiting, -1] = cost
        self._waiting += 1
        if self._waiting == self._SAMPLES_AT_ONCE:
            self._add_waiting()
        return theta

    def finish(self, theta: Floats) -> Floats:
        if self._sums is None:
            return theta
        sums, self._sums = self._add_waiting(), None
        for agent in np.ndindex(theta.shape[:2]):
            theta[agent] = np.linalg.lstsq(sums[agent][:, :-1], sums[agent][:, -1])[0][1:]
        return theta

    def _add_waiting(self) -> Floats:
        assert self._sums is not None
        new, self._waiting = slice(self._waiting), 0
        self._sums += self._instruments[:, :, new].mT @ self._terms[:, :, new]
        return self._sums


@kernel
def _sgd(theta: Floats, phi: Floats, cost: Floats, step_size: float) -> None:
    """θ ← θ - α φ (φ · θ - g)."""
    runs, agents, size = theta.shape
    for run in range(runs):
        for i in range(agents):
            error = -cost[run, i]
            for k in range(size):
                error += phi[run, i, k] * theta[run, i, k]
            for k in range(size):
                theta[run, i, k] -= step_size * error * phi[run, i, k]


@kernel
def _rls(theta: Floats, phi: Floats, cost: Floats, covariance: Floats) -> None:
    """With d = P φ and s = 1 + φ · d: θ ← θ - d (φ · θ - g) / s, and P ← P - d d' / s."""
    runs, agents, size = theta.shape
    direction = np.empty(size)
    for run in range(runs):
        for i in range(agents):
            error, spread = -cost[run, i], 1.0
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += covariance[run, i, a, b] * phi[run, i, b]
                direction[a] = total
                error += phi[run, i, a] * theta[run, i, a]
                spread += phi[run, i, a] * total
            shrink = 1 / spread
            for a in range(size):
                theta[run, i, a] -= direction[a] * error * shrink
                for b in range(size):
                    covariance[run, i, a, b] -= direction[a] * direction[b] * shrink
