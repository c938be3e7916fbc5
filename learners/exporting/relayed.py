"""The systems of agents behind the relay.

They follow the policies in `learners/relayed/`. What a policy predicts for a record that has not
arrived is also the estimate for one that is missing, which the policy's responses would not show.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.senses import Layout
from lqrnet.envs.settings import Settings
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.exporting.sketch import (
    AgentSystem,
    Input,
    Output,
    Sketch,
    action,
    applied,
    reading,
)
from lqrnet.learners.relayed.filtering import FilterPolicy
from lqrnet.learners.relayed.predictive import HistoryPolicy, PredictivePolicy
from lqrnet.links import Links
from lqrnet.links.patches import members_within
from lqrnet.links.timing import Timing
from lqrnet.support.arrays import Floats, Ints

_NEVER = 2**62


def steady_links(links: Links, *, waiting: bool) -> Links:
    """Return the links without loss, jitter, schedule or limit.

    Args:
        waiting: Each link takes as long as jitter and the schedule can make it take.
    """
    wait = links.jitter + links.period - 1 if waiting else 0
    is_dead = links.exists & ~links.delivers
    return replace(
        links,
        delay=links.exists * (links.delay + wait) if np.ndim(links.delay) else links.delay + wait,
        loss=is_dead.astype(float) if is_dead.any() else 0.0,
        schedule=links.exists[None],
        jitter=0,
        burst=None,
        bits=None,
    )


def predictive_agents(policy: PredictivePolicy, settings: Settings) -> Iterator[AgentSystem]:
    """The state holds the records that have arrived, for as long as they matter."""
    for agent, arrivals in enumerate(_arrivals(policy.view, settings)):
        records = _Records(agent, settings.layout, arrivals)
        n, m = len(records.readings), len(records.actions)
        gain, model = policy.gains[agent, :m, :n], policy.models[agent, :n]
        A, B = model[:, :n], model[:, len(policy.models[agent]) :][:, :m]  # without the padding
        x = records.y(records.oldest)
        for age in reversed(range(records.oldest)):
            u = records.u(age, -gain @ x)
            x = records.y(age, A @ x + B @ u)
        yield records.system(-gain @ x)


def history_agents(policy: HistoryPolicy, settings: Settings) -> Iterator[AgentSystem]:
    """Likewise. The law reads as far back as the relay keeps records on the env's own links."""
    history = Timing.of(settings.links, policy.view.rounds, policy.view.radius).history
    (n, row), length = policy.models.shape[1:], policy.laws.shape[-1]
    for agent, arrivals in enumerate(_arrivals(policy.view, settings)):
        oldest = min(history - 1, _oldest(arrivals) + length // row)
        records = _Records(agent, settings.layout, arrivals, oldest)
        stack, planned = records.sketch.zeros(length), records.sketch.zeros(row - n)
        for age in reversed(range(oldest + 1)):
            is_first = age == oldest  # nothing is older, so nothing can be predicted
            u = records.u(age, None if is_first else planned)
            predicted = policy.models[agent] @ np.vstack([stack[:n], u])
            x = records.y(age, None if is_first else predicted)
            stack = np.vstack([x, u, stack])[:length]
            planned = -policy.laws[agent] @ stack
        yield records.system(planned)


def filtering_agents(policy: FilterPolicy, settings: Settings) -> Iterator[AgentSystem]:
    """The state also holds the filter's belief at the oldest record, which is settled."""
    for agent, arrivals in enumerate(_arrivals(policy.view, settings)):
        (A, B, C, filter_gain), (gain, by_lag) = policy.designs[agent]
        (n, m), corrections = B.shape, by_lag.reshape(-1, by_lag.shape[-1])
        ahead = max(len(corrections), m)
        records = _Records(agent, settings.layout, arrivals, further_states=n + ahead)
        belief = settled = records.sketch.states(n + ahead)
        for age in reversed(range(records.oldest + 1)):
            estimate, planned, pending = np.split(belief, [n, n + m])
            u = records.u(age, planned)
            prior = A @ estimate + B @ u
            surprise = records.y(age, C @ prior) - C @ prior
            estimate = prior + filter_gain @ surprise
            inputs = np.pad(pending, [(0, m), (0, 0)])  # u(t), then the corrections to later ones
            inputs[: len(corrections)] += corrections @ np.vstack([surprise, u - planned])
            inputs[:m] -= gain @ estimate
            belief = np.vstack([estimate, inputs])
            if age == records.oldest:
                records.sketch.update(settled, belief)
        yield records.system(belief[n : n + m])


def _arrivals(view: ViewSpec, settings: Settings) -> Iterator[dict[int, int]]:
    """Yield each agent's {member: age at which its records arrive}, by running the relay."""
    links, layout = steady_links(settings.links, waiting=True), settings.layout
    at_rest = replace(settings, noise_std=0.0, init_std=0.0, init_mean=np.zeros(()))
    env = BatchEnv(replace(at_rest, links=links, max_cycles=_NEVER), 1, view)
    history = Timing.of(links, view.rounds, view.radius).history
    seen = env.reset(0)
    for _ in range(history):
        seen = env.step(0 * env.simulator.actions)[0]
    members = members_within(links.graph, view.radius)
    arrived = seen.reshape(layout.agents, history, -1)[..., -members.shape[1] :] > 0
    ages = np.where(arrived.any(axis=1), arrived.argmax(axis=1), _NEVER)
    for patch, row in zip(members.tolist(), ages.tolist(), strict=True):
        yield {member: age for member, age in zip(patch, row, strict=True) if member >= 0}


def _oldest(arrivals: dict[int, int]) -> int:
    return max(age for age in arrivals.values() if age != _NEVER)


class _Records:
    """What an agent has of its patch's records. Ask for them from the oldest to the newest.

    A record is an input at the age at which it arrives, and a state from then on.

    Attributes:
        readings: The numbers of the patch's readings, and `actions` those of its inputs.
    """

    def __init__(
        self,
        agent: int,
        layout: Layout,
        arrivals: dict[int, int],
        oldest: int | None = None,
        further_states: int = 0,
    ) -> None:
        self.oldest = _oldest(arrivals) if oldest is None else oldest
        self.readings, self.actions = (
            sorted(int(k) for member in arrivals for k in split.entries(member))
            for split in (layout.outputs, layout.inputs)
        )
        self._own_actions = layout.inputs.entries(agent)
        y_owner, u_owner = layout.outputs.owner.item, layout.inputs.owner.item
        y = [Input(reading(k), y_owner(k), arrivals[y_owner(k)]) for k in self.readings]
        # A record holds the input that led to its reading, which is a step older.
        u = [Input(applied(k), u_owner(k), arrivals[u_owner(k)] + 1) for k in self.actions]
        room = sum(max(self.oldest + 1 - arrivals[each.source], 0) for each in (*y, *u))
        self.sketch = Sketch(room + further_states)
        self.y = _Line(self.sketch, agent, y, np.array([each.age for each in y], int))
        self.u = _Line(self.sketch, agent, u, np.array([each.age - 1 for each in u], int))

    def system(self, planned: Floats) -> AgentSystem:
        """Finish the system, given the inputs that the agent expects of its whole patch."""
        own = np.searchsorted(self.actions, self._own_actions)
        self.sketch.write([Output(action(k)) for k in self._own_actions], planned[own])
        return self.sketch.system()


class _Line:
    """The readings, or the inputs, in a patch's records."""

    def __init__(self, sketch: Sketch, agent: int, inputs: list[Input], arrival: Ints) -> None:
        self._sketch, self._inputs, self._arrival = sketch, inputs, arrival
        self._is_own = np.array([each.source == agent for each in inputs], bool)
        self._own = sketch.read([each for each in inputs if each.source == agent])
        #: Which entries were states at the age before, and those states.
        self._older = np.zeros(len(inputs), bool), sketch.zeros(0)

    def __call__(self, age: int, predicted: Floats | None = None) -> Floats:
        """Return the entries of that age. Those that have not arrived are as predicted, or zero."""
        sketch = self._sketch
        values = sketch.zeros(len(self._inputs)) if predicted is None else predicted.copy()
        is_kept, is_new = self._arrival < age, (self._arrival == age) & ~self._is_own
        values[is_kept] = sketch.states(int(is_kept.sum()))
        new = [self._inputs[k] for k in np.flatnonzero(is_new)]
        values[is_new] = sketch.read(new, None if predicted is None else predicted[is_new])
        if age == 0:
            values[self._is_own] = self._own
        was_kept, older_states = self._older
        sketch.update(older_states, values[was_kept])
        self._older = is_kept, values[is_kept]
        return values
