"""How much gain, phase and delay a stable loop tolerates at each of the plant's inputs.

Let M(z) lead from a push on one input to the controller's command for it, with all loops closed.
Opened at that input alone, the loop's gain is L = -M / (1 + M). On the unit circle:

    a factor g on the input makes a pole where M is real and g = 1 + 1 / M
    |L| = 1 where Re M = -1/2

M is stable, so it is smooth on the circle even where the plant or the controller is not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqrnet.exact.systems import System
from lqrnet.support.arrays import Floats

#: A response below this is round-off, and would stand for a gain margin of its inverse.
_NEGLIGIBLE = 1e-9
_MAX_WORK = 5 * 10**7  # states² × inputs, which is some seconds' work


class Margins(NamedTuple):
    """Each is inf, or `lowest_gain` is 0, where no such change makes the loop unstable.

    Attributes:
        lowest_gain: The loop is stable for factors on the input from this to `highest_gain`.
        phase: The least lag or lead that makes it unstable, in degrees.
        delay: The least further delay that does, in steps.
    """

    lowest_gain: float
    highest_gain: float
    phase: float
    delay: float


def closed_loop(A: Floats, B: Floats, C: Floats, controller: System) -> System:
    """Return the system from a push on the plant's inputs to the controller's commands."""
    commands = np.hstack([controller.D @ C, controller.C])
    pushes = np.pad(B, [(0, len(controller.A)), (0, 0)])
    opened = np.block(
        [[A, np.zeros((len(A), len(controller.A)))], [controller.B @ C, controller.A]]
    )
    return System(opened + pushes @ commands, pushes, commands, np.zeros((B.shape[1],) * 2))


def slowest_first(poles: np.ndarray) -> np.ndarray:
    return poles[np.lexsort((-poles.imag, -np.abs(poles)))].astype(complex)


def input_margins(loop: System) -> list[Margins]:
    """Return the margins at each input of a stable `closed_loop`, one loop at a time."""
    from scipy.linalg import matrix_balance, rsf2csf, schur

    if len(loop.A) ** 2 * len(loop.D) > _MAX_WORK:
        raise ValueError(
            f"margins would take too long for a loop of {len(loop.A):,} states and "
            f"{len(loop.D):,} inputs"
        )
    balanced, (units, _) = matrix_balance(loop.A, permute=False, separate=True)
    triangle, basis = rsf2csf(*schur(balanced))
    pushes, commands = basis.conj().T @ (loop.B / units[:, None]), loop.C * units @ basis
    grid = _frequencies(triangle.diagonal())
    return [
        _margins(_Response(triangle, push, command), grid)
        for push, command in zip(pushes.T, commands, strict=True)
    ]


class _Response(NamedTuple):
    """M(z) = command (z I - triangle)⁻¹ push, at frequencies in radians a step."""

    triangle: np.ndarray
    push: np.ndarray
    command: np.ndarray

    def at(self, frequency: float) -> complex:
        from scipy.linalg import solve_triangular

        shifted = np.exp(1j * frequency) * np.eye(len(self.push)) - self.triangle
        return complex(self.command @ solve_triangular(shifted, self.push, check_finite=False))

    def over(self, frequencies: Floats) -> np.ndarray:
        z = np.exp(1j * frequencies)
        states = np.zeros((len(self.push), len(z)), complex)
        for k, row in reversed(list(enumerate(self.triangle))):
            states[k] = (self.push[k] + row[k + 1 :] @ states[k + 1 :]) / (z - row[k])
        return self.command @ states


def _frequencies(poles: np.ndarray) -> Floats:
    """Return a grid from 0 to π that is finer near each pole, where M turns fast."""
    sharp = poles[(np.abs(poles) > 0.9) & (poles.imag >= 0)]
    widths = np.maximum(1 - np.abs(sharp), 1e-12)
    near = np.angle(sharp)[:, None] + widths[:, None] * np.sinh(np.linspace(-4, 4, 17))
    slow = np.geomspace(widths.min(initial=0.1) / 1000, np.pi, 400)
    return np.unique(np.clip(np.concatenate([np.linspace(0, np.pi, 800), slow, *near]), 0, np.pi))


def _margins(response: _Response, grid: Floats) -> Margins:
    from scipy.optimize import brentq

    values = response.over(grid)

    def roots(part: Callable[[np.ndarray], Floats]) -> list[float]:
        def refined(frequency: float) -> float:
            return float(part(np.array(response.at(frequency))))

        found = part(values)
        crosses = (found[:-1] * found[1:] <= 0) & (np.abs(values[1:]) > _NEGLIGIBLE)
        spans = [(grid[k], grid[k + 1]) for k in np.flatnonzero(crosses)]
        return [
            brentq(refined, low, high, xtol=1e-14)
            if refined(low) * refined(high) < 0
            # Round-off has moved the root onto one end.
            else min(low, high, key=lambda end: abs(refined(end)))
            for low, high in spans
        ]

    real = [response.at(frequency).real for frequency in (0, np.pi, *roots(np.imag))]
    gains = [1 + 1 / value for value in real if abs(value) > _NEGLIGIBLE]
    lags = {}
    for frequency in roots(lambda value: value.real + 0.5):
        value = response.at(frequency)
        lags[frequency] = float(np.angle(value / (1 + value))) % math.tau  # the angle of -L
    return Margins(
        max((gain for gain in gains if _NEGLIGIBLE < gain < 1), default=0.0),
        min((gain for gain in gains if gain > 1), default=math.inf),
        math.degrees(min((min(lag, math.tau - lag) for lag in lags.values()), default=math.inf)),
        min((float(lag / at) for at, lag in lags.items() if at), default=math.inf),
    )
