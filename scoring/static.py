"""The best gain on own and neighbours' readings alone: what can be had without messages."""

from functools import partial

import numpy as np

from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.settings import Settings
from lqrnet.exact.floor import MAX_FLOOR_STATES
from lqrnet.exact.optimum import dense_matrices, optimal_gain
from lqrnet.exact.riccati import spectral_radius
from lqrnet.support.arrays import Bools, Floats, dense

_MAX_DISCOUNTS = 30
_RANDOM_STARTS, _MAX_SMALL = 16, 32


def best_static_policy(settings: Settings) -> LinearPolicy | None:
    """Minimise the long-run cost from several starts, for the links' delay but as if none failed.

    Return None if the network is too large, or if no start leads to a stable loop.
    """
    net, delay = settings.network, settings.links.latency
    size = net.n_states + np.count_nonzero(settings.sensor_stds) + net.n_outputs * delay
    if size > MAX_FLOOR_STATES:
        return None
    heard = dense(settings.links.usable.within(1))[net.inputs.owner][:, net.outputs.owner] > 0
    own = net.inputs.owner[:, None] == net.outputs.owner
    loop = _Loop(settings.with_sensor_noise_as_states(), heard, own)
    best, rng = optimal_gain(net), np.random.default_rng(0)
    if not net.reads_states:
        best = best @ np.linalg.pinv(dense(net.C))
    # There are local minima, and the best may use entries that K* hardly does.
    limits = settings.layout.output_limits
    reach = np.outer(np.linalg.norm(best * limits, axis=1), 1 / limits)
    tries = _RANDOM_STARTS if len(loop.A) <= _MAX_SMALL else 0
    starts = [best, 0 * best, *(0.5 * reach * rng.normal(size=(tries, *best.shape)))]
    with np.errstate(all="ignore"):
        minima = [loop.descend(start[heard]) for start in starts]
    cost, entries = min(minima, key=lambda found: found[0])
    gain = np.zeros(heard.shape)
    gain[heard] = entries
    policy = LinearPolicy(gain, net.outputs, net.inputs, "zero-fill", settings.message_size)
    return policy if np.isfinite(cost) else None


class _Loop:
    """The plant with its last readings, s = [x(t); y(t - 1); ...; y(t - delay)], under u = -L s."""

    def __init__(self, settings: Settings, heard: Bools, own: Bools) -> None:
        from scipy.linalg import block_diag

        A, B, Q, self.R = dense_matrices(settings.network, "the best static gain")
        C = dense(settings.network.C)
        older = len(C) * settings.links.latency
        #: From s to [y(t); ...; y(t - delay)].
        self.readings = block_diag(C, np.eye(older))
        self.A = np.vstack([np.pad(A, ((0, 0), (0, older))), self.readings[:older]])
        self.B, self.Q = np.pad(B, ((0, older), (0, 0))), np.pad(Q, (0, older))
        start = np.diag(settings.init_stds**2 / settings.max_cycles)
        self.W = np.pad(dense(settings.noise_covariance) + start, (0, older))
        rows, columns = np.nonzero(heard)
        self.free = rows, columns + older * ~own[rows, columns]

    def descend(self, entries: Floats) -> tuple[float, Floats]:
        """Descend under a discount that makes the loop stable, and raise that discount to 1."""
        from scipy.optimize import minimize

        lbfgs = partial(minimize, method="L-BFGS-B", jac=True, options={"maxiter": 200})
        for _ in range(_MAX_DISCOUNTS):
            radius = spectral_radius(self.A - self.B @ self._gain(entries))
            shrink = 1.0 if radius < 1 else 0.97 / radius
            wall = self._log_cost(entries, shrink, np.inf)[0] + 1
            found = lbfgs(self._log_cost, entries, (shrink, wall))
            entries = found.x
            if shrink == 1:
                return found.fun, entries
        return np.inf, entries

    def _gain(self, entries: Floats) -> Floats:
        gain = np.zeros((len(self.R), len(self.readings)))
        gain[self.free] = entries
        return gain @ self.readings

    def _log_cost(self, entries: Floats, shrink: float, wall: float) -> tuple[float, Floats]:
        L = self._gain(entries)
        power = F = shrink * (self.A - self.B @ L)
        P, spread = self.Q + L.T @ self.R @ L, self.W
        for _ in range(24):  # both Lyapunov sums, with twice the terms each time
            P, spread = P + power.T @ P @ power, spread + power @ spread @ power.T
            power = power @ power
            if (size := np.abs(power).max()) < 1e-8:
                cost = np.sum(P * self.W)
                slope = 2 * (self.R @ L - shrink * self.B.T @ P @ F) @ spread @ self.readings.T
                return float(np.log(cost)), slope[self.free] / cost
            if not size < 1e30:
                break
        return wall, np.zeros_like(entries)
