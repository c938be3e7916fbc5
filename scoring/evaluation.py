"""Scoring any policy against the exact optimum and the floor."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from pettingzoo import ParallelEnv
from scipy import sparse

from lqrnet.envs.agents.policy import AgentsPolicy
from lqrnet.envs.controllers import Controller, LinearController, LinearPolicy, Policy
from lqrnet.envs.layers import is_changed
from lqrnet.envs.parallel import LQRNetworkEnv, base_env
from lqrnet.envs.settings import Settings
from lqrnet.scoring.episodes import episode_seeds, idle_episodes, play_all
from lqrnet.scoring.long_run_cost import floor_of, long_run_gap
from lqrnet.scoring.long_runs import is_stable
from lqrnet.scoring.preparing import Prepared, prepare
from lqrnet.scoring.references import run_optimum
from lqrnet.scoring.score import ROUGH_FLOOR, Score, make_score
from lqrnet.scoring.user_code.agents import try_team
from lqrnet.scoring.user_code.callables import Trial, try_callable
from lqrnet.scoring.user_code.snapshot import Snapshot
from lqrnet.support import audit
from lqrnet.support.arrays import Floats

_UNSTABLE = (
    "The policy does not stabilise the plant. Its cost per step grows with the episode's length, "
    "so the ratio understates it."
)
_REACHING = (
    "With reach={}, the floor is for that many more hops a step. The exchanges within the policy "
    "are not counted in traffic or bits."
)
_UNTOLD = (
    "It could not be told whether the policy stabilises the plant. The policy may hold state that "
    "cannot be put back, or raise an error beyond max_cycles or state_limit."
)


def evaluate(
    policy: Policy,
    env: ParallelEnv,
    episodes: int | None = None,
    seed: int = 0,
    *,
    reach: int | None = None,
) -> Score:
    """Score a result's policy, or any callable from {agent: observation} to {agent: action}.

    A callable is run on `env` itself, through any wrappers. Its `reset()`, or for a method its
    object's, is called before each episode. A result's policy gets its own view, unless `env` has
    one. The env's state, seeding and picture are left as they were.

    Args:
        episodes: Default: 100, and above 2,000 states as many fewer, down to 5.
        reach: The policy itself mixes the observations of agents up to so many links apart, as
            that many layers of a graph network do. Default: its attribute `reach`, or 0.
    """
    return score_episodes(prepare(policy, env, reach), episodes, seed)[0]


def score_episodes(
    prepared: Prepared, episodes: int | None, seed: int, *, verdict: bool = True
) -> tuple[Score, Floats]:
    """Return the score, and each episode's cost.

    Args:
        verdict: Whether to find `stable` and `long_run_gap`, which take further runs.
    """
    (policy, env, view, batched, reach), settings, hops = prepared, prepared.settings, prepared.hops
    seeds = episode_seeds(settings, episodes, seed)
    with audit.unwatched():
        best = run_optimum(settings, seeds)
    if batched is None:
        trial = try_callable(policy, env, seeds, reach)
    elif isinstance(batched, AgentsPolicy):
        trial = try_team(batched, settings, seeds, reach)
    else:
        played = play_all(settings, seeds, batched.actor, view, batched.episodes_at_once)
        trial = Trial(played, True, Snapshot([]))
    with audit.unwatched():
        doubts = [*_doubts(prepared), *trial.doubts]
        stable = is_stable(prepared, len(seeds), trial.state) if verdict and trial.state else None
        if verdict and not stable:
            doubts.append(_UNTOLD if stable is None else _UNSTABLE)
        score = make_score(trial.played, best, settings, hops, trial.local, stable, doubts)
        if reach:
            # What bypasses the links may well beat their floor, and has a warning of its own.
            is_below, remark = score.below_floor and not prepared.bypassed, _REACHING.format(reach)
            score = dataclasses.replace(
                score, below_floor=is_below, remarks=(*score.remarks, remark)
            )
        if isinstance(batched, LinearController) and score.floor and stable is not None:
            gap = long_run_gap(batched, settings, view, hops, stable=stable)
            is_rough = gap and gap < math.inf and floor_of(settings, hops).loose
            warnings = dict.fromkeys([*score.warnings, *([ROUGH_FLOOR] if is_rough else [])])
            score = dataclasses.replace(score, long_run_gap=gap, warnings=tuple(warnings))
    return score, trial.played.cost


@audit.unwatched()
def optimal_costs(settings: Settings, episodes: int | None, seed: int) -> Floats:
    """Return the optimum's cost in each of the episodes that `score_episodes` plays."""
    return run_optimum(settings, episode_seeds(settings, episodes, seed)).cost.copy()


def reference_scores(
    env: ParallelEnv, episodes: int | None = None, seed: int = 0
) -> dict[str, Score]:
    """Return the scores of doing nothing and of the optimum."""
    settings = base_env(env).settings
    seeds = episode_seeds(settings, episodes, seed)
    best = run_optimum(settings, seeds)
    idle = idle_episodes(settings, seeds)
    optimum = idle._replace(cost=best.cost, diverged=np.zeros_like(best.cost))
    net = settings.network
    nothing = sparse.csr_array((net.n_inputs, net.n_outputs))
    lazy = LinearPolicy(nothing, net.outputs, net.inputs, message_size=settings.message_size)
    rests = is_stable(prepare(lazy, LQRNetworkEnv(settings)), len(seeds), Snapshot([]))
    ideal = make_score(optimum, best, settings, math.inf, True, True)
    if settings.has_sensors:  # it sees past them, so their floor does not bind it
        ideal = dataclasses.replace(ideal, floor=None, gap=None, below_floor=False, warnings=())
    return {"zero": make_score(idle, best, settings, 1, True, rests), "optimum": ideal}


def _doubts(prepared: Prepared) -> Iterator[str]:
    policy, base = prepared.policy, base_env(prepared.env)
    if bypassed := prepared.bypassed:
        yield (
            f"With reach={prepared.reach}, the exchanges within the policy bypass the links' "
            f"{' and '.join(bypassed)}. Agents on those links could not run it, so its score is "
            f"too good. Send messages instead."
        )
    if isinstance(policy, Controller) and policy.trained_on not in (None, base.network.fingerprint):
        yield "The policy was trained on another network than the one that it is scored on."
    if is_changed(base):
        yield (
            f"The env is a changed one ({type(base).__name__}), but the optimum and the floor are "
            f"those of the unchanged plant and links."
        )
