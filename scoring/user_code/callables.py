"""Running a user's callable on the env itself, which is afterwards as it was."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy
from lqrnet.envs.layers import own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.scoring.episodes import Episodes, Seeds
from lqrnet.scoring.user_code.locality import checked, snapshot_of, taped_steps
from lqrnet.scoring.user_code.policies import SelfWrapping, is_built_in
from lqrnet.scoring.user_code.resets import never_reset
from lqrnet.scoring.user_code.snapshot import Snapshot
from lqrnet.scoring.user_code.tap import Tap


@contextmanager
def left_as_found(env: ParallelEnv) -> Iterator[None]:
    """Put back our own layers' state afterwards. Other wrappers keep what they have noted."""
    layers = [base_env(env), own_layer(env)]
    names = ("agents", "np_random", "_np_random", "_seed", "_traffic_before", "_started")
    saved = [{name: vars(layer)[name] for name in names if name in vars(layer)} for layer in layers]
    roots = [saved, base_env(env).simulator, own_layer(env).agent_view.view]
    snapshot = Snapshot(roots, [base_env(env).settings], largest=math.inf)
    try:
        with base_env(env).unrendered():
            yield
    finally:
        snapshot.restore()
        for layer, attributes in zip(layers, saved, strict=True):
            for name in names:
                layer.__dict__.pop(name, None)
            layer.__dict__.update(attributes)


def snapshot_behind(policy: Policy, env: ParallelEnv) -> Snapshot:
    """Return the state of all that stands behind our env: the policy, and other wrappers."""
    spaces = base_env(env).made_action_spaces  # a random policy draws from those
    return snapshot_of([policy, env, spaces], skip=_our_parts(env))


def _our_parts(env: ParallelEnv) -> list[object]:
    base = base_env(env)
    return [base, own_layer(env), base.simulator, base.network]


class Traces:
    """What playing does to a user's policy. Make it before the play, and ask it afterwards."""

    def __init__(self, policy: Policy, env: ParallelEnv) -> None:
        self._whole, skip = snapshot_behind(policy, env), [env, *_our_parts(env)]
        own = policy.policy if isinstance(policy, SelfWrapping) else policy
        self._unreset = [] if is_built_in(own) else never_reset(own, skip)
        self._of_unreset = Snapshot(self._unreset, skip)

    @property
    def can_be_undone(self) -> bool:
        return self._whole.complete

    def doubts(self) -> Iterator[str]:
        if self._of_unreset.remembers():
            names = " or ".join(sorted({type(each).__name__ for each in self._unreset})[:3])
            yield (
                f"The policy changes an object of class {names}, whose reset() was never called. "
                f"So each episode began with the memory of the last. Give the policy a reset() of "
                f"its own that calls it."
            )


def play_and_check(policy: Policy, env: ParallelEnv, seeds: Seeds) -> tuple[Episodes, bool | None]:
    """Play the episodes, and say whether the policy is local."""
    base = base_env(env)
    steps = taped_steps(base.settings, len(seeds))
    with left_as_found(env):
        tap = Tap(policy, env, seeds, steps)
        before = snapshot_behind(policy, env)
        played = tap.play()
        after, remembers = snapshot_behind(policy, env), before.remembers()
        before.complete &= after.complete
        try:
            local = checked(tap.replay, tap.actions, base.possible_agents, before)
        finally:
            after.restore()
    # With memory, a leak might show only in the part of an episode that was not replayed.
    unseen = remembers and steps < base.max_cycles and len(base.possible_agents) > 1
    return played, None if local and unseen else local
