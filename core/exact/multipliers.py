"""Random variables λ that are independent of all that an input's agent knows.

A multiplier is a band Λ on the white innovations: λ(t) = Σ Λ[d, t]' ε(t - d). Both classes here
give the space of such bands, as a linear map from free coordinates.
"""

from typing import NamedTuple, Protocol

import numpy as np

from lqrnet.exact.bands import as_band, as_responses, over_inputs, over_readings, system
from lqrnet.exact.kalman import ROUND_OFF, in_units_of
from lqrnet.exact.lqg import Stretch
from lqrnet.support.arrays import Bools, Floats, Ints

#: Beyond this growth of the uncontrolled plant, old innovations drown new ones in round-off.
_MAX_GROWTH = 1e5


class Multipliers(Protocol):
    def band(self, coordinates: Floats) -> Floats: ...

    def slopes(self, band: Floats) -> Floats:
        """The adjoint of `band`."""

    def preconditioned(self, slopes: Floats) -> Floats:
        """Divide by about the curvature of the bound. This only makes the search faster."""


class ByCovariances:
    """The coordinates are λ's covariances with the readings that its agent does not have.

    The filter turns readings into innovations, and so these covariances into Λ. That takes
    readings of which none repeats others.

    Args:
        unknown: A band that says which readings each input lacks.
    """

    def __init__(self, stretch: Stretch, unknown: Bools) -> None:
        (A, B, _, _), C = stretch.problem, stretch.C
        whitening = np.linalg.inv([update.surprise for update in stretch.updates])
        gains = A @ np.array([update.correction for update in stretch.updates]) @ whitening
        self._unknown = unknown
        self._filters = system(A - gains @ C, gains, -whitening @ C, whitening)
        # The filter and the closed loop undone: from surprises to readings, and u to u + K x̂.
        self._unfiltering = system(A, gains, C, np.eye(len(C)))
        self._opening = system(A, B, stretch.gains, np.eye(B.shape[1]))
        lags, steps = unknown.shape[:2]
        variances = 1 / (whitening**2).sum(axis=1)  # of each reading, given all the others
        read_at = (np.arange(steps) - np.arange(lags)[:, None]) % steps
        self._weights = variances[read_at][..., None, None] * _prices(stretch)[:, None, :, None]
        self._weights = self._weights * unknown

    def band(self, coordinates: Floats) -> Floats:
        return over_readings(self._filters, coordinates)

    def slopes(self, band: Floats) -> Floats:
        return over_readings(self._filters, band, adjoint=True) * self._unknown

    def preconditioned(self, slopes: Floats) -> Floats:
        """Undo each factor of the curvature. That is exact if the agents are not coupled."""
        band = over_readings(self._unfiltering, slopes, adjoint=True) * self._unknown
        band = as_band(over_inputs(self._opening, as_responses(band))) * self._weights
        band = as_band(over_inputs(self._opening, as_responses(band), adjoint=True)) * self._unknown
        return over_readings(self._unfiltering, band) * self._unknown


def _prices(stretch: Stretch) -> Floats:
    """Return (steps, inputs): what a unit of variance in an input costs if the others adapt."""
    return 1 / np.diagonal(np.linalg.inv(stretch.curvatures), axis1=1, axis2=2)


class _Alike(NamedTuple):
    """Inputs, at some steps and in some patterns, that share their space of multipliers."""

    members: Ints  # rows of `_by_input(band)`
    innovations: Ints  # its columns
    basis: Floats  # (dimensions, innovations), orthonormal


class ByProjection:
    """The coordinates are along a basis of what is orthogonal to the readings that an agent has.

    This is slower, but the readings may repeat each other.

    Raises:
        OverflowError: The bases would take more than `max_work` operations, or too many digits.
    """

    def __init__(self, stretch: Stretch, unknown: Bools, *, cyclic: bool, max_work: float) -> None:
        self._shape = lags, steps, outputs, inputs, patterns = unknown.shape
        lacking = _by_input(unknown)
        step_of = np.repeat(np.arange(steps), inputs * patterns)
        # Steps are alike if their windows are as deep and begin with the same update.
        depths = np.full(steps, lags) if cyclic else np.minimum(np.arange(steps) + 1, lags)
        oldest = stretch.update_numbers[(np.arange(steps) - depths + 1) % steps]
        groups: dict[tuple[int, int], dict[bytes, list[int]]] = {}
        for row in np.flatnonzero(lacking.any(axis=1)).tolist():
            window = groups.setdefault((depths[step_of[row]], oldest[step_of[row]]), {})
            window.setdefault(lacking[row].tobytes(), []).append(row)

        ranks = np.array([update.rank for update in stretch.updates])
        work = 0.0
        for (depth, _), window in groups.items():
            step = step_of[next(iter(window.values()))[0]]
            width = ranks[(step - np.arange(depth)) % steps].sum()
            work += 40.0 * len(window) * max(depth * outputs, 40) * max(width, 40) ** 2
        if work > max_work:
            raise OverflowError("the bases would take too long")

        self._groups: list[_Alike] = []
        for (depth, _), window in groups.items():
            readings = _recent_readings(stretch, step_of[next(iter(window.values()))[0]], depth)
            innovations = np.flatnonzero(readings.any(axis=0))
            for members in window.values():
                known = ~lacking[members[0], : len(readings)]
                basis = _orthogonal_to(readings[known][:, innovations])
                if basis.size:
                    self._groups.append(_Alike(np.array(members), innovations, basis))
        price_of = np.repeat(_prices(stretch).ravel(), patterns)
        scales = [np.repeat(price_of[group.members], len(group.basis)) for group in self._groups]
        self._ends = np.cumsum([len(part) for part in scales], dtype=int).tolist()
        self._prices = np.concatenate([np.zeros(0), *scales])

    def preconditioned(self, slopes: Floats) -> Floats:
        return slopes * self._prices

    def band(self, coordinates: Floats) -> Floats:
        lags, steps, outputs, inputs, patterns = self._shape
        rows, start = np.zeros((steps * inputs * patterns, lags * outputs)), 0
        for (members, innovations, basis), end in zip(self._groups, self._ends, strict=True):
            theirs = coordinates[start:end].reshape(len(members), -1)
            rows[members[:, None], innovations], start = theirs @ basis, end
        return rows.reshape(steps, inputs, patterns, lags, outputs).transpose(3, 0, 4, 1, 2)

    def slopes(self, band: Floats) -> Floats:
        rows = _by_input(band)
        parts = [
            (rows[members[:, None], innovations] @ basis.T).ravel()
            for members, innovations, basis in self._groups
        ]
        return np.concatenate([np.zeros(0), *parts])


def _by_input(band: np.ndarray) -> np.ndarray:
    """Return (steps · inputs · patterns, lags · outputs)."""
    return band.transpose(1, 3, 4, 0, 2).reshape(-1, band.shape[0] * band.shape[2])


def _recent_readings(stretch: Stretch, step: int, depth: int) -> Floats:
    """Return how the latest readings, less the inputs' effect, depend on the latest innovations.

    Rows and columns go by lag and then by output. Rows are scaled, so that round-off shows.
    """
    A, C = stretch.problem.A, stretch.C
    outputs = len(C)
    readings = np.zeros((depth, outputs, depth * outputs))
    estimate: Floats = np.zeros((len(A), 0))
    for lag in reversed(range(depth)):
        update = stretch.updates[(step - lag) % len(stretch.updates)]
        inherited = np.abs(C) @ np.linalg.norm(estimate, axis=1)
        if (inherited > _MAX_GROWTH * update.sizes)[update.sizes > 0].any():
            raise OverflowError("the plant grows too much in so many steps")
        rows = np.hstack([update.surprise, C @ estimate])
        readings[lag, :, lag * outputs :] = in_units_of(update.sizes + inherited, rows)
        estimate = A @ np.hstack([update.correction, estimate])
    return readings.reshape(depth * outputs, -1)


def _orthogonal_to(rows: Floats) -> Floats:
    if not rows.size:
        return np.eye(rows.shape[1])
    _, strengths, directions = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    return directions[(strengths > ROUND_OFF).sum() :]
