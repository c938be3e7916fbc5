"""Whether a linear policy stabilises the plant behind its own view, on the env's links.

The loop runs without noise or limits from random starts, which excite every mode. A fast decay or a
blow-up settles it. Otherwise only slow modes are left after a while, and their rates are fitted.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import LinearController
from lqrnet.envs.loop import transitions
from lqrnet.envs.settings import Settings
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.exact.riccati import spectral_radius
from lqrnet.scoring.references import without_limits
from lqrnet.scoring.user_code.policies import is_built_in
from lqrnet.support import audit
from lqrnet.support.arrays import Floats

DIED_OUT, _BLOWN_UP = 1e-8, 1e40
MAX_FITTED_STATES = 64
_MAX_STEPS, _MAX_STATE_STEPS = 8192, 2**24


@audit.unwatched()
def stabilities(
    policies: Sequence[object], settings: Settings, view: ViewRecipe | None = None
) -> list[bool | None]:
    """Return a verdict for each policy, and None for one that is not known to be linear.

    Args:
        view: What they all act behind. Default: each one's own.
    """
    n = settings.network.n_states
    quiet = dataclasses.replace(without_noise_or_end(settings), init_mean=np.zeros(()))
    copies = n + 4 if n <= MAX_FITTED_STATES else 1
    scale = state_scale(settings)
    envs: dict[ViewRecipe, BatchEnv] = {}
    verdicts: list[bool | None] = []
    for policy in policies:
        if not (is_built_in(policy) and isinstance(policy, LinearController)):
            verdicts.append(None)
            continue
        try:
            if (behind := view or policy.view) not in envs:
                envs[behind] = BatchEnv(quiet, copies, behind)
            with np.errstate(all="ignore"):
                verdict = _verdict(policy, envs[behind], scale)
            # Coarse numbers can undo a stable loop.
            verdicts.append(None if verdict and not stays_linear(settings, behind) else verdict)
        except OverflowError:
            verdicts.append(False)
        except ValueError:  # the view's buffers are too large, or the policy is not for this env
            verdicts.append(None)
    return verdicts


def without_noise_or_end(settings: Settings) -> Settings:
    endless = without_limits(settings)
    links = settings.links.unlimited()
    return dataclasses.replace(
        endless, links=links, noise_std=0.0, sensor_std=0.0, max_cycles=2**62
    )


def stays_linear(settings: Settings, view: ViewRecipe) -> bool:
    """Say whether the numbers that this view sends are rounded too little to matter."""
    if settings.links.bits is None or view.hops == math.inf:
        return True
    return BatchEnv(settings, 1, view).view.rounds_harmlessly(settings.usual_readings)


def state_scale(settings: Settings) -> Floats:
    """Return a size for each state, in its own units."""
    scale = np.maximum(settings.init_stds, settings.state_noise_stds)
    return np.where(scale > 0, scale, scale.max() or 1.0)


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
    reach = policy.spec.radius or len(env.possible_agents)
    wait, calm = 3 + links.longest_wait * reach, 0
    stretch, earlier, sizes = 32 * links.period, start / scale, []

    previous = earlier
    steps = max(min(_MAX_STEPS, _MAX_STATE_STEPS // start.size), 256)
    for step, *_ in itertools.islice(transitions(env, act, env.reset(0, {"state": start})), steps):
        x = simulator.states / scale
        # Some map always carries the states alone to later ones, whatever a view or a policy
        # remembers. One that also fits the step before has caught all modes that are left.
        shown, previous = np.hstack([x, previous]), x
        sizes.append(size := np.abs(x).max())
        calm = calm + 1 if size < DIED_OUT else 0
        if calm > wait or size > _BLOWN_UP:
            return bool(calm)
        if step % stretch == 0:
            if step > 2 * wait + stretch and len(x) > 1 and not links.is_random:
                growth = fitted_growth(earlier, shown)
                if growth is not None:
                    return growth < 1 - 1e-7
            earlier = shown

    # A long chain can amplify for thousands of steps before it decays, so growth proves less.
    first, second, third = (part.max() for part in np.array_split(np.array(sizes), 4)[1:])
    if 1 > first > 2 * second > 4 * third:
        return True
    return False if len(start) > 1 and third > 10 * second > 100 * first else None


def fitted_growth(earlier: Floats, later: Floats, precision: float = 1e-9) -> float | None:
    """Return the slowest mode's growth between the two, if one linear map explains all rows."""
    left, strengths, right = np.linalg.svd(earlier, full_matrices=False)
    strong = strengths > precision * strengths[0]
    left, right = left[:, strong], right[strong]
    mapping = left.T @ later @ right.T
    misfit = np.abs(later - left @ mapping @ right).max()
    if not strong.any() or misfit > 10 * precision * np.abs(later).max():
        return None
    return spectral_radius(mapping / strengths[strong, None])
