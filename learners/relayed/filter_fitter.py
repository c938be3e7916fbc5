"""Learning behind sensors: a plant with hidden states, and the best law on its Kalman filter."""

import contextlib
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from lqrnet.envs.controllers import LinearController
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.team_law import Design
from lqrnet.learners.fits.errors import FitError, require_samples
from lqrnet.learners.fits.sensed_plant import SensedPlant, sensed_plant
from lqrnet.learners.probing import Probing
from lqrnet.learners.protocol import Task, TooLarge
from lqrnet.learners.relayed.archive import fit_each
from lqrnet.learners.relayed.filtering import FilterPolicy, record_ages
from lqrnet.learners.relayed.fitter import PUSH, SHORTEST_EPISODE, Fitter, Refit
from lqrnet.learners.relayed.law_trials import LawTrial, Tuning
from lqrnet.learners.relayed.predictive import PredictivePolicy
from lqrnet.learners.relayed.trails import SensedProbing, Trail, Trails
from lqrnet.support.arrays import Bools, dense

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


class TrailFit(NamedTuple):
    trail: Trail
    plant: SensedPlant


class FilterFitter(Fitter):
    """Each agent fits a hidden plant to the readings that reached it, and designs a law for it."""

    longest_episode = 200

    def __init__(self, task: Task, view: ViewSpec) -> None:
        super().__init__(task, view)
        self.unknowns = 16 * (self.n + self.m) + 64
        self.trails = Trails(task, view)
        self._ages = record_ages(task.links, view.rounds, task.states, task.inputs)
        #: In each run, each agent's last fit that gave it a law.
        self.fits: list[dict[int, TrailFit]] = [{} for _ in task.seeds]
        self._useful_episodes = np.zeros(task.runs)

    def add(self, samples: Samples) -> None:
        super().add(samples)
        self.trails.store(samples)

    def probing(self, fixed: float | None) -> Probing:
        return SensedProbing(self.task, self.patches, self.moments, PUSH, fixed, self.trails)

    def begin(self, start: PredictivePolicy) -> LinearController:
        # Without a model, an agent takes the readings that are still on their way for zero.
        self.static = Design.static(dense(start.gain) * (self._ages[:, : self.n] == 0))
        self.start = FilterPolicy([self.static] * self.task.agents, self.wiring)
        self._latest = [self.start] * self.task.runs
        return self.start

    def fit(self, run: int) -> tuple[dict[int, TrailFit], FitError | None]:
        """Return the fit of each agent who can make one, and any obstacle. See `fit_each`."""
        episodes = []

        def fit_one(agent: int, trail: Trail) -> TrailFit:
            require_samples(len(trail.rows), self.unknowns)
            plant = sensed_plant(trail.groups())
            episodes.append(self._steps_until_large(plant, trail))
            return TrailFit(trail, plant)

        found = fit_each(self.trails.held(run), fit_one)
        self._useful_episodes[run] = min(episodes)
        return found

    def improve(self, run: int) -> Refit:
        (fits, obstacle), designs = self.fit(run), {}
        for key, fit in _distinct(fits.values()).items():
            with contextlib.suppress(ValueError):  # there is no such law
                designs[key] = fit.plant.design(self._ages, self.task.max_cycles)
        laws, failed = list(self._latest[run].designs), np.ones(self.task.agents, bool)
        for agent, fit in fits.items():
            if id(fit) in designs:
                self.fits[run][agent], laws[agent], failed[agent] = fit, designs[id(fit)], False
        if not failed.all():
            self._latest[run] = FilterPolicy(laws, self.wiring)
        # Each fit has states of its own, so there is no gain that could settle.
        return Refit(self._latest[run], failed, math.inf, obstacle)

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

    def _trials(self, fits: Iterable[TrailFit]) -> dict[int, LawTrial]:
        """Return a trial for each fit's id."""
        return {
            key: LawTrial(self.task, self.wiring, self.static, *fit)
            for key, fit in _distinct(fits).items()
        }

    def passed_laws(self, run: int, agents: Bools) -> dict[int, Design]:
        """Return the laws of those agents whose own samples say that they should use them."""
        fits, laws = {agent: fit for agent, fit in self.fits[run].items() if agents[agent]}, {}
        for key, trial in self._trials(fits.values()).items():
            tuning, _ = _chosen_tuning([trial])
            for agent in (agent for agent, fit in fits.items() if id(fit) == key):
                if tuning:
                    laws[agent] = trial.design(tuning)
                elif trial.nothing_to_keep:
                    laws[agent] = self._latest[run].designs[agent]
        return laws

    def conclude(self, run: int, *, fitted: bool) -> tuple[LinearController, list[str]]:
        if len(self.fits[run]) < self.task.agents:
            return self.start, []
        fits = [self.fits[run][agent] for agent in range(self.task.agents)]
        trials = self._trials(fits)
        # Laws work best together if they have one tuning, so here any agent's objection counts.
        tuning, objections = _chosen_tuning(trials.values())
        if not tuning:
            if all(trial.nothing_to_keep for trial in trials.values()):
                doubt = f"its start blows up, and its law is in doubt: {objections[0]}"
                return self._latest[run], [doubt]
            return self.start, [f"it keeps its start: {objections[0]}"]

        by_subject = {k: v for trial in trials.values() for k, v in trial.remarks(tuning).items()}
        policy, remarks = self._latest[run], list(by_subject.values())
        if tuning != (self.task.max_cycles, 1):
            policy = FilterPolicy([trials[id(fit)].design(tuning) for fit in fits], self.wiring)
        if objections:
            remarks.append(
                f"it acts as if inputs cost {tuning.price} times as much: {objections[0]}"
            )
        if not self.task.links.is_fixed:
            remarks.append(
                "its law is not made for lost packets or late ones, so check it with evaluate"
            )
        return policy, remarks


def _distinct(fits: Iterable[TrailFit]) -> dict[int, TrailFit]:
    return {id(fit): fit for fit in fits}


def _chosen_tuning(trials: Collection[LawTrial]) -> tuple[Tuning | None, list[str]]:
    """Return the first tuning that passes all trials, and the objections to those before it."""
    episode, objections = max(trial.steps_between_starts() for trial in trials), list[str]()
    for tuning in (Tuning(episode, price) for price in _PRICES):
        objection = next(filter(None, (trial.objection(tuning) for trial in trials)), None)
        if objection is None:
            return tuning, objections
        objections.append(objection)
        if all(trial.nothing_to_keep for trial in trials):
            break
    return None, objections
