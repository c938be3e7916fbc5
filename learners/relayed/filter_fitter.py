"""Learning behind sensors: a plant with hidden states, and the best law on its Kalman filter."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.team_law import Design
from lqrnet.learners.fits.errors import FitError, require_samples
from lqrnet.learners.fits.sensed_plant import SensedPlant, sensed_plant
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.filtering import FilterPolicy, record_ages
from lqrnet.learners.relayed.fitter import PUSH, SHORTEST_EPISODE, Fitter, Refit
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.learners.relayed.trails import SensedProbing, Trail, Trails
from lqrnet.support.arrays import Floats, dense

Shared = TypeVar("Shared")

MAX_SIGNALS = 64  # outputs and inputs
_MOST_GROWTH = 30.0  # of the answer to an input, from the shortest episode to a longer one
#: A law that fails the trial is designed again, with its inputs so many times as dear.
_PRICES = (1, 10, 100)
_LONG_RUN = 1024  # steps
#: In a trial, a law may cost this many times the start. Two fits are in doubt if they differ more.
_TOLERATED, _TOLERATED_EXCESS = 1.03, 1.15
#: A start is not worth keeping if 128 steps cost so many times as much as 8.
_BLOWN_UP = 1e6
_TOLERATED_UNSEEN = 0.05

_UNSEEN = (
    "part of the cost comes from states that the inputs move but no sensor shows, and the fit "
    "misses those. Add sensors, or raise steps"
)
_NOT_SHOWN = "the samples do not show that the fitted law is better. Raise steps"


class _Fit(NamedTuple):
    trail: Trail
    plant: SensedPlant
    design: Design


class _Trial(NamedTuple):
    """How a law made from each half of the samples does on the plant of the other half."""

    price: float  # the least that passed, or inf
    doubt: str | None = None


class FilterFitter(Fitter):
    """Each agent fits a hidden plant to the readings that reached it, and designs a law for it."""

    longest_episode = 200

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self.unknowns = 16 * (self.n + self.m) + 64
        self._trails = Trails(task, view)
        self._ages = record_ages(task.links, view.rounds, task.states, task.inputs)
        #: Each agent's last fit in each run. Agents with the same samples share the object.
        self._fits: dict[int, list[_Fit]] = {}
        self._useful_episodes = np.zeros(task.runs)

    def add(self, samples: Samples) -> None:
        super().add(samples)
        self._trails.store(samples)

    def probing(self, fixed: float | None) -> Probing:
        return SensedProbing(self.task, self.patches, self.moments, PUSH, fixed, self._trails)

    def begin(self, start: PredictivePolicy) -> LinearController:
        self._static = Design.static(dense(start.gain))
        self._start = FilterPolicy([self._static] * self.task.agents, self.wiring)
        self._latest = [self._start] * self.task.runs
        return self._start

    def improve(self, run: int) -> Refit:
        trails, fits = self._trails.held(run), {}
        for trail in _distinct(trails):
            require_samples(len(trail.rows), self.unknowns)
            plant = sensed_plant(trail.groups())
            self._useful_episodes[run] = self._steps_until_large(plant, trail)
            try:
                fits[id(trail)] = _Fit(trail, plant, self._design(plant))
            except ValueError:
                return Refit(self._latest[run], np.ones(len(trails), bool), math.inf)
        self._fits[run] = [fits[id(trail)] for trail in trails]
        self._latest[run] = FilterPolicy([fit.design for fit in self._fits[run]], self.wiring)
        # Each fit has states of its own, so there is no gain that could settle.
        return Refit(self._latest[run], np.zeros(len(trails), bool), math.inf)

    def _design(self, plant: SensedPlant, price: float = 1) -> Design:
        return plant.design(self._ages, self.task.max_cycles, price)

    def why_no_gain(self, run: int) -> str:
        return "Raise steps, or hops if the plant grows much while news travels"

    def useful_episode(self, run: int) -> float:
        return float(self._useful_episodes[run])

    def _steps_until_large(self, plant: SensedPlant, trail: Trail) -> int:
        """Long episodes show slow modes, but a growing state would drown the cost of the inputs."""
        sizes = trail.rows[:, : self.n + self.m].std(axis=0) + 1e-100
        A, B, C = plant.hidden[:3]
        answer, C, early = B * sizes[self.n :], C / sizes[: self.n, None], 0.0
        for step in range(self.longest_episode):
            size, answer = float(np.linalg.norm(C @ answer)), A @ answer
            if step < SHORTEST_EPISODE:
                early = max(early, size)
            elif size > _MOST_GROWTH * early:
                return step
        return self.longest_episode

    def conclude(self, run: int, *, fitted: bool) -> tuple[LinearController, list[str]]:
        if run not in self._fits:
            return self._start, []
        fits, policy = self._fits[run], self._latest[run]
        # Laws of different prices would not work together, so the most cautious agent decides.
        trials = [self._trial(fit) for fit in _distinct(fits)]
        price, doubt = max(trials, key=lambda trial: (trial.price, bool(trial.doubt)))
        if price == math.inf:
            return self._start, [f"it keeps its start: {doubt}"]
        remarks = [f"the law is in doubt: {doubt}"] if doubt else []
        if price > 1:
            designs = {id(fit): self._design(fit.plant, price) for fit in _distinct(fits)}
            policy = FilterPolicy([designs[id(fit)] for fit in fits], self.wiring)
            remarks.append(f"it acts as if inputs cost {price} times as much: {_NOT_SHOWN}")
        if not self.task.links.is_reliable:
            remarks.append("its law assumes that every packet arrives, so check it with evaluate")
        return policy, remarks

    def _trial(self, fit: _Fit) -> _Trial:
        """A law exploits the errors of the plant that it was made for, so judge it on another."""
        try:
            halves = [sensed_plant(half.groups()) for half in fit.trail.halves()]
        except FitError:
            return _Trial(math.inf, _NOT_SHOWN)
        nothing_to_keep = all(map(self._start_blows_up, [fit.plant, *halves]))
        if fit.plant.unseen > _TOLERATED_UNSEEN:
            return _Trial(1 if nothing_to_keep else math.inf, _UNSEEN)
        for price in _PRICES[:1] if nothing_to_keep else _PRICES:
            try:
                whole = fit.design if price == 1 else self._design(fit.plant, price)
                own = [self._design(half, price) for half in halves]
            except ValueError:
                break
            tried = zip(2 * halves, [*reversed(own), whole, whole], strict=True)
            if all(self._does_no_harm(half, design) for half, design in tried):
                excess = max(
                    self._costs(half, whole)[-1] / self._costs(half, best)[-1]
                    for half, best in zip(halves, own, strict=True)
                )
                doubt = f"on half of the samples, it costs {excess:.3g} times the best. Raise steps"
                return _Trial(price, doubt if excess > _TOLERATED_EXCESS else None)
        if nothing_to_keep:
            return _Trial(1, "the samples do not show that it stabilises the plant. Raise steps")
        return _Trial(math.inf, _NOT_SHOWN)

    def _costs(self, plant: SensedPlant, design: Design) -> Floats:
        """Return the cost of an episode, of a quarter of the long run, and of the long run."""
        episode = self.task.max_cycles
        long_run = max(_LONG_RUN, 8 * episode)
        return plant.costs(design.state_space(), (episode, long_run // 4, long_run))

    def _does_no_harm(self, plant: SensedPlant, design: Design) -> bool:
        new, start = self._costs(plant, design), self._costs(plant, self._static)
        # In four times the steps, even a random walk costs only 16 times as much.
        return bool(new[-1] < 20 * new[-2] and (new <= _TOLERATED * start).all())

    def _start_blows_up(self, plant: SensedPlant) -> bool:
        early, late = plant.costs(self._static.state_space(), (8, 128))
        return not late <= _BLOWN_UP * early


def _distinct(each: Sequence[Shared]) -> list[Shared]:
    return list({id(one): one for one in each}.values())
