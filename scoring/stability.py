"""Whether a linear policy stabilises the plant behind its own view, on the env's links.

The loop runs without noise or limits from random starts, which excite every mode. A fast decay or a
blow-up settles it. Otherwise only slow modes are left after a while, and their rates are fitted.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import transitions
from lqrnet.envs.settings import Settings
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.riccati import spectral_radius
from lqrnet.scoring.references import without_limits
from lqrnet.scoring.user_code.policies import is_built_in
from lqrnet.support import audit
from lqrnet.support.arrays import Floats

_DIED_OUT, _BLOWN_UP = 1e-8, 1e40
_MAX_FITTED_STATES = 64
_MAX_STEPS, _MAX_STATE_STEPS = 8192, 2**24


@audit.unwatched()
def stabilities(policies: Sequence[object], settings: Settings) -> list[bool | None]:
    """Return a verdict for each policy, and None for one that is not known to be linear."""
    n = settings.network.n_states
    quiet = dataclasses.replace(
        without_limits(settings), noise_std=0.0, init_mean=np.zeros(()), max_cycles=2**62
    )
    copies = n + 4 if n <= _MAX_FITTED_STATES else 1
    scale = np.maximum(settings.init_stds, settings.noise_stds)
    scale = np.where(scale > 0, scale, scale.max() or 1.0)
    envs: dict[ViewSpec, BatchEnv] = {}
    verdicts: list[bool | None] = []
    for policy in policies:
        if not (is_built_in(policy) and isinstance(policy, LinearController)):
            verdicts.append(None)
            continue
        try:
            if policy.view not in envs:
                envs[policy.view] = BatchEnv(quiet, copies, policy.view)
            with np.errstate(all="ignore"):
                verdicts.append(_verdict(policy, envs[policy.view], scale))
        except OverflowError:
            verdicts.append(False)
        except ValueError:  # the view's buffers are too large, or the policy is not for this env
            verdicts.append(None)
    return verdicts


def _verdict(policy: LinearController, env: BatchEnv, scale: Floats) -> bool | None:
    links, simulator = env.simulator.settings.links, env.simulator
    start = scale * np.random.default_rng(0).normal(size=simulator.states.shape)
    actor, actions = policy.actor(env.view), np.zeros_like(simulator.actions)

    def act(observations: Floats) -> Floats:
        actions[..., : env.network.inputs.widest] = actor(observations)
        if not np.isfinite(actions).all():
            raise OverflowError
        return actions

    # Packets in flight can stir a plant that has come to rest.
    reach = policy.view.radius or len(env.possible_agents)
    wait, calm = 3 + links.longest_wait * reach, 0
    stretch, earlier, sizes = 32 * links.period, start / scale, []

    steps = max(min(_MAX_STEPS, _MAX_STATE_STEPS // start.size), 256)
    for step, *_ in itertools.islice(transitions(env, act, env.reset(0, {"state": start})), steps):
        x = simulator.states / scale
        sizes.append(size := np.abs(x).max())
        calm = calm + 1 if size < _DIED_OUT else 0
        if calm > wait or size > _BLOWN_UP:
            return bool(calm)
        if step % stretch == 0:
            if step > 2 * wait + stretch and len(x) > 1 and not links.is_random:
                growth = _fitted_growth(earlier, x)
                if growth is not None:
                    return growth < 1 - 1e-7
            earlier = x

    # A long chain can amplify for thousands of steps before it decays, so growth proves less.
    first, second, third = (part.max() for part in np.array_split(np.array(sizes), 4)[1:])
    if 1 > first > 2 * second > 4 * third:
        return True
    return False if len(start) > 1 and third > 10 * second > 100 * first else None


def _fitted_growth(earlier: Floats, later: Floats) -> float | None:
    """Return the slowest mode's growth between the two, if one linear map explains all copies."""
    left, strengths, right = np.linalg.svd(earlier, full_matrices=False)
    strong = strengths > 1e-9 * strengths[0]
    left, right = left[:, strong], right[strong]
    mapping = left.T @ later @ right.T
    misfit = np.abs(later - left @ mapping @ right).max()
    if not strong.any() or misfit > 1e-8 * np.abs(later).max():
        return None
    return spectral_radius(mapping / strengths[strong, None])
