"""Linear maps from recent innovations or readings to inputs, and systems that run along them.

A *band* has the shape (lags, steps, outputs, inputs, patterns). Its entry [d, t, j, a] is the
coefficient, in input a at step t, of entry j of step t - d. Steps wrap around, so that a band can
stand for a cycle. The last axis holds patterns of lost packets side by side.
"""

import numpy as np

from lqrnet.support.arrays import Floats


def system(A: Floats, B: Floats, C: Floats, D: Floats) -> Floats:
    """Return [A B; C D] for each step. Parts without an axis for the steps are repeated."""
    steps = np.broadcast_shapes(*(part.shape[:-2] for part in (A, B, C, D)))
    A, B, C, D = (np.broadcast_to(part, steps + part.shape[-2:]) for part in (A, B, C, D))
    return np.block([[A, B], [C, D]])


def over_readings(systems: Floats, band: Floats, *, adjoint: bool = False) -> Floats:
    """For each step's input, run the systems from its oldest coefficient to its newest."""
    return _run(systems, band, [(lag, -lag) for lag in reversed(range(len(band)))], adjoint)


def over_inputs(systems: Floats, responses: Floats, *, adjoint: bool = False) -> Floats:
    """For each step's innovation, run the systems from the first input that answers to the last."""
    return _run(systems, responses, [(lag, lag) for lag in range(len(responses))], adjoint)


def _run(systems: Floats, signals: Floats, order: list[tuple[int, int]], adjoint: bool) -> Floats:
    """For each (lag, shift) in turn, feed signals[lag, t] to the system of step t + shift."""
    if adjoint:
        systems, order = systems.mT, order[::-1]
    steps, size = signals.shape[1:3]
    result = np.empty(signals.shape)
    now, then = np.zeros((2, steps, systems.shape[1], signals[0, 0, 0].size))
    for lag, shift in order:
        now[:, -size:] = signals[lag].reshape(steps, size, -1)
        cut = shift % steps
        np.matmul(systems[cut:], now[: steps - cut], out=then[: steps - cut])
        np.matmul(systems[:cut], now[steps - cut :], out=then[steps - cut :])
        result[lag] = then[:, -size:].reshape(signals.shape[1:])
        now, then = then, now
    return result


def as_responses(band: Floats) -> Floats:
    """Return the same numbers as [d, s, a, j]: how input a at step s + d answers step s."""
    return _shifted(band, 1)


def as_band(responses: Floats) -> Floats:
    return _shifted(responses, -1)


def _shifted(array: Floats, sign: int) -> Floats:
    turned = array.swapaxes(2, 3)
    result, steps = np.empty(turned.shape), array.shape[1]
    for lag, layer in enumerate(turned):
        cut = sign * lag % steps
        result[lag, : steps - cut], result[lag, steps - cut :] = layer[cut:], layer[:cut]
    return result
