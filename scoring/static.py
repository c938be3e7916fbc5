"""The best gain on own and neighbours' readings alone: what can be had without messages."""

import numpy as np

from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.settings import Settings
from lqrnet.exact.floor import MAX_FLOOR_STATES
from lqrnet.exact.message_law import best_gains
from lqrnet.exact.message_loop import Hearing, MessageLoop, NoisyPlant
from lqrnet.exact.optimum import dense_matrices, optimal_gain
from lqrnet.support.arrays import dense

_RANDOM_STARTS, _MAX_SMALL = 16, 32


def best_static_policy(settings: Settings) -> LinearPolicy | None:
    """Minimise the long-run cost from several starts, for the links' delays but as if none failed.

    Return None if the network is too large, or if no start leads to a stable loop.
    """
    net, links = settings.network, settings.links
    size = net.n_states + net.n_outputs * int(links.delays.max(initial=0))
    if max(size, net.n_outputs) > MAX_FLOOR_STATES:
        return None
    (A, B, Q, R), C = dense_matrices(net, "the best static gain"), dense(net.C)
    W = dense(settings.noise_covariance) + np.diag(settings.init_stds**2 / settings.max_cycles)
    plant = NoisyPlant(A, B, C, W, np.diag(settings.sensor_stds**2), Q, R)
    hearing = Hearing(links, net.outputs, net.inputs, messages=0, waits=0 * links.losses)
    best, rng = optimal_gain(net), np.random.default_rng(0)
    if not net.reads_states:
        best = best @ np.linalg.pinv(C)
    # There are local minima, and the best may use entries that K* hardly does.
    limits = settings.layout.output_limits
    reach = np.outer(np.linalg.norm(best * limits, axis=1), 1 / limits)
    tries = _RANDOM_STARTS if size <= _MAX_SMALL else 0
    starts = [best, 0 * best, *(0.5 * reach * rng.normal(size=(tries, *best.shape)))]
    gain, cost, _ = best_gains(MessageLoop(plant, hearing, np.zeros(net.n_outputs)), starts)
    policy = LinearPolicy(gain, net.outputs, net.inputs, "zero-fill", settings.message_size)
    return policy if np.isfinite(cost) else None
