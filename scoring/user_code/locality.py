"""Finding out whether each agent's action depends only on that agent's own observations.

Recorded play is replayed from the policy's earlier state. Some agents get what they got before, and
the others get what they saw at another time. If one of the former then acts otherwise, beyond
round-off and its own noise, something has leaked. `probes.py` chooses the groups.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lqrnet.envs.settings import Settings
from lqrnet.scoring.user_code.probes import Probe
from lqrnet.scoring.user_code.snapshot import Snapshot
from lqrnet.support import audit
from lqrnet.support.arrays import Bools, Floats

Actions = Mapping[str, Any]
#: Plays back that many steps, in which only the given agents get their own past, and hands the
#: actions of each step to a function.
Replay = Callable[[Collection[str], int, Callable[[Actions], object]], None]

_TAPED_EPISODES = 3
_MAX_TAPED_ACTIONS = 300_000
_CONFIRMATIONS = 8
_MIN_STEPS_WITH_CHANCE = 10
_ROUND_OFF = 1e-5


def taped_steps(settings: Settings, episodes: int, probes: Sequence[Probe]) -> int:
    """Return how many steps to replay, so that all replays take no more than the score did."""
    agents, length = settings.network.n_agents, settings.max_cycles
    affordable = episodes * length // max(len(probes), 1)
    return max(min(_TAPED_EPISODES * length, affordable, _MAX_TAPED_ACTIONS // agents), 1)


def snapshot_of(roots: Sequence[object], skip: Sequence[object] = ()) -> Snapshot:
    snapshot = Snapshot(roots, skip)
    snapshot.add_global_generators()
    return snapshot


def checked(
    replay: Replay,
    actions: Sequence[Actions],
    agents: Sequence[str],
    probes: Sequence[Probe],
    before: Snapshot | None,
) -> bool | None:
    """Say whether replays from `before` show a local policy. None means that they cannot tell."""
    if not probes:
        return True
    if not (before and actions):
        return None
    try:
        with audit.unwatched():
            return _is_local(replay, actions, agents, probes, before)
    except Exception:  # a policy need not cope with observations that do not belong together
        return None


def _is_local(
    replay: Replay,
    actions: Sequence[Actions],
    agents: Sequence[str],
    probes: Sequence[Probe],
    before: Snapshot,
) -> bool | None:
    widths = {agent: np.size(actions[0].get(agent, ())) for agent in agents}
    recorded = _as_table(actions, widths)
    round_off = _round_off(recorded, actions[0])

    def acted(kept: Collection[str], steps: int) -> Floats:
        replayed: list[Actions] = []
        before.restore()
        replay(kept, steps, replayed.append)
        return _as_table([*replayed, *[{}] * (steps - len(replayed))], widths)

    def stands_out(kept: Collection[str], entries: Bools, steps: int) -> bool:
        """Say whether changing the others always moves these entries more than chance does."""
        same, changed = [recorded[:steps, entries]], []

        def distances(pairs: Iterable[tuple[Floats, Floats]]) -> list[float]:
            return [_changes(a, b, round_off[entries]).sum() for a, b in pairs]

        for _ in range(_CONFIRMATIONS):
            same.append(acted(set(agents), steps)[:, entries])
            changed.append(acted(kept, steps)[:, entries])
            alike = [*itertools.combinations(same, 2), *itertools.combinations(changed, 2)]
            if min(distances(itertools.product(same, changed))) <= 2 * max(distances(alike)):
                return False
        return True

    def drawn(kept: Collection[str]) -> list[list[str]]:
        before.restore()
        states = [before.draws()]
        replay(kept, len(actions), lambda _: states.append(before.draws()))
        return states

    verdict: bool | None = True
    for kept, watched in probes:
        entries = np.repeat([agent in watched for agent in agents], list(widths.values()))
        changed = acted(kept, len(actions))[:, entries]
        (moved,) = _changes(changed, recorded[:, entries], round_off[entries]).nonzero()
        if not moved.size:
            continue
        # The first change is the quickest to confirm, but noise may hide it.
        if not any(stands_out(kept, entries, int(n)) for n in (moved[0] + 1, len(actions))):
            verdict = None
            continue
        # Even a local policy acts otherwise if the others' observations decide how much they draw
        # from a generator that all share.
        draws = drawn(set(agents))
        if draws[0] != draws[-1] and (
            len(actions) < _MIN_STEPS_WITH_CHANCE
            or any(drawn(probe.kept) != draws for probe in probes)
        ):
            return None
        return False
    return verdict


def _as_table(steps: Sequence[Actions], widths: Mapping[str, int]) -> Floats:
    """Return (steps, entries). What is missing, of another size or not finite reads as NaN."""
    columns = [np.full((len(steps), width), np.nan) for width in widths.values()]
    for step, acted in enumerate(steps):
        for agent, column in zip(widths, columns, strict=True):
            if (action := np.ravel(acted.get(agent, ()))).size == widths[agent]:
                column[step] = action
    table = np.hstack(columns)
    return np.where(np.isfinite(table), table, np.nan)


def _round_off(recorded: Floats, actions: Actions) -> Floats:
    """Return, for each entry, a change too small to count beside the actions that it takes."""
    types = {np.asarray(action).dtype for action in actions.values()}
    share = max([_ROUND_OFF, *(4 * float(np.finfo(t).eps) for t in types if t.kind == "f")])
    sizes = np.nan_to_num(np.abs(recorded)).max(axis=0)
    # An entry that is nothing but round-off has no size of its own.
    return share * (sizes + 0.01 * sizes.max(initial=0)) + np.finfo(np.float32).tiny


def _changes(a: Floats, b: Floats, round_off: Floats) -> Floats:
    """Return for each step how far two tables are apart, in multiples of the round-off."""
    apart = np.where(np.isnan(a) == np.isnan(b), np.abs(a - b) / round_off, 1 / _ROUND_OFF)
    return np.where(apart > 1, apart, 0).sum(axis=1)
