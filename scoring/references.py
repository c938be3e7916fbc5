"""What a policy's cost is held against: the optimum on the same episodes, and the floor."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.settings import Settings
from lqrnet.exact.bound import Floor
from lqrnet.exact.floor import MAX_FLOOR_STATES, episode_floor, true_state_floor
from lqrnet.exact.lqg import Episode
from lqrnet.exact.optimum import dense_matrices, optimal_gain
from lqrnet.exact.sparse_optimum import reference_gain
from lqrnet.network import Network
from lqrnet.scoring.episodes import Seeds, batches, play
from lqrnet.support.arrays import Floats, Matrix, dense

NO_LIMIT = 1e150

_floors: weakref.WeakKeyDictionary[Network, dict[Hashable, Floor | None]] = (
    weakref.WeakKeyDictionary()
)


class Optimum(NamedTuple):
    """K* on the global state, without limits."""

    cost: Floats  # per episode
    #: Shares of the episodes in which a state passed its limit, and of the inputs that did.
    escaped: float
    clipped: float


def without_limits(settings: Settings) -> Settings:
    return dataclasses.replace(
        settings, action_limit=NO_LIMIT, state_limit=NO_LIMIT, dtype=np.dtype(np.float64)
    )


@functools.lru_cache(maxsize=1)  # a learning curve scores many policies on the same episodes
def run_optimum(settings: Settings, seeds: Seeds) -> Optimum:
    net, gain = settings.network, reference_gain(settings.network)
    state_limits, action_limits = settings.state_limits, settings.action_limits
    cost, escaped, clipped = np.zeros(len(seeds)), np.zeros(len(seeds), bool), np.zeros(len(seeds))

    def act(batch: BatchEnv, some: slice, _: Floats) -> Floats:
        x = batch.simulator.states
        u = -(gain @ x.T).T
        escaped[some] |= (np.abs(x) >= state_limits).any(axis=1)
        clipped[some] += (np.abs(u) > action_limits).mean(axis=1)
        return net.inputs.pad(u)

    for batch, some in batches(without_limits(settings), seeds):
        batch.reset(seeds[some])
        start = batch.simulator.states.clip(-state_limits, state_limits)  # as the env's is
        observations = batch.reset(seeds[some], {"state": start})
        cost[some] = play(batch, functools.partial(act, batch, some), observations).cost
    if not cost.mean() > 0:
        raise ValueError(
            "the optimal cost is zero, so there is no ratio: raise init_std or noise_std"
        )
    return Optimum(cost, float(escaped.mean()), float(clipped.mean()) / settings.max_cycles)


def floor_ratio(settings: Settings, hops: float) -> Floor | None:
    """Return an episode's floor over the expected cost of K*, or None where it is out of reach."""
    net, links = settings.network, settings.links
    noise, sensor = settings.noise_stds**2, settings.sensor_stds**2
    return _over_optimum(
        settings,
        (hops, links.key, sensor.tobytes()),
        lambda episode: episode_floor(net, links, hops, *episode, noise, sensor),
    )


def foresight_ratio(settings: Settings) -> float | None:
    """Return the least ratio of one who sees the true state, and plans for the episode's end."""
    net, links, noise = settings.network, settings.links, settings.noise_stds**2
    floor = _over_optimum(
        settings, (), lambda episode: true_state_floor(net, links, math.inf, noise, episode)
    )
    return floor.cost if floor else None


def _over_optimum(
    settings: Settings, name: Hashable, floor_of: Callable[[Episode], Floor]
) -> Floor | None:
    """Divide a floor by K*'s cost, once for each name, network, episode and noise."""
    net = settings.network
    if max(net.n_states, net.n_inputs) > MAX_FLOOR_STATES:
        return None
    mean = np.zeros(net.n_states) + settings.init_mean.ravel()
    episode = Episode(settings.max_cycles, mean, settings.init_stds**2)
    moments = (mean, episode.variances, settings.noise_stds)
    key = (name, episode.steps, *(array.tobytes() for array in moments))
    known = _floors.setdefault(net, {})
    if key not in known:
        try:
            floor = floor_of(episode)
            ratio = floor.cost / _expected_optimum(net, *episode, dense(settings.noise_covariance))
            known[key] = floor._replace(cost=ratio) if 0 < ratio < math.inf else None
        except ValueError:  # too long a recursion, or one that round-off has made singular
            known[key] = None
    return known[key]


def _expected_optimum(
    net: Network, steps: int, mean: Floats, start: Floats, noise: Floats
) -> float:
    """Return K*'s cost on the true state. `start` holds variances, and `noise` is a covariance."""
    A, B, Q, R = dense_matrices(net, "the floor")
    K = optimal_gain(net)
    loop, stage = A - B @ K, Q + K.T @ R @ K
    to_go, total = stage, 0.0
    for done in range(1, steps):
        total += float((to_go * noise).sum())
        earlier, to_go = to_go, stage + loop.T @ to_go @ loop
        if (np.diag(to_go) <= (1 + 1e-12) * np.diag(earlier)).all():
            total += (steps - 1 - done) * float((to_go * noise).sum())
            break
    return float(total + np.diag(to_go) @ start + mean @ to_go @ mean)


def gain_error(gain: Matrix, network: Network) -> float:
    """Return ‖K - K*‖ / ‖K*‖ in the Frobenius norm, or just ‖K‖ where K* is zero."""
    best = reference_gain(network)
    gain = dense(gain) if isinstance(best, np.ndarray) else gain
    return float(math.sqrt(((gain - best) ** 2).sum() / ((best**2).sum() or 1.0)))
