"""A linear controller's cost per step in an endless episode, behind any view.

The loop is linear, so that cost is a quadratic form in the noises. A batch follows
a kick to each state, without noise or limits. Once one linear map carries all copies from a stretch
of steps to the next, a Lyapunov equation adds up the rest. A sensor's noise counts as a state.
"""

import functools
import itertools
import math

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import transitions
from lqrnet.envs.settings import Settings
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.unspread import UNSPREAD_VIEWS, Unspread
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.exact.bound import Floor
from lqrnet.exact.floor import long_run_floor
from lqrnet.exact.optimum import dense_matrices
from lqrnet.exact.riccati import cost_to_go, spectral_radius
from lqrnet.scoring.stability import state_scale, stays_linear, without_noise_or_end
from lqrnet.support.arrays import Floats, dense

_STRETCH, _MAX_STRETCHES = 8, 128
_MAX_OBSERVED = 2**28  # floats over all steps, which is a few seconds' work
_PRECISION = 1e-7


def long_run_gap(
    policy: LinearController, settings: Settings, view: ViewRecipe, hops: float, *, stable: bool
) -> float | None:
    """Return the cost over the floor. None without noise, and on links that vary or round much."""
    links = settings.links
    if links.is_random or links.period > 1 or not settings.noise_stds.any():
        return None
    if not stable:
        return math.inf
    if not stays_linear(settings, view):
        return None
    try:
        floor, cost = floor_of(settings, hops).cost, long_run_cost(policy, settings, view)
    except ValueError:  # too large a batch or too long a recursion
        return None
    return cost / floor if cost is not None and 0 < floor < math.inf else None


@functools.lru_cache(maxsize=4)
def floor_of(settings: Settings, hops: float) -> Floor:
    """Return the floor per step of an endless episode."""
    variances = settings.noise_stds**2, settings.sensor_stds**2
    return long_run_floor(settings.network, settings.links, hops, *variances)


def long_run_cost(policy: LinearController, settings: Settings, view: ViewRecipe) -> float | None:
    """Return the cost per step of a stable loop, or None if that would take too long."""
    settings = settings.with_sensor_noise_as_states()
    quiet = without_noise_or_end(settings)
    scale, (_, _, Q, R) = state_scale(settings), dense_matrices(settings.network, "the long run")
    shares = dense(settings.noise_covariance) / np.outer(scale, scale)  # of each pair of copies
    links, wait = settings.links, settings.links.latency
    if isinstance(view, ViewSpec) and view.kind in UNSPREAD_VIEWS:
        view = Unspread(view)
    else:  # packets in flight can stir a plant that has come to rest
        wait *= links.longest_path(policy.spec.radius)
    env = BatchEnv(quiet, len(scale), view)
    copies, actor, actions = env.simulator.copies, policy.actor(env.view), env.simulator.actions * 0

    def act(observations: Floats) -> Floats:
        actions[..., : env.network.inputs.widest] = actor(observations)
        return actions

    steps = transitions(env, act, env.reset(0, {"state": np.diag(scale)}))
    affordable = _MAX_OBSERVED // (env.view.observations.size * (_STRETCH + wait))
    total, earlier = 0.0, None
    for _ in range(min(_MAX_STRETCHES, affordable) if affordable > 1 else 0):
        states, costs = [copies.x.copy()], np.zeros((len(scale), len(scale)))
        for _ in itertools.islice(steps, _STRETCH + wait):
            costs += states[-1] @ Q @ states[-1].T + copies.u @ R @ copies.u.T
            states.append(copies.x.copy())
        if earlier is not None and np.vdot(costs, shares) <= _PRECISION**2 * total:
            return total
        later = np.hstack([x / scale for x in states])
        if earlier is not None and (onward := _carrying(earlier, later)) is not None:
            return total + float(np.vdot(cost_to_go(onward.T, costs), shares))
        total, earlier = total + float(np.vdot(costs, shares)), later
    return None


def _carrying(earlier: Floats, later: Floats) -> Floats | None:
    """Return the stable mix of copies that turns the one stretch into the other, if any does."""
    onward = np.linalg.lstsq(earlier.T, later.T, rcond=1e-10)[0].T
    fits = np.abs(onward @ earlier - later).max() <= _PRECISION * np.abs(later).max()
    return onward if fits and spectral_radius(onward) < 1 else None
