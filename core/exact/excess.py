"""What agents must pay above the central controller for the readings that they lack.

Let u* be the central controller's inputs, and v = Ω^½ (u + K x̂) = L (u - u*), so that a policy pays
E|v|² more. If λ is independent of what each input's agent knows, then E[λ'u] = 0 for every policy,
linear or not. By Cauchy and Schwarz,

    E|v|² ≥ E[λ'u*]² / E|L⁻ᵀ λ|².

Conjugate gradients find the best λ. Each of their iterates gives a bound.
"""

import math
from typing import NamedTuple

import numpy as np

from lqrnet.exact.bands import as_band, as_responses, over_inputs, system
from lqrnet.exact.lqg import Stretch
from lqrnet.exact.multipliers import Multipliers
from lqrnet.support.arrays import Floats


class Excess(NamedTuple):
    shares: Floats  # (steps, patterns): the bound of each pattern, split among the steps
    iterations: int
    #: What the last quarter of the iterations added, for a pattern on average.
    progress: float
    #: (lags, steps, inputs, outputs, patterns): how the best inputs answer each innovation.
    responses: Floats


def least_excess(
    stretch: Stretch,
    multipliers: Multipliers,
    shape: tuple[int, ...],
    tolerance: float,
    max_iterations: int,
) -> Excess:
    """Maximise 2 E[λ'u*] - E|L⁻ᵀ λ|² over bands of this shape, until progress is tolerable."""
    (A, B, _, _), K = stretch.problem, stretch.gains
    root = np.linalg.inv(np.linalg.cholesky(stretch.curvatures)).mT  # Ω^-½
    loops = system(A - B @ K, B @ root, -K, root)  # L⁻¹
    central = np.broadcast_to(_central_responses(stretch, shape[0])[..., None], _turned(shape))

    def deviations(coordinates: Floats) -> Floats:
        return over_inputs(loops, as_responses(multipliers.band(coordinates)), adjoint=True)

    residual = multipliers.slopes(as_band(central))
    best, direction = np.zeros_like(residual), multipliers.preconditioned(residual)
    steepness = first_steepness = np.vdot(residual, direction)
    gains: list[float] = []
    progress = math.inf
    while len(gains) < max_iterations and progress > tolerance:
        v = deviations(direction)
        curvature = np.vdot(v, v)
        if not (steepness > 1e-24 * first_steepness and curvature > 0):
            progress = 0.0
            break
        length = steepness / curvature
        best += length * direction
        residual -= length * multipliers.slopes(as_band(over_inputs(loops, v)))
        gains.append(length * steepness / shape[-1])
        if len(gains) >= 3:
            progress = sum(gains[-max(len(gains) // 4, 2) :])
        scaled = multipliers.preconditioned(residual)
        earlier, steepness = steepness, np.vdot(residual, scaled)
        direction *= steepness / earlier
        direction += scaled

    # The bound is worked out afresh, so that round-off in the iteration cannot raise it.
    responses = as_responses(multipliers.band(best))
    v = over_inputs(loops, responses, adjoint=True)
    shares = np.einsum("dsajp,dsajp->sp", responses, 2 * central)
    shares -= np.einsum("dsajp,dsajp->sp", v, v)
    return Excess(shares, len(gains), progress, central - over_inputs(loops, v))


def _turned(shape: tuple[int, ...]) -> tuple[int, ...]:
    lags, steps, outputs, inputs, patterns = shape
    return lags, steps, inputs, outputs, patterns


def _central_responses(stretch: Stretch, lags: int) -> Floats:
    """Return (lags, steps, inputs, outputs): how u* answers each step's innovations."""
    A, B, _, _ = stretch.problem
    estimates, responses = np.array([update.correction for update in stretch.updates]), []
    for lag in range(lags):
        responses.append(-np.roll(stretch.gains, -lag, axis=0) @ estimates)
        estimates = A @ estimates + B @ responses[-1]
    return np.array(responses)
