"""Finding out whether a team's agents learn through state that they share, past the links.

Shared is whatever their class reaches, or more than one of them. It is watched in training, and
nearly always stays as it was. If it changes, it may still be a cache or a log. So the training is
repeated with agents whose changes to it are undone, and it is harmless if they act as before.
"""

import copy
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import redirect_stdout, suppress
from typing import TypeVar

import numpy as np

from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.agents.post import AgentError, Post, PostView, Teams
from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.loop import transitions
from lqrnet.scoring.user_code.locality import snapshot_of
from lqrnet.scoring.user_code.reach import Reach
from lqrnet.scoring.user_code.snapshot import Kept, Snapshot, holds
from lqrnet.support import audit
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import warn

Members = list[Sequence[Agent]]
Outcome = TypeVar("Outcome")

#: What is written in the first steps and never again is a cache that was filled on first use.
_SETTLING_STEPS = 2
_SHORT_RUN = 20
#: Looks at the shared state get rarer by a factor of e after each so many.
_LOOKS_PER_THINNING = 50
_ROUND_OFF = 1e-9
_UNSEEDED = (
    "The agents change {}, which they share. It could not be told whether that is only a log or a "
    "cache, as their training does not repeat. Draw their random numbers from `task.rng`"
)


def watch_training(
    env: BatchEnv, seeds: Sequence[int], train: Callable[[], Outcome], start: Callable[[], object]
) -> tuple[Outcome, str]:
    """Return what `train` does, and a sentence on what the agents of `env` share, if anything.

    Args:
        start: Seats new agents in the env's view, as training does at first.
    """
    assert isinstance(env.view, PostView)
    teams = env.view.teams
    teams.watcher = watch = _Watch(teams)
    try:
        outcome = train()
    finally:
        teams.watcher = None
    finding = watch.finding(env, seeds, start)
    if finding:
        warn(finding)
        for watcher in audit.active:
            watcher.shared_state = True
    return outcome, finding


class _Watch:
    """Notes which shared state changes, and a number for the actions of each step."""

    def __init__(self, teams: Teams) -> None:
        self._teams, self._trace = teams, list[float]()
        self._has_begun = False
        self._first_agents: Members = []
        self._settled: Snapshot | None = None
        self._changed: dict[int, Kept] = {}
        self._pace = _Pace([])

    def skips(self, calls: int) -> bool:
        return self._pace.skips(calls)

    def before_call(self) -> None:
        if not self._has_begun:
            self._begin()
        if self._pace.is_due():
            self._look(thorough=False)
            self._pace.slow_down()

    def after_acting(self, inputs: Floats) -> None:
        self._trace.append(_signature(inputs))
        if len(self._trace) == _SETTLING_STEPS:
            self._settled = self._snapshot()
            self._pace = _Pace(list(filter(_is_small, self._settled.memory)))

    def _begin(self) -> None:
        self._has_begun, self._at_start = True, self._snapshot()
        with suppress(Exception):  # their policy is a copy too, and will name the cause
            self._first_agents = _apart(self._teams.members)

    def _snapshot(self) -> Snapshot:
        agents = [agent for team in self._teams.members for agent in team]
        ours = [agents[0].task.states, agents[0].task.inputs]
        reach = Reach(ours)
        reach.add([type(agents[0])])
        shared = [joint for agent in agents for joint in reach.add([agent])]
        return snapshot_of(shared, ours)

    def _look(self, *, thorough: bool) -> None:
        def changed(memory: list[Kept]) -> Iterator[Kept]:
            for kept in memory:
                is_log = isinstance(kept.part.owner, Iterator)  # an open file, or a counter
                is_open = id(kept) not in self._changed and (thorough or _is_small(kept))
                if is_open and not is_log and kept.has_changed():
                    yield kept

        if self._settled and (self._changed or any(changed(self._settled.memory))):
            old = {id(kept.part.owner) for kept in self._at_start.memory}
            made_since = [kept for kept in self._settled.memory if id(kept.part.owner) not in old]
            self._changed |= {id(k): k for k in changed(self._at_start.memory + made_since)}

    @audit.unwatched()
    def finding(self, env: BatchEnv, seeds: Sequence[int], start: Callable[[], object]) -> str:
        self._look(thorough=True)
        if not self._changed:
            return ""
        changed, last_agents = list(self._changed.values()), self._teams.members
        names = _names(changed, self._at_start)
        remedy = "Give each agent its own in `start`, as an attribute of `self`"
        shares = f"The agents share {names}, so what they learn can bypass the links. {remedy}"
        if not self._first_agents or any(kept.part.write is None for kept in changed):
            return shares
        at_end = self._snapshot()
        try:
            with redirect_stdout(io.StringIO()):
                runs = _Reruns(env, seeds)
                expected = [*self._trace, *runs.trace(_apart(last_agents), 0)]
                apart, seen = itertools.tee(self._rerun(runs, changed))
                if (step := _first_difference(apart, expected)) is not None:
                    first = list(itertools.islice(seen, step + 1))
                    again = itertools.islice(self._rerun(runs, changed), len(first))
                    return shares if _alike(again, first) else _UNSEEDED.format(names)
                if self._carries_over(runs, start, at_end):
                    return f"The agents start from {names} as an earlier run left it. {remedy}"
            return ""
        finally:
            at_end.restore()

    def _rerun(self, runs: "_Reruns", undone: Sequence[Kept]) -> Iterator[float]:
        self._at_start.restore()
        return runs.trace(_apart(self._first_agents), len(self._trace), undone)

    def _carries_over(self, runs: "_Reruns", start: Callable[[], object], at_end: Snapshot) -> bool:
        def new_run(snapshot: Snapshot) -> list[float]:
            snapshot.restore()
            self._at_start.restore_generators()
            try:
                start()
            except AgentError:
                return []
            return list(runs.trace(self._teams.members, _SHORT_RUN))

        first = new_run(self._at_start)
        repeats = _alike(new_run(self._at_start), first)  # not if they draw unseeded numbers
        return repeats and not _alike(new_run(at_end), first)


class _Reruns:
    """Runs of other agents in an env like that of the training."""

    def __init__(self, env: BatchEnv, seeds: Sequence[int]) -> None:
        assert isinstance(env.view, PostView)
        self._seeds, self._teams = seeds, Teams()
        post = Post(env.view.rounds, lambda _: self._teams)
        self._env = BatchEnv(env.simulator.settings, len(seeds), post)
        self._env.simulator.max_cycles = env.simulator.max_cycles

    def trace(self, members: Members, steps: int, undone: Sequence[Kept] = ()) -> Iterator[float]:
        """Train for `steps`, play a little, and yield each step's signature. A failure ends it."""
        env, teams = self._env, self._teams
        teams.seat(members, env.network.inputs)
        teams.watcher = _Undoing(undone) if undone else None
        actions = np.zeros_like(env.simulator.actions)
        inputs = actions[..., : env.network.inputs.widest]

        def act(_: Floats) -> Floats:
            inputs[...] = teams.act()
            return actions

        for training, count in ((True, steps), (False, _SHORT_RUN)):
            for agent in itertools.chain(*members):
                agent.training = training
            try:
                if count:
                    loop = transitions(env, act, env.reset(self._seeds), training=True)
                    yield from (_signature(inputs) for _ in itertools.islice(loop, count))
            except ValueError:  # an agent's error, or an action that is not finite
                return


class _Undoing:
    """Takes back what an agent wrote before the next one can read it, at first always."""

    def __init__(self, undone: Sequence[Kept]) -> None:
        self._undone, self._pace = undone, _Pace(undone)

    def skips(self, calls: int) -> bool:
        return self._pace.skips(calls)

    def before_call(self) -> None:
        # A cache is filled again each time, which may be slow.
        if self._pace.is_due() and sum(kept.restore() for kept in self._undone):
            self._pace.slow_down()

    def after_acting(self, inputs: Floats) -> None:
        pass


class _Pace:
    """Spaces out the looks at some state, so that they take little time beside the agents."""

    def __init__(self, memory: Sequence[Kept]) -> None:
        self._wait, self._gap = 0.0, 1.0
        self._least_gap = sum(map(_effort, memory))

    def skips(self, calls: int) -> bool:
        """Count so many calls at once, unless a look falls due among them."""
        if self._wait <= calls:
            return False
        self._wait -= calls
        return True

    def is_due(self) -> bool:
        self._wait -= 1
        if self._wait > 0:
            return False
        self._wait = max(self._gap, self._least_gap)
        return True

    def slow_down(self) -> None:
        self._gap *= 1 + 1 / _LOOKS_PER_THINNING


def _effort(kept: Kept) -> float:
    """Return about how many calls of an agent take as long as a look at this."""
    if isinstance(kept.saved, np.ndarray):
        return kept.saved.nbytes / 2**15
    return len(kept.saved) / 2**9 if isinstance(kept.saved, list | dict) else 0


def _is_small(kept: Kept) -> bool:
    """What is larger, such as a table or a replay buffer, is looked at only at the end."""
    return kept.part.write is not None and _effort(kept) < 32


def _apart(members: Members) -> Members:
    """Copy each agent by itself, so that no two hold the same object."""
    task = members[0][0].task
    sizes = {
        id(ours): ours for ours in (task.states, task.inputs, task.state_dims, task.action_dims)
    }
    return [[copy.deepcopy(agent, dict(sizes)) for agent in team] for team in members]


def _signature(inputs: Floats) -> float:
    return float(np.abs(inputs).sum())


def _first_difference(trace: Iterable[float], expected: Sequence[float]) -> int | None:
    """Return its step, and run `trace` no further."""
    pairs = enumerate(itertools.zip_longest(trace, expected, fillvalue=np.nan))
    return next((k for k, (now, then) in pairs if not abs(now - then) <= _ROUND_OFF * then), None)


def _alike(trace: Iterable[float], expected: Sequence[float]) -> bool:
    return _first_difference(trace, expected) is None


def _names(changed: Sequence[Kept], snapshot: Snapshot) -> str:
    """Name the class attributes and globals that were assigned, or that hold what was changed."""
    names = {
        name
        for part, saved in snapshot.memory
        if isinstance(part.owner, type)
        or (isinstance(part.owner, dict) and "__builtins__" in part.owner)
        for name, held in part.read().items()
        if not callable(held) and (held is not saved.get(name) or holds([held], changed))
    }
    return ", ".join(f"`{name}`" for name in sorted(names)[:3]) or "state outside of themselves"
