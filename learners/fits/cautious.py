"""A gain and a probing for a stack of plants of which little is known yet.

Least squares leaves [A B] uncertain, with the covariance S = (Z'Z)⁻¹ for each row, in units of that
row's noise. In expectation over it, the Q-function of z = [x; u] is

    H = diag(Q, R) + [A B]'P [A B] + tr(P W) S.

The last term charges for inputs unlike those in the samples, so the gain leaves what has been tried
only as far as the samples support.
"""

from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.moments import column_sizes
from lqrnet.support.arrays import Floats, Ints

_RIDGE = 1e-10
_PASSES = 3
#: From T samples, a slow mode's growth in a step is known to about this much over T. That much is
#: discounted, or a mode that only seems unstable, and hardly answers the inputs, would decide all.
_GROWTH_DOUBT = 8
_LONGEST_RESPONSE = 200
_MOST_DOUBLINGS = 14


class Cautious(NamedTuple):
    """Arrays have a leading axis over plants. The last three are (plants, inputs).

    An error in an input's column of B costs about `stakes` · doubt / (price + effect) a step.
    """

    gain: Floats
    model: Floats
    step_cost: Floats  # tr(P W): what the noise costs in a step
    state_cost: Floats  # tr(Q Σ), for the covariance Σ of the sampled states
    stakes: Floats  # tr(P Σ P W)
    prices: Floats  # the diagonal of R
    effects: Floats  # of B'P B
    doubts: Floats  # of S

    def likely_excess(self) -> Floats:
        """Return the share that errors in B would add to the cost of the fit's optimal gain."""
        by_input = self.doubts / (self.prices + self.effects)
        return self.stakes / self.step_cost * np.where(self.prices > 0, by_input, 0).sum(axis=1)

    def probing_variances(self, step: int) -> Floats:
        """Return (plants, inputs): what balances the probing's cost against that of errors.

        Both then fade as 1 / √t. No input is probed so hard that its unknown effect could
        far outweigh the noise.
        """
        inputs = np.maximum((self.prices > 0).sum(axis=1), 1)
        budget = np.minimum(np.sqrt(self.stakes / step), self.state_cost / inputs)
        return 1 / ((self.prices + self.effects) / budget[:, None] + self.doubts / 2)


def cautious_gains(sums: Floats, counts: Ints, Q: Floats, R: Floats) -> Cautious:
    """Fit and design, for about as many steps ahead as there are samples.

    Args:
        sums: Σ v v' for v = [x; u; x⁺]. Entries that are always zero are padding.
    """
    n, size = Q.shape[-1], Q.shape[-1] + R.shape[-1]
    units = column_sizes(sums)[:, :size]
    states, inputs = units[:, :n, None], units[:, n:, None]
    scale = np.concatenate([units, units[:, :n]], axis=1)
    sums = sums / scale[:, :, None] / scale[:, None]
    is_padding = np.diagonal(sums, axis1=1, axis2=2)[:, :size] == 0
    gram = sums[:, :size, :size] + (_RIDGE + is_padding[:, None]) * np.eye(size)
    spread = np.linalg.inv(gram)
    model = sums[:, size:, :size] @ spread
    residuals = sums[:, size:, size:] - model @ sums[:, :size, size:]
    freedom = np.maximum(counts - (~is_padding).sum(axis=1), 1)
    noise = (np.abs(np.diagonal(residuals, axis1=1, axis2=2)) + _RIDGE) / freedom[:, None]

    # With u = v - tried x, the charge is on v alone, besides one on x that no gain can change.
    (A, B), doubt = np.split(model, [n], axis=-1), spread[:, n:, n:]
    tried = np.linalg.solve(doubt, spread[:, n:, :n])
    # A gain would exploit the errors of B. So each column shrinks by the share of it that chance
    # explains (James and Stein), while the loop that was tried stays as it was fitted.
    by_chance = (~is_padding[:, :n]).sum(axis=1)[:, None] * np.diagonal(doubt, axis1=1, axis2=2)
    shown = (B**2 / noise[..., None]).sum(axis=1)
    cut = B * np.minimum(by_chance / shown, 1, where=shown > 0, out=0 * shown)[:, None]
    A, B = A - cut @ tried, B - cut
    model = np.concatenate([A, B], axis=-1)
    Q, R = Q * states * states.mT, R * inputs * inputs.mT
    fading = (counts / (counts + _GROWTH_DOUBT))[:, None, None]
    A, B = fading * A, fading * B
    doublings = np.clip(np.log2(counts), 2, _MOST_DOUBLINGS).astype(int)
    step_cost = np.vecdot(np.diagonal(Q, axis1=1, axis2=2), noise)
    for _ in range(_PASSES):
        charge = step_cost[:, None, None] * doubt
        # The stage cost is then least at u = -pull x.
        pull = np.linalg.solve(R + charge, charge @ tried)
        rest = Q + (tried - pull).mT @ charge @ tried
        P = _value(A - B @ pull, B, rest, R + charge, doublings)
        step_cost = np.vecdot(np.diagonal(P, axis1=1, axis2=2), noise)
    curvature = B.mT @ P @ B
    gain = pull + np.linalg.solve(R + charge + curvature, B.mT @ P @ (A - B @ pull))
    prices, effects, doubts = (
        np.diagonal(part, axis1=1, axis2=2) / units[:, n:] ** 2 for part in (R, curvature, doubt)
    )
    model = model * states / units[:, None]
    sampled = sums[:, :n, :n] / counts[:, None, None]
    stakes = np.vecdot(np.diagonal(P @ sampled @ P, axis1=1, axis2=2), noise)
    costs = step_cost, (Q * sampled).sum(axis=(1, 2)), stakes
    return Cautious(gain * inputs / states.mT, model, *costs, prices, effects, doubts)


def lagged_effects(past: Floats, readings: Floats) -> Floats:
    """Return (2, inputs): how much a unit of each input's variance swells the readings', and the
    doubt of that. Both are shares of what the noise does.

    Args:
        past: (samples, lags, readings + inputs), newest first.
        readings: (samples, readings): those that followed.
    """
    (samples, lags, size), p = past.shape, readings.shape[1]
    regressors = past.reshape(samples, -1)
    units = column_sizes(regressors.T @ regressors)
    spread = np.linalg.inv(
        (regressors / units).T @ (regressors / units) + _RIDGE * np.eye(len(units))
    )
    spread /= np.outer(units, units)
    model = readings.T @ regressors @ spread
    errors = readings - regressors @ model.T
    noise = np.sqrt((errors**2).sum(axis=0) / max(samples - len(units), 1))

    # A column for a kick to each reading, of the size of its noise, and then to each input.
    answer, energy = np.zeros((lags * size, size)), np.zeros((p, size))
    answer[:size] = np.diag(np.concatenate([noise, np.ones(size - p)]))
    for _ in range(min(samples // _GROWTH_DOUBT + lags, _LONGEST_RESPONSE)):
        energy += answer[:p] ** 2
        answer = np.vstack([model @ answer, np.zeros((size - p, size)), answer[:-size]])
    by_noise = energy[:, :p].sum(axis=1, keepdims=True)
    effects = np.where(by_noise > 0, energy[:, p:] / by_noise, 0).mean(axis=0)
    doubts = spread.diagonal().reshape(lags, size)[:, p:].sum(axis=0)
    return np.array([np.maximum(effects - doubts, 0), doubts])


def _value(A: Floats, B: Floats, Q: Floats, R: Floats, doublings: Ints) -> Floats:
    """Return the least cost to go over each plant's 2 ** doublings steps."""
    G, P, identity = B @ np.linalg.solve(R, B.mT), Q, np.eye(A.shape[-1])
    for done in range(doublings.max()):
        A = A * (done < doublings)[:, None, None]  # which leaves P as it is
        damped, reach = np.split(
            np.linalg.solve(identity + G @ P, np.concatenate([A, G], axis=-1)), 2, axis=-1
        )
        A, G, P = A @ damped, G + A @ reach @ A.mT, P + A.mT @ P @ damped
    return (P + P.mT) / 2
