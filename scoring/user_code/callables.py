"""Running a user's callable on the env itself, which is afterwards as it was."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy
from lqrnet.envs.layers import own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.scoring.episodes import Episodes, Seeds
from lqrnet.scoring.user_code.locality import checked, snapshot_of, taped_steps
from lqrnet.scoring.user_code.policies import SelfWrapping, is_built_in
from lqrnet.scoring.user_code.probes import probes_for
from lqrnet.scoring.user_code.resets import never_reset
from lqrnet.scoring.user_code.snapshot import Snapshot
from lqrnet.scoring.user_code.tap import Tap

_UNRESET = (
    "The policy changes an object of class {}, whose reset() was never called. So each episode "
    "began with the memory of the last. Give the policy a reset() of its own that calls it."
)


@contextmanager
def left_as_found(env: ParallelEnv) -> Iterator[None]:
    """Put back our own layers' state afterwards. Other wrappers keep what they have noted."""
    layers = [base_env(env), own_layer(env)]
    names = ("agents", "np_random", "_np_random", "_seed", "_traffic_before", "_started")
    saved = [{name: vars(layer)[name] for name in names if name in vars(layer)} for layer in layers]
    roots = [saved, base_env(env).simulator, own_layer(env).agent_view.view]
    snapshot = Snapshot(roots, [base_env(env).settings], largest=math.inf)
    try:
        with base_env(env).own_picture():
            yield
    finally:
        snapshot.restore()
        for layer, attributes in zip(layers, saved, strict=True):
            for name in names:
                layer.__dict__.pop(name, None)
            layer.__dict__.update(attributes)


class Trial(NamedTuple):
    """A policy's episodes, and what they showed of it.

    Attributes:
        state: The policy's, as they left it. None if further runs could not be undone.
    """

    played: Episodes
    local: bool | None
    state: Snapshot | None
    doubts: Sequence[str] = ()


def try_callable(policy: Policy, env: ParallelEnv, seeds: Seeds, reach: int) -> Trial:
    base = base_env(env)
    probes = probes_for(base.settings.links, reach)
    steps, agents = taped_steps(base.settings, len(seeds), probes), base.possible_agents
    ours = [base, own_layer(env), base.simulator, base.network]
    with left_as_found(env):
        tap = Tap(policy, env, seeds, steps)
        # Other wrappers may have a memory too, and a random policy draws from the action spaces.
        before = snapshot_of([policy, env, base.made_action_spaces], skip=ours)
        played = tap.play()
        after = before.after(changes := before.changes())
        own = policy.policy if isinstance(policy, SelfWrapping) else policy
        unreset = [] if is_built_in(own) else never_reset(own, changes, [env, *ours])
        try:
            local = checked(tap.replay, tap.actions, agents, probes, before if after else None)
        finally:
            if after:
                after.restore()
    # With memory, a leak might show only in the part of an episode that was not replayed.
    unseen = changes and steps < base.max_cycles and probes
    doubts = [_UNRESET.format(" or ".join(unreset[:3]))] if unreset else []
    return Trial(played, None if local and unseen else local, after, doubts)
