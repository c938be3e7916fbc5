"""The best linear policy for a plant on which news reaches each agent with some age.

The stack s = [x(t), u(t-1), x(t-1), u(t-2), …] is the state of a larger plant s⁺ = F s + G u + w.
The policy is u = -L s, with L zero wherever an entry has not yet reached the input's agent. With P
the loop's cost to go and Σ its stationary covariance, the cost tr(P W) has the gradient

    2 ((R + G'P G) L - G'P F) Σ.

Each step sets that to zero on the free entries, with P and Σ held fixed, and searches the line to
there (the Anderson-Moore iteration). Where the plant spreads news faster than the links do, the
problem is not convex, and the result is a local optimum.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.exact.riccati import cost_to_go, spectral_radius
from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.support.arrays import Bools, Floats, Ints

_MAX_DISCOUNTS = 40
_MAX_STEPS = 100
_MAX_DOUBLINGS = 24
#: The share of the cost due to a notional noise on the inputs. Without it, past inputs would be
#: functions of past states, and nothing would decide how L answers one that was not as planned.
_DITHER = 1e-3


def free_entries(ages: Ints) -> Bools:
    """Return the pattern of L, given the age of each entry of [x; u] at each input's agent."""
    return np.hstack([ages <= age for age in range(ages.max() + 1)])


def best_law(plant: FittedPlant, gain: Floats, free: Bools) -> Floats:
    """Return L, or NaN if none was found that stabilises. `gain` is the plant's optimal one."""
    stack = _Stack.of(plant, gain, free)
    law: Floats = np.zeros(free.shape)
    discount = 0.0
    with np.errstate(all="ignore"):
        for _ in range(_MAX_DISCOUNTS):
            # A loop of spectral radius ρ has a finite cost under discounts below 1 / ρ².
            bound = max(spectral_radius(stack.F - stack.G @ law), 0.5) ** -2
            if bound > 1.0001 or (bound > 1 and discount):
                return stack.descend(law, tolerance=1e-5)
            discount = bound - 0.2 * (bound - min(discount, 0.9 * bound))
            law = stack.discounted(discount).descend(law, tolerance=1e-2)
        # On a very slow plant the discounts creep, but there old news is nearly as good as fresh.
        law = _on_newest_news(gain, free)
        if spectral_radius(stack.F - stack.G @ law) < 1:
            return stack.descend(law, tolerance=1e-5)
    return np.full(free.shape, np.nan)


def _on_newest_news(gain: Floats, free: Bools) -> Floats:
    """Return the law that applies `gain` to the newest value of each state that has arrived."""
    m, n = gain.shape
    arrived = free.reshape(m, -1, n + m)
    newest = arrived.cumsum(axis=1) == 1
    return (newest * np.pad(gain, [(0, 0), (0, m)])[:, None]).reshape(free.shape)


class _Stack(NamedTuple):
    F: Floats
    G: Floats
    Q: Floats
    R: Floats
    W: Floats
    free: Bools

    @classmethod
    def of(cls, plant: FittedPlant, gain: Floats, free: Bools) -> "_Stack":
        (n, m), size = plant.B.shape, free.shape[1]
        F, G, Q = np.eye(size, k=-(n + m)), np.zeros((size, m)), np.zeros((size, size))
        F[:n, :n], G[:n], G[n : n + m], Q[:n, :n] = plant.A, plant.B, np.eye(m), plant.Q
        P = cost_to_go(plant.A - plant.B @ gain, plant.Q + gain.T @ plant.R @ gain)
        least_cost = np.diag(P) @ plant.disturbance or 1.0
        dither = _DITHER * least_cost / m / np.diag(plant.R + plant.B.T @ P @ plant.B)
        W = (G * dither) @ G.T
        W[:n, :n] += np.diag(plant.disturbance)
        return cls(F, G, Q, plant.R, W, free)

    def discounted(self, discount: float) -> "_Stack":
        return self._replace(F=np.sqrt(discount) * self.F, G=np.sqrt(discount) * self.G)

    def descend(self, law: Floats, tolerance: float) -> Floats:
        """Improve a stabilising law until a step gains less than that share of the cost."""
        cost, covariance, powers = self._evaluate(law)
        for _ in range(_MAX_STEPS if cost < np.inf else 0):
            P = self.Q + law.T @ self.R @ law
            for power in powers:
                P = P + power.T @ P @ power
            step = self._step(law, P, covariance)
            for length in 0.5 ** np.arange(12):
                tried = self._evaluate(law + length * step)
                if tried[0] < cost:
                    break
            else:
                break
            law, gained = law + length * step, 1 - tried[0] / cost
            cost, covariance, powers = tried
            if gained < tolerance * length:
                break
        return law

    def _evaluate(self, law: Floats) -> tuple[float, Floats, list[Floats]]:
        """Return the cost, Σ, and the powers 1, 2, 4, … of the loop that summed it."""
        covariance, power = self.W, self.F - self.G @ law
        powers: list[Floats] = []
        for _ in range(_MAX_DOUBLINGS):
            size = np.abs(power).max()
            if size < 1e-6:
                cost = np.vdot(self.Q, covariance) + np.vdot(self.R @ law, law @ covariance)
                return float(cost), covariance, powers
            if not size < 1e12:
                break
            covariance = covariance + power @ covariance @ power.T
            powers.append(power)
            power = power @ power
        return np.inf, covariance, powers

    def _step(self, law: Floats, P: Floats, covariance: Floats) -> Floats:
        """Return the change of L that zeroes the gradient, by conjugate gradients.

        The preconditioner is the change that each input would make if the others stood still.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        curvature, free = self.R + self.G.T @ P @ self.G, self.free
        covariance = covariance + np.diag(1e-10 * np.diag(covariance))
        alone = [
            np.linalg.inv(weight * covariance[np.ix_(row, row)])
            for weight, row in zip(np.diag(curvature), free, strict=True)
        ]
        ends = np.cumsum(free.sum(axis=1))

        def spread(entries: Floats) -> Floats:
            change = np.zeros(free.shape)
            change[free] = entries
            return change

        def each_alone(slopes: Floats) -> Floats:
            return np.concatenate(list(map(np.matmul, alone, np.split(slopes, ends))))

        shape = (ends[-1], ends[-1])
        change, _ = cg(
            LinearOperator(
                shape, lambda v: (curvature @ spread(v) @ covariance)[free], dtype=float
            ),
            ((self.G.T @ P @ self.F - curvature @ law) @ covariance)[free],
            M=LinearOperator(shape, each_alone, dtype=float),
            rtol=1e-4,
            maxiter=50,
        )
        return spread(change)
