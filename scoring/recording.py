"""One episode as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy, ViewPolicy
from lqrnet.envs.losses import Losses
from lqrnet.envs.make import base_env
from lqrnet.exact.sparse_optimum import reference_gain
from lqrnet.scoring.episodes import MAX_STEPS_PER_EPISODE
from lqrnet.scoring.evaluation import left_as_found, prepared
from lqrnet.scoring.tap import Tap
from lqrnet.support.arrays import Bools, Floats, Ints
from lqrnet.support.checks import whole_number

_MAX_FLOATS = 2**28


@dataclass(frozen=True, eq=False)
class Recording:
    """An episode of T steps. States and inputs are in the network's order.

    Attributes:
        states: (T + 1, states).
        inputs: (T, inputs), as applied, and so within `action_limit`.
        costs: (T,), the team's. The last includes any charge for a blow-up.
        observations: (T + 1, agents, features), from the env or its view, padded with zeros.
        lost: (T + 1, rounds, links): packets sent at that step that the link lost.
        links: (links, 2): the sender and the receiver, for each direction.
        diverged: Whether it ended early, by a blow-up.
    """

    states: Floats
    inputs: Floats
    costs: Floats
    observations: Floats
    lost: Bools
    links: Ints
    diverged: bool


def record(policy: Policy, env: ParallelEnv, seed: int = 0) -> Recording:
    """Run the episode that `env.reset(seed=seed)` starts, as `evaluate` would run `policy`."""
    prepared(policy, env)
    base = base_env(env)
    if isinstance(policy, ViewPolicy) and (env is base or not policy.is_linear):
        env = policy.wrap(base)
    simulator, graph, n = base.simulator, base.network.graph, base.network.n_states
    tap = Tap(policy, env, (whole_number("seed", seed, high=2**64),), tape_steps=0)
    view = tap.inner._view.view
    longest = min(_MAX_FLOATS // view.observations.size, MAX_STEPS_PER_EPISODE)
    if base.max_cycles > longest:
        raise ValueError(
            f"a recording of this env is limited to {longest:,} steps: lower max_cycles"
        )
    losses = Losses(view, getattr(vars(tap.inner).get("view_spec"), "lanes", ((0, 0),)))
    frames: list[tuple[Any, ...]] = []

    def note() -> None:
        del frames[simulator.channel.step[0] :]
        z, cost = simulator.copies.z[0].copy(), simulator.copies.episode_cost[0]
        frames.append((z, cost, view.observations[0].astype(base.settings.dtype), losses.latest()))

    with left_as_found(env):
        played = tap.play(note)
    z, spent, observations, lost = map(np.array, zip(*frames, strict=True))
    spent[-1] = played.cost[0]
    links = np.column_stack([graph.sender, graph.receiver])
    return Recording(
        z[:, :n], z[1:, n:], np.diff(spent), observations, lost, links, bool(played.diverged[0])
    )


def record_optimum(env: ParallelEnv, seed: int = 0) -> Recording:
    """Record K* on the global state, within the env's limits."""
    base = base_env(env)
    gain, inputs = reference_gain(base.network), base.network.inputs

    def optimum(observations: Any) -> dict[str, Floats]:
        u, silence = -(gain @ base.simulator.states[0]), np.zeros(base.settings.message_size)
        return {
            agent: np.concatenate([u[inputs[i]], silence]) for i, agent in enumerate(observations)
        }

    return record(optimum, base, seed)
