"""A plant as a predictor of its next outputs, and the derivatives of its errors.

A row of data is z = [u, d, 1, y]: inputs, disturbances, a constant for the offsets, and outputs.
All are in units in which they have the mean 0 and the deviation 1.
"""

from typing import NamedTuple, Self

import numpy as np

from lqrnet.learners.fits.likelihood import positive
from lqrnet.support.arrays import Floats
from lqrnet.support.compiled import kernel


class Predictor(NamedTuple):
    """x⁺ = F x + G z predicts y as C x + D [d, 1].

    With G = [G₁, K] and the error e, that is the plant x⁺ = A x + B [u, d, 1] + K e.
    """

    F: Floats
    G: Floats
    C: Floats
    D: Floats

    @property
    def inputs(self) -> int:
        return self.G.shape[1] - self.D.shape[1] - len(self.C)

    @property
    def K(self) -> Floats:
        return self.G[:, -len(self.C) :]

    @property
    def A(self) -> Floats:
        return self.F + self.K @ self.C

    @property
    def B(self) -> Floats:
        B = self.G[:, : -len(self.C)].copy()
        B[:, self.inputs :] += self.K @ self.D
        return B

    @property
    def size(self) -> int:
        return sum(matrix.size for matrix in self)

    @property
    def freedom(self) -> int:
        """The number of entries, less those that a new basis and origin of the states can set."""
        return self.size - self.F.size - len(self.F)

    def moved(self, change: Floats) -> Self:
        """Add a vector that lists [F, G] and then [C, D] row by row."""
        n, split = len(self.F), self.F.size + self.G.size
        moves, reads = change[:split].reshape(n, -1), change[split:].reshape(len(self.C), -1)
        return type(self)(
            self.F + moves[:, :n],
            self.G + moves[:, n:],
            self.C + reads[:, :n],
            self.D + reads[:, n:],
        )

    def best_gain(self, Q: Floats, R: Floats) -> Floats:
        """Return the gain on the states that minimises y'Q y + u'R u, or raise a ValueError."""
        from scipy.linalg import solve_discrete_are

        A, B = self.A, self.B[:, : self.inputs]
        P = solve_discrete_are(A, B, positive(self.C.T @ Q @ self.C), positive(R, 0))
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def direct(self, rows: Floats) -> Floats:
        """Return D [d, 1] for each row."""
        return rows[:, self.inputs : -len(self.C)] @ self.D.T

    def states(self, rows: Floats, first: Floats) -> Floats:
        return run(self.F, rows @ self.G.T, first)

    def errors(self, rows: Floats, states: Floats) -> Floats:
        return rows[:, -len(self.C) :] - states @ self.C.T - self.direct(rows)

    def first_state(self, rows: Floats, whitening: Floats, prior: float = 1e-9) -> Floats:
        """Return the first state with the least errors. `prior` is its precision beforehand."""
        n = len(self.F)
        errors = self.errors(rows, self.states(rows, np.zeros(n))) @ whitening.T
        effects = _fading(self.F, whitening @ self.C, len(rows)).reshape(-1, n)
        normal = effects.T @ effects
        normal += (prior + 1e-13 * normal.trace()) * np.eye(n)
        return np.linalg.solve(normal, effects.T @ errors.ravel()[: len(effects)])

    def free_run(self, rows: Floats, first: Floats) -> Floats:
        """Return the outputs that the inputs and disturbances alone lead to."""
        with np.errstate(all="ignore"):  # an unstable plant may overflow
            states = run(self.A, rows[:, : -len(self.C)] @ self.B.T, first)
            return states @ self.C.T + self.direct(rows)

    def slopes(self, rows: Floats, states: Floats, whitening: Floats) -> Floats:
        """Return (rows × outputs, first state + size): the whitened predictions' derivatives."""
        moving = np.hstack([states, rows])
        reading = np.hstack([states, rows[:, self.inputs : -len(self.C)]])
        slopes = _slopes(
            self.F, whitening @ self.C, np.ascontiguousarray(whitening), moving, reading
        )
        return slopes.reshape(-1, slopes.shape[2])


def radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


@kernel
def run(F: Floats, pushes: Floats, first: Floats) -> Floats:
    """Return x at each step of x⁺ = F x + push."""
    steps, n = pushes.shape
    states = np.empty((steps, n))
    for i in range(n):
        states[0, i] = first[i]
    for t in range(steps - 1):
        for i in range(n):
            total = pushes[t, i]
            for j in range(n):
                total += F[i, j] * states[t, j]
            states[t + 1, i] = total
    return states


@kernel
def _fading(F: Floats, C: Floats, steps: int) -> Floats:
    """Return C Fᵗ for each step, until it has faded."""
    p, n = C.shape
    effects, first = np.empty((steps, p, n)), 0.0
    for t in range(steps):
        size = 0.0
        for i in range(p):
            for j in range(n):
                total = C[i, j]
                if t:
                    total = 0.0
                    for k in range(n):
                        total += effects[t - 1, i, k] * F[k, j]
                effects[t, i, j] = total
                size += abs(total)
        first = first if t else size
        if size < 1e-14 * first:
            return effects[: t + 1]
    return effects


@kernel
def _slopes(F: Floats, C: Floats, whitening: Floats, moving: Floats, reading: Floats) -> Floats:
    (p, n), (steps, width), read = C.shape, moving.shape, reading.shape[1]
    count = n + n * width
    slopes = np.zeros((steps, p, count + p * read))
    now, later = np.zeros((n, count)), np.zeros((n, count))  # the state's derivatives
    for i in range(n):
        now[i, i] = 1.0
    for t in range(steps):
        for i in range(p):
            for j in range(n):
                weight = C[i, j]
                for k in range(count):
                    slopes[t, i, k] += weight * now[j, k]
            for j in range(p):
                for k in range(read):
                    slopes[t, i, count + j * read + k] = whitening[i, j] * reading[t, k]
        for i in range(n):
            for k in range(count):
                later[i, k] = 1e-100  # and not 0, since subnormal numbers are very slow
            for j in range(n):
                weight = F[i, j]
                for k in range(count):
                    later[i, k] += weight * now[j, k]
            for k in range(width):
                later[i, n + i * width + k] += moving[t, k]
        now, later = later, now
    return slopes
