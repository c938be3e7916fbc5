"""Learning behind sensors: a plant with hidden states, and the best law on its Kalman filter."""

import math

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.team_law import Design
from lqrnet.learners.fits.errors import require_samples
from lqrnet.learners.fits.sensed_plant import SensedPlant, sensed_plant
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task, TooLarge
from lqrnet.learners.relayed.filtering import FilterPolicy, record_ages
from lqrnet.learners.relayed.fitter import PUSH, SHORTEST_EPISODE, Fitter, Refit
from lqrnet.learners.relayed.law_trials import LawTrial, Tuning
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.learners.relayed.trails import SensedProbing, Trail, Trails, distinct
from lqrnet.support.arrays import dense

MAX_SIGNALS = 64  # outputs and inputs
_MOST_GROWTH = 30.0  # of the answer to an input, from the shortest episode to a longer one
#: A law that fails its trial is designed again, with its inputs so many times as dear.
_PRICES = (1, 10, 100)


def require_few_signals(learner: str, task: Task) -> None:
    size = task.states.total + task.inputs.total
    if task.has_sensors and size > MAX_SIGNALS:
        raise TooLarge(
            f"behind sensors, {learner} is limited to {MAX_SIGNALS} outputs and inputs "
            f"together, and this network has {size:,}"
        )


class FilterFitter(Fitter):
    """Each agent fits a hidden plant to the readings that reached it, and designs a law for it."""

    longest_episode = 200

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self.unknowns = 16 * (self.n + self.m) + 64
        self.trails = Trails(task, view)
        self._ages = record_ages(task.links, view.rounds, task.states, task.inputs)
        #: For each run: each agent's trail at its last fit, and the plant for each trail's id.
        self._fits: dict[int, tuple[list[Trail], dict[int, SensedPlant]]] = {}
        self._useful_episodes = np.zeros(task.runs)

    def add(self, samples: Samples) -> None:
        super().add(samples)
        self.trails.store(samples)

    def probing(self, fixed: float | None) -> Probing:
        return SensedProbing(self.task, self.patches, self.moments, PUSH, fixed, self.trails)

    def begin(self, start: PredictivePolicy) -> LinearController:
        # Without a model, an agent takes the readings that are still on their way for zero.
        self._static = Design.static(dense(start.gain) * (self._ages[:, : self.n] == 0))
        self._start = FilterPolicy([self._static] * self.task.agents, self.wiring)
        self._latest = [self._start] * self.task.runs
        return self._start

    def fit(self, run: int) -> tuple[list[Trail], dict[int, SensedPlant]]:
        """Return each agent's trail, and the plant for each trail's id. Or raise a FitError."""
        trails, plants, episodes = self.trails.held(run), {}, []
        for trail in distinct(trails):
            require_samples(len(trail.rows), self.unknowns)
            plants[id(trail)] = plant = sensed_plant(trail.groups())
            episodes.append(self._steps_until_large(plant, trail))
        self._useful_episodes[run] = min(episodes)
        return trails, plants

    def improve(self, run: int) -> Refit:
        trails, plants = self.fit(run)
        try:
            designs = {k: p.design(self._ages, self.task.max_cycles) for k, p in plants.items()}
        except ValueError:
            return Refit(self._latest[run], np.ones(len(trails), bool), math.inf)
        self._fits[run] = trails, plants
        self._latest[run] = FilterPolicy([designs[id(trail)] for trail in trails], self.wiring)
        # Each fit has states of its own, so there is no gain that could settle.
        return Refit(self._latest[run], np.zeros(len(trails), bool), math.inf)

    def plants(self, run: int) -> list[SensedPlant]:
        """Return each agent's last plant, or none before the first fit."""
        trails, plants = self._fits.get(run, ([], {}))
        return [plants[id(trail)] for trail in trails]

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
        trails, plants = self._fits[run]
        trials = {
            id(trail): LawTrial(self.task, self.wiring, self._static, trail, plants[id(trail)])
            for trail in distinct(trails)
        }
        # Laws for different tunings would not work together, so any agent's objection counts.
        episode = max(trial.steps_between_starts() for trial in trials.values())
        objections: list[str] = []
        for tuning in (Tuning(episode, price) for price in _PRICES):
            objection = next(filter(None, (t.objection(tuning) for t in trials.values())), None)
            if objection is None:
                break
            objections.append(objection)
            if all(trial.nothing_to_keep for trial in trials.values()):
                return self._latest[run], [
                    f"its start blows up, and its law is in doubt: {objection}"
                ]
        else:
            return self._start, [f"it keeps its start: {objections[0]}"]

        by_subject = {k: v for trial in trials.values() for k, v in trial.remarks(tuning).items()}
        policy, remarks = self._latest[run], list(by_subject.values())
        if tuning != (self.task.max_cycles, 1):
            policy = FilterPolicy([trials[id(t)].design(tuning) for t in trails], self.wiring)
        if objections:
            remarks.append(
                f"it acts as if inputs cost {tuning.price} times as much: {objections[0]}"
            )
        if not self.task.links.is_fixed:
            remarks.append(
                "its law is not made for lost packets or late ones, so check it with evaluate"
            )
        return policy, remarks
