"""One episode as arrays."""

from dataclasses import dataclass

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.controllers import Policy
from lqrnet.envs.layers import own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.envs.simulator import Moment
from lqrnet.exact.sparse_optimum import reference_gain
from lqrnet.scoring.episodes import MAX_STEPS_PER_EPISODE, play
from lqrnet.scoring.preparing import prepare
from lqrnet.scoring.user_code.callables import left_as_found
from lqrnet.scoring.user_code.tap import Tap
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
        readings: (T + 1, outputs): what the sensors gave. Without sensors, the states.
    """

    states: Floats
    inputs: Floats
    costs: Floats
    observations: Floats
    lost: Bools
    links: Ints
    diverged: bool
    readings: Floats


def record(policy: Policy, env: ParallelEnv, seed: int = 0) -> Recording:
    """Run the episode that `env.reset(seed=seed)` starts, as `evaluate` would run `policy`."""
    prepared, seeds = prepare(policy, env), (whole_number("seed", seed, high=2**64),)
    settings, graph = prepared.settings, prepared.settings.links.graph
    if prepared.batched:
        batch = BatchEnv(settings, 1, prepared.view)
        simulator, view = batch.simulator, batch.view
    else:
        simulator, view = base_env(prepared.env).simulator, own_layer(prepared.env).agent_view.view
    longest = min(_MAX_FLOATS // view.observations.size, MAX_STEPS_PER_EPISODE)
    if settings.max_cycles > longest:
        raise ValueError(
            f"a recording of this env is limited to {longest:,} steps: lower max_cycles"
        )
    frames: list[tuple[Moment, Floats]] = []

    def note() -> None:
        moment = simulator.moment(view.latest_rounds())
        # A wrapper may start the episode again.
        frames[moment.step :] = [(moment, view.observations[0].astype(settings.dtype))]

    if prepared.batched:
        first = batch.reset(seeds)
        note()
        played = play(batch, prepared.batched.actor(view), first, note)
    else:
        with left_as_found(prepared.env):
            played = Tap(policy, prepared.env, seeds, tape_steps=0).play(note)
    moments, observations = zip(*frames, strict=True)
    _, states, readings, inputs, spent = map(np.array, list(zip(*moments, strict=True))[:-1])
    lost = np.array([[r.sent & (r.takes < 0) for r in m.rounds] for m in moments]).reshape(
        len(moments), len(moments[0].rounds), len(graph.sender)
    )
    spent[-1] = played.cost[0]
    links, diverged = np.column_stack([graph.sender, graph.receiver]), bool(played.diverged[0])
    return Recording(
        states, inputs[1:], np.diff(spent), np.array(observations), lost, links, diverged, readings
    )


def record_optimum(env: ParallelEnv, seed: int = 0) -> Recording:
    """Record K* on the global state, within the env's limits."""
    base = base_env(env)
    gain, inputs = reference_gain(base.network), base.network.inputs

    def optimum(observations: dict[str, Floats]) -> dict[str, Floats]:
        u, silence = -(gain @ base.simulator.states[0]), np.zeros(base.settings.message_size)
        return {
            agent: np.concatenate([u[inputs[i]], silence]) for i, agent in enumerate(observations)
        }

    return record(optimum, base, seed)
