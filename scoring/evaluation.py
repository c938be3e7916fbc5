"""Scoring any policy against the exact optimum and the floor."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy, ViewPolicy
from lqrnet.envs.make import base_env, changes_behaviour, is_plain, own_layer
from lqrnet.envs.parallel import LQRNetworkEnv
from lqrnet.scoring.crews import crew_is_local
from lqrnet.scoring.episodes import Episodes, Seeds, episode_seeds, idle_episodes, play_all
from lqrnet.scoring.locality import checked, snapshot_of, taped_steps
from lqrnet.scoring.references import run_optimum
from lqrnet.scoring.score import Score, make_score
from lqrnet.scoring.snapshot import Snapshot
from lqrnet.scoring.tap import Tap
from lqrnet.support import audit
from lqrnet.support.arrays import Floats


def evaluate(policy: Policy, env: ParallelEnv, episodes: int | None = None, seed: int = 0) -> Score:
    """Score a result's policy, or any callable from {agent: observation} to {agent: action}.

    A callable is run on `env` itself, through any wrappers, and its `reset()`, if it has one, is
    called before each episode. A result's policy gets its own view, unless `env` has one. The env's
    state and seeding are left as they were.

    Args:
        episodes: Default: 100, and above 2,000 states as many fewer, down to 5.
    """
    return evaluate_episodes(policy, env, episodes, seed)[0]


def evaluate_episodes(
    policy: Policy, env: ParallelEnv, episodes: int | None, seed: int
) -> tuple[Score, Floats]:
    """Return the score, and each episode's cost."""
    settings, view = base_env(env).settings, prepared(policy, env)
    seeds = episode_seeds(settings, episodes, seed)
    with audit.unwatched():
        best = run_optimum(settings, seeds)

    local: bool | None
    if isinstance(policy, ViewPolicy) and policy.is_built_in and is_plain(env):
        played, local = play_all(settings, seeds, policy.actor, view, policy.episodes_at_once), True
        if getattr(view, "kind", None) == "team":
            with audit.unwatched():
                local = crew_is_local(policy, settings, seeds)
    else:
        if isinstance(policy, ViewPolicy) and base_env(env) is env:
            env = policy.wrap(env)
        with left_as_found(env):
            played, local = _play_and_check(policy, env, seeds)
    with audit.unwatched():
        hops = getattr(view, "hops", 1)
        return make_score(played, best, settings, hops, local, _doubts(policy, env)), played.cost


def prepared(policy: Policy, env: ParallelEnv) -> Any:
    """Check that `policy` can act on `env`. Return the view that it is behind, if there is one."""
    if not callable(policy):
        raise ValueError(
            f"policy must be callable, such as result.policy; got {type(policy).__name__}"
        )
    if isinstance(policy, ViewPolicy):
        return policy.view_on(env)
    return vars(own_layer(env)).get("view_spec")


def reference_scores(
    env: ParallelEnv, episodes: int | None = None, seed: int = 0
) -> dict[str, Score]:
    """Return the scores of doing nothing and of the optimum."""
    settings = base_env(env).settings
    seeds = episode_seeds(settings, episodes, seed)
    best = run_optimum(settings, seeds)
    idle = idle_episodes(settings, seeds)
    optimum = idle._replace(cost=best.cost, diverged=np.zeros_like(best.cost))
    return {
        "zero": make_score(idle, best, settings, 1, True),
        "optimum": make_score(optimum, best, settings, math.inf, True),
    }


@contextmanager
def left_as_found(env: Any) -> Iterator[None]:
    """Put back our own layers' state afterwards. Other wrappers keep what they have noted."""
    layers = [base_env(env), own_layer(env)]
    names = ("agents", "np_random", "_np_random", "_seed", "_traffic_before", "_started")
    saved = [{name: vars(layer)[name] for name in names if name in vars(layer)} for layer in layers]
    roots = [saved, base_env(env).simulator, own_layer(env)._view.view]
    snapshot = Snapshot(roots, [base_env(env).settings], largest=math.inf)
    try:
        yield
    finally:
        snapshot.restore()
        for layer, attributes in zip(layers, saved, strict=True):
            for name in names:
                layer.__dict__.pop(name, None)
            layer.__dict__.update(attributes)


def _play_and_check(policy: Policy, env: Any, seeds: Seeds) -> tuple[Episodes, bool | None]:
    base = base_env(env)
    steps = taped_steps(base.settings, len(seeds))
    tap = Tap(policy, env, seeds, steps)
    roots = [policy, env, base._action_spaces]  # a random policy draws from those
    skip = [base, tap.inner, base.simulator, base.network]
    before = snapshot_of(roots, skip)
    played = tap.play()
    after, remembers = snapshot_of(roots, skip), before.remembers()
    before.complete &= after.complete
    try:
        local = checked(tap.replay, tap.actions, base.possible_agents, before)
    finally:
        after.restore()
    # With memory, a leak might show only in the part of an episode that was not replayed.
    unseen = remembers and steps < base.max_cycles and len(base.possible_agents) > 1
    return played, None if local and unseen else local


def _doubts(policy: Any, env: Any) -> Iterator[str]:
    base, origin = base_env(env), getattr(policy, "trained_on", None)
    if isinstance(policy, ViewPolicy) and origin not in (None, base.network.fingerprint):
        yield "The policy was trained on another network than the one that it is scored on."
    if changes_behaviour(base, LQRNetworkEnv):
        yield (
            f"The env is a changed one ({type(base).__name__}), but the optimum and the floor are "
            f"those of the unchanged plant and links."
        )
