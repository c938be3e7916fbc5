"""Acting on the relay's history with a Kalman filter in each agent."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from lqrnet.envs.controllers import LinearController, Wiring
from lqrnet.envs.loop import Actor
from lqrnet.envs.senses import Layout
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.exact.team_law import FilteredPlant, TeamLaw
from lqrnet.sensors import is_identity
from lqrnet.support.arrays import Floats, finite_array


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
    """

    tag = "filter"

    def __init__(self, plant: FilteredPlant, law: TeamLaw, wiring: Wiring) -> None:
        super().__init__(*wiring)
        self.plant, self.law = plant, law
        self.gain = law.gain if is_identity(plant.C) else None  # or it is no gain on the readings
        self._row_size = self.states.total + self.inputs.total + len(self.inputs)
        self._acting = _Filters(self)

    def reset(self) -> None:
        self._acting = _Filters(self)

    def actor(self, view: View) -> Actor:
        return _Filters(self)

    def act(self, observations: Floats) -> Floats:
        return self._acting(observations)

    def fits(self, view: ViewRecipe, layout: Layout) -> bool:
        return isinstance(view, ViewSpec) and view.kind == "relay" and view.radius is None

    def reads(self, features: int) -> bool:
        return features > 0 and features % self._row_size == 0

    def state_space(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return (A, B, C, D) of the team as one system: z⁺ = A z + B y and u = C z + D y.

        It holds on the links that the law was made for, if they lose nothing and have no schedule.
        Their delays show as zeros in its impulse response. The state z starts at zero, and stacks
        x̂(t|t-1) and the corrections so far to u(t), u(t + 1), ….
        """
        (A, B, C, filter_gain), (K, V) = self.plant, self.law
        (n, m), p = B.shape, len(C)
        held = max(len(V) - 1, 0) * m
        # Each of these maps [z; y] to a quantity of step t.
        prior, pending, y = np.split(np.eye(n + held + p), [n, n + held])
        surprise = y - C @ prior
        estimate = prior + filter_gain @ surprise
        corrections = np.pad(pending, [(0, m), (0, 0)])
        corrections[: len(V) * m] += V[..., :p].reshape(-1, p) @ surprise
        u = corrections[:m] - K @ estimate
        onward = np.vstack([A @ estimate + B @ u, corrections[m:]])
        return onward[:, :-p], onward[:, -p:], u[:, :-p], u[:, -p:]

    def stored(self) -> dict[str, np.ndarray]:
        # Under the bare names A and B, the file would pass for a network's.
        arrays = self.plant._asdict() | self.law._asdict()
        return {f"law_{name}": array for name, array in arrays.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Self:
        arrays = {name.removeprefix("law_"): array for name, array in arrays.items()}
        n, m, p = len(arrays["A"]), wiring.inputs.total, wiring.states.total
        shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "filter_gain": (n, p), "gain": (m, n)}
        shapes_of_all = {**shapes, "corrections": (len(arrays["corrections"]), m, p + m)}
        A, B, C, filter_gain, gain, corrections = (
            finite_array(name, arrays[name], shape) for name, shape in shapes_of_all.items()
        )
        return cls(FilteredPlant(A, B, C, filter_gain), TeamLaw(gain, corrections), wiring)


class _Filters:
    """All agents' filters in a batch of episodes."""

    def __init__(self, policy: FilterPolicy) -> None:
        self._plant, self._gain = policy.plant, policy.law.gain
        self._outputs, self._inputs = policy.states, policy.inputs
        corrections = policy.law.corrections
        self._corrections = corrections.reshape(-1, corrections.shape[-1]).T.copy()
        self._settled: _Belief | None = None

    def __call__(self, observations: Floats) -> Floats:
        (copies, agents, _), (n, m) = observations.shape, self._plant.B.shape
        history = observations.reshape(copies * agents, -1, self._outputs.total + m + agents)
        width = max(self._corrections.shape[1], m)
        if self._settled is None or len(self._settled.estimate) != len(history):
            self._settled = _Belief(*(np.zeros((len(history), size)) for size in (n, m, width)))
        # Only the oldest row will never change again, so only it enters the memory.
        belief = self._settled = self._updated(self._settled, history[:, -1], width)
        for age in reversed(range(history.shape[1] - 1)):
            belief = self._updated(belief, history[:, age], min(age * m + m, width))
        planned = belief.planned.reshape(copies, agents, m)
        return self._inputs.pad(planned[:, self._inputs.owner, np.arange(m)])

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
