"""Acting on the relay's history with a Kalman filter in each agent."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from lqrnet.blocks import Blocks
from lqrnet.envs.controllers import LinearController, Wiring
from lqrnet.envs.loop import Actor
from lqrnet.envs.senses import Layout
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.exact.systems import System
from lqrnet.exact.team_law import Design, FilteredPlant, TeamLaw
from lqrnet.links import Links
from lqrnet.sensors import is_identity
from lqrnet.support.arrays import Floats, Ints, finite_array, padded_stack


def record_ages(links: Links, hops: int, outputs: Blocks, inputs: Blocks, wait: float = 0) -> Ints:
    """Return (inputs, outputs + inputs): how old each entry is when the input's agent hears."""
    owners = np.concatenate([outputs.owner, inputs.owner])
    return links.ages(hops, wait)[np.ix_(inputs.owner, owners)].astype(np.int64)


class _Belief(NamedTuple):
    """What each agent of each copy makes of the records up to some step t. Rows are agents."""

    estimate: Floats  # (rows, states): x̂(t|t)
    planned: Floats  # (rows, inputs): the law's u(t)
    pending: Floats  # (rows, lags · inputs): the corrections so far to u(t + 1), u(t + 2), …


class FilterPolicy(LinearController):
    """u = -K x̂ + Σ V[k] s(t - k), for a Kalman filter's estimate x̂ and its surprises s.

    Each agent filters the records that have reached it, and takes the others to be as predicted.
    On the links that the law was made for, its own inputs do not depend on those others.

    It remembers the filter's state at the relay's oldest row. In a loop of your own, call
    `reset()` before each episode.

    Args:
        designs: Each agent's. Agents with the same one share the object.
    """

    tag = "filter"
    view: ViewSpec

    def __init__(self, designs: Sequence[Design], wiring: Wiring) -> None:
        super().__init__(*wiring)
        self.designs = designs
        self._groups = list({id(design): design for design in designs}.values())
        numbers = {id(design): number for number, design in enumerate(self._groups)}
        self._group_of = np.array([numbers[id(design)] for design in designs])
        if len(self._groups) == 1 and is_identity(designs[0].plant.C):
            self.gain = designs[0].law.gain  # otherwise it is no gain on the readings
        self._row_size = self.states.total + self.inputs.total + len(self.inputs)
        self._acting = self.new_actor()

    def reset(self) -> None:
        self._acting = self.new_actor()

    def actor(self, view: View) -> Actor:
        return self.new_actor()

    def new_actor(self) -> Actor:
        filters = [_Filters(design, self.states, self.inputs) for design in self._groups]
        members = [np.flatnonzero(self._group_of == group) for group in range(len(filters))]
        owner, entries = self.inputs.owner, np.arange(self.inputs.total)

        def act(observations: Floats) -> Floats:
            planned = np.empty((*observations.shape[:2], len(entries)))
            for plan, agents in zip(filters, members, strict=True):
                planned[:, agents] = plan(observations[:, agents])
            return self.inputs.pad(planned[:, owner, entries])

        return act

    def act(self, observations: Floats) -> Floats:
        return self._acting(observations)

    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        return isinstance(view, ViewSpec) and view.kind == "relay" and view.radius is None

    def reads(self, features: int) -> bool:
        return features > 0 and features % self._row_size == 0

    def _system(self, view: ViewRecipe, layout: Layout) -> System:
        """On the links that its one law was made for, no agent needs what has not arrived."""
        if self.layout and len(self._groups) == 1:
            own_ages = self.layout.links.ages(self.view.rounds)
            if np.array_equal(own_ages, layout.links.ages(int(view.hops))):
                return self.designs[0].state_space()
        return super()._system(view, layout)

    def stored(self) -> dict[str, np.ndarray]:
        # Under the bare names A and B, the file would pass for a network's.
        each = [design.plant._asdict() | design.law._asdict() for design in self._groups]
        arrays = {f"law_{name}": padded_stack([own[name] for own in each]) for name in each[0]}
        return arrays | {"law_of_agent": self._group_of}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Self:
        arrays = {name.removeprefix("law_"): array for name, array in arrays.items()}
        (groups, n, _), m, p = arrays["A"].shape, wiring.inputs.total, wiring.states.total
        shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "filter_gain": (n, p), "gain": (m, n)}
        shapes_of_all = {**shapes, "corrections": (arrays["corrections"].shape[1], m, p + m)}
        checked = (
            finite_array(name, arrays[name], (groups, *shape))
            for name, shape in shapes_of_all.items()
        )
        designs = [_without_padding(*parts) for parts in zip(*checked, strict=True)]
        chosen = arrays["of_agent"].tolist()
        if np.shape(chosen) != (len(wiring.states),) or not set(chosen) <= set(range(groups)):
            raise ValueError("the agents do not all have a law")
        return cls([designs[group] for group in chosen], wiring)


def _without_padding(
    A: Floats, B: Floats, C: Floats, filter_gain: Floats, gain: Floats, corrections: Floats
) -> Design:
    used = np.hstack([A, A.T, B, C.T, filter_gain, gain.T])
    n, lags = (np.nonzero(part)[0].max(initial=-1) + 1 for part in (used, corrections))
    plant = FilteredPlant(A[:n, :n], B[:n], C[:, :n], filter_gain[:n])
    return Design(plant, TeamLaw(gain[:, :n], corrections[:lags]))


class _Filters:
    """The filters of agents who share a design, in a batch of episodes."""

    def __init__(self, design: Design, outputs: Blocks, inputs: Blocks) -> None:
        self._plant, (self._gain, corrections) = design
        self._outputs, self._inputs = outputs, inputs
        self._corrections = corrections.reshape(-1, corrections.shape[-1]).T.copy()
        self._settled: _Belief | None = None

    def __call__(self, observations: Floats) -> Floats:
        """Return (copies, agents, inputs): what each agent expects the whole team to do."""
        (copies, agents, _), (n, m) = observations.shape, self._plant.B.shape
        row_size = self._outputs.total + m + len(self._inputs)
        history = observations.reshape(copies * agents, -1, row_size)
        width = max(self._corrections.shape[1], m)
        if self._settled is None or len(self._settled.estimate) != len(history):
            self._settled = _Belief(*(np.zeros((len(history), size)) for size in (n, m, width)))
        # Only the oldest row will never change again, so only it enters the memory.
        belief = self._settled = self._updated(self._settled, history[:, -1], width)
        for age in reversed(range(history.shape[1] - 1)):
            belief = self._updated(belief, history[:, age], min(age * m + m, width))
        return belief.planned.reshape(copies, agents, m)

    def _updated(self, belief: _Belief, row: Floats, width: int) -> _Belief:
        """Take in the next step's records, and keep that many columns of the corrections."""
        A, B, C, filter_gain = self._plant
        p, m = len(C), B.shape[1]
        y, applied, arrived = row[:, :p], row[:, p : p + m], row[:, p + m :] > 0
        slip = np.where(arrived[:, self._inputs.owner], applied - belief.planned, 0)
        prior = belief.estimate @ A.T + (belief.planned + slip) @ B.T
        surprise = np.where(arrived[:, self._outputs.owner], y - prior @ C.T, 0)
        estimate = prior + surprise @ filter_gain.T
        corrections = np.zeros((len(row), width))
        added = np.hstack([surprise, slip]) @ self._corrections[:, :width]
        corrections[:, : added.shape[1]] = added
        carried = belief.pending[:, :width]
        corrections[:, : carried.shape[1]] += carried
        return _Belief(estimate, corrections[:, :m] - estimate @ self._gain.T, corrections[:, m:])
