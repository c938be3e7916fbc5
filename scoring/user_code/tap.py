"""Listening in between one of our envs and whatever wraps it.

Wrappers may reset, repeat or cut short as they please, so a score cannot trust what comes out of
them. The tap sees what the plant really did. It can also stand in for the plant and play back.
"""

import copy
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import Policy
from lqrnet.envs.layers import own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.scoring.episodes import Episodes, Seeds
from lqrnet.scoring.user_code import resets
from lqrnet.support.arrays import Floats


class _Event(NamedTuple):
    """A call of `reset` or `step`, and how it left the env."""

    outcome: tuple[Any, ...]
    state: Floats
    agents: list[str]


class _EndOfTape(Exception):
    pass


class Tap:
    """Plays a policy through `env`, and keeps the first `tape_steps` steps for replays."""

    def __init__(self, policy: Policy, env: ParallelEnv, seeds: Seeds, tape_steps: int) -> None:
        self.policy, self.env, self.seeds = policy, env, seeds
        self.base, self.inner = base_env(env), own_layer(env)
        self.played = Episodes.empty(len(seeds))
        #: As they reached the plant.
        self.actions: list[dict[str, Any]] = []
        self._events: list[_Event] = []
        self._tape_steps, self._settings = tape_steps, self.base.settings
        self._episode, self._started, self._over = 0, False, False

    def play(self, note: Callable[[], object] = lambda: None) -> Episodes:
        """Play all episodes, and call `note` after each start and step of the plant in them."""
        reset, step = self.inner.reset, self.inner.step

        def tapped_reset(seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
            if not self._over:
                if seed != self.seeds[self._episode] or (options or {}).get("state") is not None:
                    raise self._refusal("does not start episodes from the seed that it is given")
                self._started = True
            outcome = self._record(reset(seed=seed, options=options))
            if not self._over:
                note()
            return outcome

        def tapped_step(actions: Any) -> Any:
            outcome = self._record(step(actions), actions)
            if not self._over:
                note()
                if not self.base.agents:
                    self._end()
            return outcome

        with self._intercepting(tapped_reset, tapped_step):
            self._run()
        return self.played

    def replay(
        self, kept: Collection[str], steps: int, note: Callable[[dict[str, Any]], object]
    ) -> None:
        """Play back without the plant. Agents not in `kept` see another part of the tape."""
        taken = itertools.count(1)
        positions, count = iter(range(len(self._events))), len(self._events)
        everyone = len(kept) == len(self.base.possible_agents)

        def next_event() -> Any:
            if (at := next(positions, None)) is None:
                raise _EndOfTape
            event, other = self._events[at], self._events[(at + count // 2 + 1) % count]
            self.base.agents = event.agents.copy()
            self.base.simulator.states[0] = (event if everyone else other).state
            self._started, self._over = True, self._over or not event.agents
            # Observations, and after a step rewards, which a wrapper might pass on.
            swapped = 2 if len(event.outcome) == len(other.outcome) > 2 else 1
            mixed = (
                {
                    agent: own[agent] if agent in kept else theirs.get(agent, own[agent])
                    for agent in own
                }
                for own, theirs in zip(event.outcome[:swapped], other.outcome, strict=False)
            )
            return tuple(map(_copied, (*mixed, *event.outcome[swapped:])))

        def scripted_step(actions: Any) -> Any:
            note(_copied(actions))
            if next(taken) == steps:
                raise _EndOfTape
            return next_event()

        played, self.played = self.played, Episodes.empty(len(self.seeds))
        try:
            with self._intercepting(lambda seed=None, options=None: next_event(), scripted_step):
                self._run()
        except _EndOfTape:
            pass
        finally:
            self.played = played

    def _run(self) -> None:
        for episode, seed in enumerate(self.seeds):
            self._episode, self._started, self._over = episode, False, False
            resets.reset(self.policy)
            observations, _ = self.env.reset(seed=seed)
            if not self._started:
                raise self._refusal("does not run the env that its `unwrapped` gives")
            while not self._over:
                if not self.env.agents:
                    raise self._refusal("ends episodes early; set max_cycles instead")
                if _is_finite(actions := self.policy(observations)):
                    observations, *_ = self.env.step(actions)
                else:
                    self._end(broken=True)

    def _end(self, *, broken: bool = False) -> None:
        if self.base.max_cycles != self._settings.max_cycles:
            raise self._refusal("changes max_cycles as it runs")
        self.played.note(self._episode, self.base.simulator, 0, broken=broken)
        self._over = True

    def _record(self, outcome: Any, actions: Any = None) -> Any:
        if len(self.actions) < self._tape_steps:
            state, agents = self.base.simulator.states[0].copy(), self.base.agents.copy()
            self._events.append(_Event(tuple(map(_copied, outcome)), state, agents))
            if actions is not None:
                self.actions.append(_copied(actions))
        return outcome

    @contextmanager
    def _intercepting(
        self, reset: Callable[..., object], step: Callable[..., object]
    ) -> Iterator[None]:
        attributes = self.inner.__dict__
        earlier: dict[str, object] = {
            name: attributes[name] for name in ("reset", "step") if name in attributes
        }
        attributes.update(reset=reset, step=step)
        try:
            yield
        finally:
            del attributes["reset"], attributes["step"]
            attributes.update(earlier)

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"a score needs the optimum's starts, noise and episode length, but "
            f"{type(self.env).__name__} or a wrapper within it {fault}"
        )


def _copied(by_agent: Mapping[str, Any]) -> dict[str, Any]:
    """Policies and wrappers may write to what they are given, and reuse what they return."""
    return {agent: _copy_of(value) for agent, value in by_agent.items()}


def _copy_of(value: object) -> object:
    if isinstance(value, np.ndarray | dict):
        return value.copy()
    # Other libraries' arrays are slow to copy as they are.
    is_foreign = hasattr(value, "__array__") and not isinstance(value, np.generic)
    return np.asarray(value).copy() if is_foreign else copy.deepcopy(value)


def _is_finite(actions: object) -> bool:
    """Look for NaN and inf only. The env names any other fault in the actions."""
    try:
        return not isinstance(actions, Mapping) or all(
            np.isfinite(action).all() for action in map(np.asarray, actions.values())
        )
    except (TypeError, ValueError):
        return True
