"""The price of learning: what a run cost while it learned, beside the optimum and the floor."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self, TypedDict

import numpy as np

from lqrnet.envs.meter import COUNT, LENGTH, Meter
from lqrnet.envs.settings import Settings
from lqrnet.exact.floor import MAX_FLOOR_STATES
from lqrnet.scoring.references import floor_ratio
from lqrnet.scoring.replay import replay_optimum
from lqrnet.support import audit
from lqrnet.support.arrays import Floats, Ints

#: The names of a run's figures, in the order of tables and files.
FIGURES = ("cost", "regret", "gap", "resets", "blow_ups", "peak_state", "peak_input")
#: Floors are dear, so a length of episode gets its own only if it has this share of the steps.
_COMMON = 0.1


class Baseline(NamedTuple):
    """What a run's cost is held against."""

    optimal_costs: Floats | None = None  # K*'s, up to each of the curve's steps
    floor_cost: float | None = None


class Curve(NamedTuple):
    """The cost and the regret so far, after each of up to 64 numbers of steps."""

    steps: Ints
    cost: Floats
    regret: Floats | None


class Stored(TypedDict):
    """A `Learning` as JSON holds it."""

    resets: int
    blow_ups: int
    peak_state: float
    peak_input: float
    steps: list[int]
    costs: list[float]
    optimal_costs: list[float] | None
    floor_cost: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Learning:
    """What a run cost while it learned. `regret`, `gap` and `curve` are found on first use.

    Attributes:
        cost: The team's cost over all steps of training, with the charge for any blow-up.
        resets: How often the plant was started again.
        blow_ups: How often a state passed `state_limit`.
        peak_state: The largest size of an entry of the true state after any step.
        peak_input: The largest size of an input, as it was applied.
    """

    cost: float
    resets: int
    blow_ups: int
    peak_state: float
    peak_input: float
    _steps: Ints
    _costs: Floats
    _baseline: Baseline | Callable[[], Baseline]

    @cached_property
    def _found(self) -> Baseline:
        return self._baseline() if callable(self._baseline) else self._baseline

    @property
    def regret(self) -> float | None:
        """`cost` less that of K* on the same starts and noise. None above 300 states or inputs."""
        regret = self.curve.regret
        return None if regret is None else float(regret[-1])

    @property
    def gap(self) -> float | None:
        """`cost / (K*'s cost × floor)`, for the floor of such episodes. None without a floor."""
        return self.cost / self._found.floor_cost if self._found.floor_cost else None

    @property
    def curve(self) -> Curve:
        optimal = self._found.optimal_costs
        regret = None if optimal is None else self._costs - optimal
        return Curve(self._steps.copy(), self._costs.copy(), regret)

    def figures(self) -> dict[str, float | None]:
        """Return all but the curve, by name."""
        values = (self.cost, self.regret, self.gap, self.resets, self.blow_ups)
        return dict(zip(FIGURES, (*values, self.peak_state, self.peak_input), strict=True))

    def stored(self) -> Stored:
        optimal, floor_cost = self._found
        return Stored(
            resets=self.resets,
            blow_ups=self.blow_ups,
            peak_state=self.peak_state,
            peak_input=self.peak_input,
            steps=self._steps.tolist(),
            costs=self._costs.tolist(),
            optimal_costs=None if optimal is None else optimal.tolist(),
            floor_cost=floor_cost,
        )

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        steps = np.array(stored["steps"], np.int64).ravel()
        costs = np.array(stored["costs"], float).reshape(steps.shape)
        optimal, floor_cost = stored["optimal_costs"], stored["floor_cost"]
        baseline = Baseline(
            None if optimal is None else np.array(optimal, float).reshape(steps.shape),
            None if floor_cost is None else float(floor_cost),
        )
        counts = int(stored["resets"]), int(stored["blow_ups"])
        peaks = float(stored["peak_state"]), float(stored["peak_input"])
        return cls(float(costs[-1]), *counts, *peaks, steps, costs, baseline)

    def __repr__(self) -> str:
        shown = (f"{k}={v if v is None else format(v, '.6g')}" for k, v in self.figures().items())
        return f"Learning({', '.join(shown)})"


def learning_of(
    meter: Meter, copy: int, settings: Settings, hops: float | None, forfeit: float = 0.0
) -> Learning:
    """Read a copy's account.

    Args:
        hops: Of the learner's view, or None if that is not known.
        forfeit: A charge to add at the last step.
    """
    account, net = meter.account, settings.network
    taken, cost = int(account.steps[copy]), float(account.cost[copy]) + forfeit
    earlier = meter.marks < taken
    steps = np.append(meter.marks[earlier], taken)
    has_baseline = account.is_replayable[copy] and (
        max(net.n_states, net.n_inputs) <= MAX_FLOOR_STATES
    )
    return Learning(
        cost,
        max(int(account.episodes[copy]) - 1, 0),
        int(account.blow_ups[copy]),
        float(account.peak_state[copy]),
        float(account.peak_input[copy]),
        steps,
        np.append(account.cost_at_marks[copy, earlier], cost),
        partial(_baseline, settings, meter.stretches(copy), steps, hops)
        if has_baseline
        else Baseline(),
    )


@audit.unwatched()
def _baseline(settings: Settings, stretches: Ints, steps: Ints, hops: float | None) -> Baseline:
    try:
        optimum = replay_optimum(settings, stretches, steps)
    except ValueError:  # the plant has no K*
        return Baseline()
    if hops is None or optimum.escaped or not len(stretches):
        return Baseline(optimum.cost_at_marks)
    floors = _floors(settings, stretches, hops)
    floor_cost = None if floors is None else float(optimum.cost_of_stretches @ floors)
    return Baseline(optimum.cost_at_marks, floor_cost)


def _floors(settings: Settings, stretches: Ints, hops: float) -> Floats | None:
    """Return each stretch's floor, as a ratio: that of the nearest common length of episode."""
    lengths, which = np.unique(stretches[:, LENGTH], return_inverse=True)
    steps = np.bincount(which, stretches[:, LENGTH] * stretches[:, COUNT])
    common = lengths[steps >= min(_COMMON * steps.sum(), steps.max())]
    ratios = []
    for length in common.tolist():
        floor = floor_ratio(dataclasses.replace(settings, max_cycles=length), hops)
        if floor is None:
            return None
        ratios.append(floor.cost)
    nearest = np.abs(np.log(stretches[:, LENGTH, None] / common)).argmin(axis=1)
    return np.array(ratios)[nearest]
