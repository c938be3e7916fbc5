"""Playing and checking a team, whose agents could still share a class attribute or a global."""

import copy
import dataclasses
from collections.abc import Callable, Collection
from typing import Any, cast

import numpy as np

from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.agents.policy import AgentsPolicy
from lqrnet.envs.agents.post import PostView
from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.settings import Settings
from lqrnet.scoring.episodes import Seeds, play, play_all
from lqrnet.scoring.user_code.callables import Trial
from lqrnet.scoring.user_code.locality import Actions, checked, snapshot_of, taped_steps
from lqrnet.scoring.user_code.probes import Probe, probes_for
from lqrnet.support import audit


class _Listener:
    """Stands before an agent, and notes each call."""

    training = False

    def __init__(self, agent: Agent, number: int, calls: list[tuple[int, str, Any]]) -> None:
        self._agent, self._number, self._calls = agent, number, calls

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            self._calls.append((self._number, method, copy.deepcopy(arguments)))
            return getattr(self._agent, method)(*arguments)

        return call


def try_team(policy: AgentsPolicy, settings: Settings, seeds: Seeds, reach: int) -> Trial:
    before = snapshot_of([policy])  # a team runs as copies, but may keep things in its class
    played = play_all(settings, seeds, policy.actor, policy.view, policy.episodes_at_once)
    after = before.after(before.changes())
    if not (probes := probes_for(settings.links, reach)):
        return Trial(played, True, after)
    return Trial(played, _are_local(policy, settings, seeds, probes) if after else None, after)


@audit.unwatched()
def _are_local(
    policy: AgentsPolicy, settings: Settings, seeds: Seeds, probes: list[Probe]
) -> bool | None:
    """Replay an episode's calls, in which some agents are shown the states of other steps."""
    steps = min(taped_steps(settings, len(seeds), probes), settings.max_cycles)
    batch = BatchEnv(dataclasses.replace(settings, max_cycles=steps), 1, policy.view)
    view, names = batch.view, batch.possible_agents
    assert isinstance(view, PostView)
    team = view.teams.members[0]
    calls: list[tuple[int, str, Any]] = []
    before = snapshot_of([team])
    view.teams.members[0] = [
        cast(Agent, _Listener(agent, i, calls)) for i, agent in enumerate(team)
    ]

    def replay(kept: Collection[str], steps: int, note: Callable[[Actions], object]) -> None:
        shown = [arguments[0] for _, method, arguments in calls if method == "observe"]
        observed, acted = len(shown) // len(team) // 2 * len(team), {}
        for i, method, arguments in calls:
            if method == "observe":
                if names[i] not in kept:
                    arguments = (shown[observed % len(shown)], *arguments[1:])
                observed += 1
            answer = getattr(team[i], method)(*copy.deepcopy(arguments))
            if method == "act":
                acted[names[i]] = np.array(() if answer is None else answer, dtype=float)
                if i == len(team) - 1:
                    note(acted.copy())
                    if not (steps := steps - 1):
                        return

    actions: list[Actions] = []
    try:
        play(batch, policy.actor(view), batch.reset(seeds[:1]))
        if not before.undoes(before.changes()):
            return None
        before.restore()
        replay(names, steps, actions.append)
        return checked(replay, actions, names, probes, before)
    finally:
        before.restore()
