"""Finding out whether each agent's action depends only on that agent's own observations.

Recorded play is replayed from the policy's earlier state. Some agents get what they got before, and
the others get what they saw at another time. If one of the former then acts otherwise, something
has leaked. The groups are chosen so that each agent is kept once while any given other is changed.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lqrnet.envs.settings import Settings
from lqrnet.scoring.user_code.snapshot import Snapshot
from lqrnet.support import audit

Actions = Mapping[str, Any]
#: Plays back that many steps, in which only the given agents get their own past, and hands the
#: actions of each step to a function.
Replay = Callable[[Collection[str], int, Callable[[Actions], object]], None]

_TAPED_EPISODES = 3
_MAX_TAPED_ACTIONS = 300_000
_CONFIRMATIONS = 4
_MIN_STEPS_WITH_CHANCE = 10
_ROUND_OFF = 1e-6


def taped_steps(settings: Settings, episodes: int) -> int:
    """Return how many steps to replay, so that all replays take no more than the score did."""
    agents, length = settings.network.n_agents, settings.max_cycles
    affordable = episodes * length // max(_group_count(agents), 1)
    return max(min(_TAPED_EPISODES * length, affordable, _MAX_TAPED_ACTIONS // agents), 1)


def snapshot_of(roots: Sequence[object], skip: Sequence[object] = ()) -> Snapshot:
    snapshot = Snapshot(roots, skip)
    snapshot.add_global_generators()
    return snapshot


def checked(
    replay: Replay, actions: Sequence[Actions], agents: Sequence[str], before: Snapshot
) -> bool | None:
    """Say whether replays from `before` show a local policy. None means that they cannot tell."""
    if len(agents) == 1:
        return True
    if not (before.complete and actions):
        return None
    try:
        with audit.unwatched():
            return _is_local(replay, actions, agents, before)
    except Exception:  # a policy need not cope with observations that do not belong together
        return None


def _group_count(agents: int) -> int:
    """Return how many replays it takes, which grows with the logarithm of the agents' number."""
    return next(k for k in itertools.count() if math.comb(k, k // 2) >= agents)


def _is_local(
    replay: Replay, actions: Sequence[Actions], agents: Sequence[str], before: Snapshot
) -> bool | None:

    def acted(kept: Collection[str], steps: int) -> list[Actions]:
        replayed: list[Actions] = []
        before.restore()
        replay(kept, steps, replayed.append)
        return replayed

    def drawn(kept: Collection[str]) -> list[list[str]]:
        before.restore()
        states = [before.draws()]
        replay(kept, len(actions), lambda _: states.append(before.draws()))
        return states

    for kept in _groups(agents):
        changed = acted(kept, len(actions))
        steps = _steps_to_differ(changed, actions, kept)
        if steps is None:
            continue
        # Only what happens alike every time is a leak.
        for _ in range(_CONFIRMATIONS):
            for group, earlier in ((set(agents), actions), (kept, changed)):
                if _steps_to_differ(acted(group, steps), earlier[:steps], agents):
                    return None
        # Even a local policy acts otherwise if the others' observations decide how much they draw
        # from a generator that all share.
        draws = drawn(set(agents))
        if draws[0] != draws[-1] and (
            len(actions) < _MIN_STEPS_WITH_CHANCE
            or any(drawn(group) != draws for group in _groups(agents))
        ):
            return None
        return False
    return True


def _groups(agents: Sequence[str]) -> Iterator[set[str]]:
    # No half of a set contains another half, so each agent has a group that lacks any given other.
    count = _group_count(len(agents))
    halves = list(zip(agents, itertools.combinations(range(count), count // 2), strict=False))
    for group in range(count):
        yield {agent for agent, half in halves if group in half}


def _steps_to_differ(
    replayed: Sequence[Actions], recorded: Sequence[Actions], agents: Collection[str]
) -> int | None:
    for step, (now, then) in enumerate(itertools.zip_longest(replayed, recorded), 1):
        if now is None or then is None:
            return step
        a, b = (
            np.concatenate([np.zeros(0), *(np.ravel(acted.get(agent, ())) for agent in agents)])
            for acted in (now, then)
        )
        if a.shape != b.shape or not np.allclose(a, b, _ROUND_OFF, 0):
            return step
    return None
